"""The analytical correction: one step from the MLE along the score's bias, in its plain form and for a network."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import MethodTraits, Traits
from twoway_jax.core.averaging import Adjusting, Request
from twoway_jax.core.bias import Pilot
from twoway_jax.core.density import Target
from twoway_jax.core.factor import arrow as arrows
from twoway_jax.core.factor.arrow import Arrow
from twoway_jax.core.nodes import node_noise
from twoway_jax.core.panel import Panel, Params, add
from twoway_jax.covariances.covariance import Covariance, Influence
from twoway_jax.covariances.jackknives import PairJackknife
from twoway_jax.covariances.shares import index_move
from twoway_jax.errors import Caution
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.likelihood.corrections import checked_bandwidth, correction_notes, wanted_bandwidth
from twoway_jax.estimators.likelihood.delta_method import DeltaMethod
from twoway_jax.estimators.likelihood.mle import (
    CorrectedResult,
    LikelihoodResult,
    MaximumLikelihood,
    group_notes,
    remaining_bias,
)
from twoway_jax.estimators.likelihood.steps import compile_step, corrective_step
from twoway_jax.estimators.method import Averages, Record
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.networks import Pairs, find_nodes, find_pairs
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import DOMINANT_SHARE, LEFT_BY_ONE_STEP, MOST_WIDENING
from twoway_jax.runtime.compiled import compiled


@dataclass(frozen=True, eq=False)
class OneStepResult(CorrectedResult):
    """The MLE less its estimated bias, with the effects refitted."""

    @property
    def adjusting(self) -> Adjusting:
        return Adjusting(self.problem.model, self.method.bandwidth, analytical=True)

    def notes(self) -> list[str]:
        return correction_notes(self.problem, self.method.target) + group_notes(self)

    def remaining_bias(self) -> np.ndarray:
        return remaining_bias(self, *LEFT_BY_ONE_STEP)


@dataclass(frozen=True)
class OneStep(MaximumLikelihood):
    """The correction of Fernández-Val and Weidner (2016)."""

    name = "analytical"
    title = "analytical correction"
    takes = ("bandwidth", "predetermined", "expected", "bias_rows")
    corrects = True
    result_type: ClassVar[type[LikelihoodResult]] = OneStepResult

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> OneStepResult:
        moved, admitted = corrective_step(self.target, first.problem.panel, first.mle.params)
        if not admitted:
            raise self.too_large(Failure.CONSTRAINT, first.problem, moved)
        return self.conclude_refitted(first, moved)  # type: ignore[no-any-return]

    def precompile(self, first: FirstFit) -> None:
        compile_step(self.target, first.problem.panel, first.mle.params)


class _Stepping(NamedTuple):
    target: Target
    sides: tuple[str, ...]  # those whose groups count one by one, the pairs among them


@compiled
def _step(spec: _Stepping, panel: Panel, mle: Params, arrow: Arrow, from_nodes: list[Params]) -> Params:
    pilot = Pilot.at(spec.target.model, panel, mle, spec.target.bandwidth)
    inverses, variances = ({side: known[side] for side in spec.sides} for known in (pilot.inverses, pilot.variances))
    bias = reduce(add, from_nodes, replace(pilot, inverses=inverses, variances=variances).score_bias())
    change = arrows.solve(arrow, panel.layout, bias).common
    # The effects are refitted next, so they only follow the common parameters.
    following = Params(arrow.profiled @ change, jax.tree.map(jnp.zeros_like, mle.effects))
    return add(mle, arrows.solve(arrow, panel.layout, following))


@dataclass(frozen=True, eq=False)
class _WithLeverage(DeltaMethod):
    """The delta method on scores with what their leverage has taken from them put back."""

    added: np.ndarray  # (n,) to each row's score

    def rows(self, gradient: Params) -> np.ndarray:
        problem = self.problem
        move = index_move(problem.model, problem.panel, self.information.arrow, gradient)
        return super().rows(gradient) + self.added * problem.placement.rows(move)[0]


@dataclass(frozen=True, eq=False)
class NetworkResult(OneStepResult):
    """A quasi-likelihood's estimate, corrected for the noise in the effects of a network's nodes."""

    method: "NetworkCorrection"
    sides: list[str]  # those that have nodes
    lost: np.ndarray  # (n,) what the fit of their effects took from each row's score
    left_out: np.ndarray | None = None  # (n,) what each score gains without its pair. None: only `lost` is known
    largest_share: float = 0.0  # of the median effect's information, that one pair holds

    def _with(self, added: np.ndarray) -> DeltaMethod:
        return _WithLeverage(self.problem, self.method.target, self.params, self.information, False, added)

    def influence(self) -> Influence:
        """Without the scores' lost part, a sandwich is too small by about 1/N, and more where pairs are unequal."""
        left_out = None if self.left_out is None else self._with(self.left_out).influence().rows
        return replace(self._with(self.lost).influence(), left_out=left_out)

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        if (added := self.left_out) is None:
            return super().average(requests, settings)
        found = self._with(self.lost).averages(requests, self.adjusting, settings.bias_rows)

        def left_out() -> Any:
            return self._with(added).averages(requests, self.adjusting, settings.bias_rows).influence.rows()

        return Averages(found.plain - found.bias, replace(found.influence, left_out=left_out))

    @property
    def traits(self) -> MethodTraits:
        if self.left_out is None:
            return self.method.traits._replace(jackknife=None)
        return self.method.traits._replace(prefers_jackknife=self.largest_share > DOMINANT_SHARE)

    def _names(self, sides: list[str]) -> str:
        return " and ".join(self.problem.sample.effects[side].term for side in sides)

    def notes(self) -> list[str]:
        pairs, notes = self.method.pairs, super().notes()
        if self.sides:
            what = "coefficients and their standard errors" if pairs.side else "standard errors"
            notes.append(
                f"The {what} are corrected for the noise in the fixed effects of {self._names(self.sides)} (Weidner "
                f"and Zylkin 2021), under any dependence within {pairs.name}."
                + ("" if self.method.pairs_named else " If those are not the pairs, name the pairs with unit=.")
            )
        if others := [side for side in self.problem.sample.sides if side not in (*self.sides, pairs.side)]:
            notes.append(
                f"The correction for networks (Weidner and Zylkin 2021) does not apply to the fixed effects of "
                f"{self._names(others)}: it needs effects without slopes that tie {pairs.name} to exporters or "
                "importers. That matters only where those effects rest on few rows each."
            )
        return notes

    def error_notes(self, covariance: Covariance) -> list[str]:
        pairs, notes = self.method.pairs.name, super().error_notes(covariance)
        if self.left_out is None or not len(self.coef):
            return notes
        if isinstance(covariance, PairJackknife):
            why = (
                f" They are the default here, since one pair, such as a country's home sales, typically holds "
                f"{self.largest_share:.0%} of the information on its fixed effects, and clustered ones are then too "
                "small."
            )
            return [
                *notes,
                f"The standard errors are those of a one-step jackknife over {pairs}."
                f"{why * self.traits.prefers_jackknife} For those of Weidner and Zylkin, pass "
                f'vcov={{"CRV1": "{pairs}"}}.',
            ]
        influence = self.influence()
        wide, given = (np.diagonal(one(influence)) for one in (PairJackknife(self.problem, (pairs,)), covariance))
        if (ratios := np.sqrt(wide / given)).max() > MOST_WIDENING:
            term = self.problem.names[ratios.argmax()]
            warning = (
                f'Consider vcov={{"CRV3": "{pairs}"}}, a jackknife over the pairs, which makes the standard error of '
                f"{term} {ratios.max() - 1:.0%} larger. Where the two differ so much, these standard errors tend to "
                "be too small, and 95% intervals cover the truth less often than they should."
            )
            notes.append(Caution(warning, f"A jackknife over {pairs} gives {term} a larger standard error."))
        return notes

    def record(self) -> Record:
        details = {name: getattr(self, name) for name in ("sides", "lost", "left_out", "largest_share")}
        name, side = self.method.pairs
        return super().record() | {"network": {"pairs": side, **details} | ({} if side else {"name": name})}


