"""The posterior mean under a bias-reducing prior."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import jax
import numpy as np

from twoway_jax.averages.question import AverageSettings
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.averaging import Request, plain_average
from twoway_jax.core.panel import Params
from twoway_jax.covariances.covariance import Influence
from twoway_jax.errors import counted, warn
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.likelihood.penalty import Penalty, PenaltyResult
from twoway_jax.estimators.likelihood.steps import factor_at
from twoway_jax.estimators.method import (
    Averages,
    Effects,
    Record,
    key_from,
    pack_effects,
    pack_params,
    unpack_effects,
    unpack_params,
)
from twoway_jax.preparation.first_fit import FirstFit
from twoway_jax.preparation.options import Options
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import LEAST_ESS, MOST_R_HAT
from twoway_jax.samplers import mixing, running
from twoway_jax.samplers.running import ChainSetup, Draws
from twoway_jax.samplers.settings import Sampler


def _mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's R-hat and bulk effective sample size."""
    return np.nan_to_num(mixing.r_hat(draws), nan=np.inf), np.nan_to_num(mixing.effective_size(draws))


def _covariance(draws: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(np.concatenate(draws).T))


@dataclass(frozen=True, eq=False)
class PosteriorResult(PenaltyResult):
    """A posterior's mean and draws."""

    method: "Posterior"
    draws: Draws
    mode: Params  # where the chains started
    shift: Params | None  # the add-on, already in the estimate and its draws
    key: np.ndarray  # with `mode`, what it takes to run the chains again
    has_mixed: bool

    @property
    def converged(self) -> bool:
        return self.has_mixed

    def parameter_draws(self) -> Iterator[Params]:
        """Each draw of all of θ, stacked over the chains: as they were kept, or else by running the chains again."""
        require("a draw of the fixed effects", Traits(self.problem))
        draws, n_draws, shift = self.draws, self.draws.common.shape[1], jax.device_get(self.shift)
        if (kept := draws.effects) is not None:
            unshifted = ((draws.common[:, k], {side: one[:, k] for side, one in kept.items()}) for k in range(n_draws))
        else:
            setup = self.method.chain_setup(FirstFit(self.problem, self.mle), self.mode, self.key)
            replayed = map(jax.device_get, running.replay(setup, n_draws))
            unshifted = ((one.common + (0.0 if shift is None else shift.common), one.effects) for one in replayed)
        for common, effects in unshifted:
            yield Params(common, effects if shift is None else jax.tree.map(np.add, effects, shift.effects))  # type: ignore[arg-type]

    def average_draws(self, requests: list[Request]) -> np.ndarray:
        """Δ at each draw, uncorrected: (chains, draws, requests)."""
        requests = [request._replace(data=jax.device_put(request.data)) for request in requests]

        def at(params: Params) -> list[float]:
            panel, params = self.problem.panel, jax.device_put(params)
            return [float(plain_average(one.spec, panel, params, one.data, one.member)) for one in requests]

        values = [
            [at(jax.tree.map(lambda part, c=chain: part[c], draw)) for chain in range(len(draw.common))]
            for draw in self.parameter_draws()
        ]
        return np.array(values).swapaxes(0, 1)

    def influence(self) -> Influence:
        return replace(super().influence(), posterior=lambda: _covariance(self.draws.common))

    def average(self, requests: list[Request], settings: AverageSettings) -> Averages:
        found = self.delta_method.averages(requests, self.adjusting, settings.bias_rows)
        draws = cache(lambda: self.average_draws(requests))

        def over_draws() -> np.ndarray:
            if not self.method.refits:
                return _covariance(draws())
            # A prior that adds events to sparse groups widens their draws, so only the common parameters' are used.
            root = np.asarray(self.information.arrow.common_root)
            slopes = np.linalg.solve(root @ root.T, found.with_coef.T)
            assert found.influence.model is not None
            return found.influence.model() + slopes.T @ (_covariance(self.draws.common) - root @ root.T) @ slopes

        # The draws' own spread adds the bias once more.
        values = draws().mean((0, 1)) - 2 * found.bias if settings.posterior == "mean" else found.plain - found.bias
        return Averages(values, replace(found.influence, posterior=over_draws))

    def effects(self) -> Effects:
        estimated: Any = super().effects()
        return replace(estimated, draws=self.parameter_draws)  # type: ignore[no-any-return]

    def facts(self) -> dict[str, str]:
        draws, (r_hat, size) = self.draws.common, _mixing(self.draws.common)
        run = (
            f"{type(self.method.sampler).__name__}, {counted(len(draws), 'chain')} of {counted(draws.shape[1], 'draw')}"
            f"; largest R-hat {r_hat.max():.3f}, smallest bulk ESS {size.min():,.0f}"
        )
        advice = (
            f"Do not rely on these estimates: take more draws, until R-hat is under {MOST_R_HAT} and the ESS is "
            f"at least {LEAST_ESS}."
        )
        return {"Chains": f"converged ({run})" if self.converged else f"NOT CONVERGED ({run}). {advice}"}

    def record(self) -> Record:
        return super().record() | {
            "mode": pack_params(self.problem, self.mode),
            "shift": pack_params(self.problem, self.shift),
            "draws": self.draws._asdict() | {"effects": pack_effects(self.problem, self.draws.effects)},
            "converged": self.converged,
        }


