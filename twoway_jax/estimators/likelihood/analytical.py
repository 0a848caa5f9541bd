"""method="analytical": one corrective step, in the form that the model's sets of effects call for."""

from dataclasses import dataclass

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.density import Target
from twoway_jax.estimators.likelihood import network
from twoway_jax.estimators.likelihood.corrections import checked_bandwidth, wanted_bandwidth
from twoway_jax.estimators.likelihood.mle import LikelihoodResult
from twoway_jax.estimators.likelihood.network import NetworkCorrection
from twoway_jax.estimators.likelihood.one_step import OneStep
from twoway_jax.estimators.method import Record
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem


@dataclass(frozen=True)
class Analytical(OneStep):
    """The analytical correction. A quasi-likelihood on a network gets that of Weidner and Zylkin (2021)."""

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> OneStep:
        if options.expected:
            require("expected=True", Traits(problem))
        target = Target(problem.model, bandwidth=checked_bandwidth(problem, wanted_bandwidth(options, problem)))
        return network.planned(options, problem, target) or cls(target)

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> LikelihoodResult:
        if "network" in record:
            return NetworkCorrection.restore(record, options, first)
        return super().restore(record, options, first)