@dataclass(frozen=True)
class NetworkCorrection(OneStep):
    """The correction of Weidner and Zylkin (2021), for any quasi-likelihood.

    Where the pairs have no effects, the coefficients take the usual step, and only the standard errors need the nodes.
    """

    pairs: Pairs = field(kw_only=True)
    pairs_named: bool = field(kw_only=True)

    result_type = NetworkResult

    @property
    def traits(self) -> MethodTraits:
        return super().traits._replace(jackknife=self.pairs.name)

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> NetworkResult:
        problem, panel, mle = first.problem, first.problem.panel, first.mle.params
        nodes = find_nodes(problem, self.pairs)
        # One after the other: two batched eigendecompositions side by side can wait on each other for good.
        noises = [jax.block_until_ready(node_noise(problem.model, panel, mle, table)) for _, table in nodes]
        sides = [side for side in problem.sample.sides if any(side in one.sides for one in nodes)]
        singly = tuple(side for side in panel.layout.sides if side not in sides or not self.pairs.side)
        biases = [noise.bias for noise in noises if self.pairs.side]
        moved = _step(_Stepping(self.target, singly), panel, mle, first.mle.arrow, biases)
        details: Record = {"sides": sides, "lost": np.zeros(len(problem.kept))}
        if noises:
            details["lost"] = sum(problem.placement.rows(noise.lost) for noise in noises)
            details["left_out"] = sum(problem.placement.rows(noise.left_out) for noise in noises)
            shares = np.concatenate([np.ravel(noise.largest_share) for noise in noises])
            details["largest_share"] = float(np.nanmedian(shares))
        return self.conclude_refitted(first, moved, **details)  # type: ignore[no-any-return]

    def precompile(self, first: FirstFit) -> None:
        return

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> NetworkResult:
        details, effects = dict(record["network"]), first.problem.sample.effects
        side = details.pop("pairs")
        pairs = Pairs(details.pop("name"), None) if side is None else Pairs(effects[side].name, side)
        method = cls.settled(record, first.problem, pairs=pairs, pairs_named=options.unit is not None)
        return method.restored(record, first, **details)  # type: ignore[no-any-return]


def _for_a_network(options: Options, problem: Problem, target: Target) -> NetworkCorrection | None:
    """The correction for a quasi-likelihood on a network; None for any other model."""
    if not options.family.quasi or (pairs := find_pairs(problem, options.unit is not None)) is None:
        return None
    require("the correction for networks", Traits(problem))
    return NetworkCorrection(target, pairs=pairs, pairs_named=options.unit is not None)


@dataclass(frozen=True)
class Analytical(OneStep):
    """The analytical correction. A quasi-likelihood on a network gets that of Weidner and Zylkin (2021)."""

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> OneStep:
        if options.expected:
            require("expected=True", Traits(problem))
        target = Target(problem.model, bandwidth=checked_bandwidth(problem, wanted_bandwidth(options, problem)))
        return _for_a_network(options, problem, target) or cls(target)

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> LikelihoodResult:
        if "network" in record:
            return NetworkCorrection.restore(record, options, first)
        return super().restore(record, options, first)