def _warn_unmixed(names: list[str], draws: np.ndarray) -> None:
    r_hat, sizes = _mixing(draws)
    warn(
        f"The chains have not converged after {draws.shape[1]:,} draws each: the largest R-hat is {r_hat.max():.3f} "
        f"({names[r_hat.argmax()]}; it should be under {MOST_R_HAT}) and the smallest bulk ESS is "
        f"{sizes.min():.0f} ({names[sizes.argmin()]}; it should be at least {LEAST_ESS}). "
        "Raise the sampler's `draws` or `max_draws`."
    )


@dataclass(frozen=True)
class Posterior(Penalty):
    """The bias-reducing priors of Yan, Zhang, Chen, Li and Fernández-Val (2026)."""

    sampler: Sampler = field(kw_only=True)

    name = "posterior"
    title = "posterior mean"
    takes = (*Penalty.takes, "sampler")
    samples = True
    result_type = PosteriorResult

    @classmethod
    def settle(cls, options: Options, problem: Problem) -> "Posterior":
        if options.sampler.keep_effects:
            require("keep_effects=True", Traits(problem))
        penalty = Penalty.settle(options, problem)
        return cls(penalty.target, penalty.refits, sampler=options.sampler)

    def chain_setup(self, first: FirstFit, mode: Params, key: np.ndarray) -> ChainSetup:
        """All that chains from the penalised mode depend on."""
        arrow = factor_at(self.target, first.problem.panel, mode).arrow
        return ChainSetup(self.target, self.sampler, first.problem.panel, mode, arrow, first.mle.params, key)

    def sample(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> PosteriorResult:
        """As `fit`, with no warning for chains that stop short."""
        mode = self.mode(first)
        mean, draws, gains = running.sample(self.chain_setup(first, mode, key), progress)
        if draws is None:
            raise self.ran_away(Failure.RUNAWAY, first.problem, gains)
        params, shift = self.with_add_on(first.problem, mean), None
        if params is not mean:
            shift = jax.tree.map(np.subtract, params, mean)
            draws = draws._replace(common=draws.common + np.asarray(shift.common))
        details: Record = {"draws": draws, "mode": mode, "shift": shift, "key": key}
        return self.conclude(first, params, **details, has_mixed=running.has_mixed(draws.common))  # type: ignore[no-any-return]

    def fit(self, first: FirstFit, key: np.ndarray, progress: bool = False) -> PosteriorResult:
        if not (result := self.sample(first, key, progress)).converged:
            _warn_unmixed(first.problem.names, result.draws.common)
        return result

    def precompile(self, first: FirstFit) -> None:
        super().precompile(first)
        panel, mle = first.problem.panel, first.mle
        running.precompile(ChainSetup(self.target, self.sampler, panel, mle.params, mle.arrow, mle.params, key_from(0)))

    @classmethod
    def restore(cls, record: Record, options: Options, first: FirstFit) -> PosteriorResult:
        problem = first.problem
        return cls.settled(record, problem, sampler=options.sampler).restored(  # type: ignore[no-any-return]
            record,
            first,
            draws=Draws(**record["draws"] | {"effects": unpack_effects(problem, record["draws"]["effects"])}),
            mode=unpack_params(problem, record["mode"]),
            shift=unpack_params(problem, record["shift"]),
            key=key_from(options.seed),
            has_mixed=record["converged"],
        )
