"""What a covariance is, the influences that it is computed from, and the two covariances that trust the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twoway_jax.compatibility.traits import INVERSE_INFORMATION
from twoway_jax.core.model import Model

Matrix = Callable[[], np.ndarray]  # (q, q), computed when it is asked for


class HiddenSets(NamedTuple):
    """The sets of fixed effects whose sampling error cancels within a sandwich's clusters."""

    model: Model
    sides: tuple[str, ...]
    counts_copies: bool  # a weight counts independent copies


class EffectNoise(NamedTuple):
    """The part of each row's unweighted influence (n,) that runs through some sets' fixed effects."""

    fitted: np.ndarray  # as it is in the influence, where it cancels within groups
    restored: np.ndarray  # with the variance that fitting the effects took from the row's score


def _mixed(matrix: np.ndarray, parts: Iterable[np.ndarray]) -> np.ndarray:
    """matrix @ parts, with one of the parts in memory at a time."""
    return np.asarray(sum(np.multiply.outer(weights, part) for weights, part in zip(matrix.T, parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Influence:
    """How q estimates err together. Each part is computed only when a covariance asks for it."""

    rows: Callable[[], Iterable[np.ndarray]]  # for each estimate, (n,) each sample row's unweighted part in its error
    model: Matrix | None = None  # their covariance if the model is right; None for a method that has only sandwiches
    effect_noise: Callable[[HiddenSets], Iterable[EffectNoise]] | None = None  # None where `rows` hide nothing
    posterior: Matrix | None = None  # their covariance over a posterior's draws
    population: Matrix | None = None  # what sampling the units and periods adds to averages
    simulation_noise: np.ndarray | None = None  # (q, q) from a bootstrap's own draws, added to any covariance
    deviations: np.ndarray | None = None  # (replications, q) of a bootstrap, whose shape the intervals take
    left_out: Callable[[], Iterable[np.ndarray]] | None = None  # as `rows`, with each pair of a network left out
    slopes: Matrix | None = None  # (q, p) how they move with the coefficients, the fixed effects following

    def slopes_on(self, of_coef: "Influence") -> np.ndarray:
        """`slopes`; or, for a method that gives none, the regression of these rows on the coefficients' rows."""
        if self.slopes is not None:
            return self.slopes()
        regressors = np.array(list(of_coef.rows()))
        sizes = np.maximum(np.linalg.norm(regressors, axis=1), np.finfo(float).tiny)
        regressors /= sizes[:, None]
        crosses = np.array([regressors @ rows for rows in self.rows()])
        return np.asarray(np.linalg.lstsq(regressors @ regressors.T, crosses.T, 1e-12)[0].T / sizes)

    def combined(self, matrix: np.ndarray) -> "Influence":
        """The influence of the linear combinations `matrix` (r, q) of these estimates, such as their contrasts."""
        noise, left_out, slopes = self.effect_noise, self.left_out, self.slopes

        def carried(part: Matrix | None) -> Matrix | None:
            return None if part is None else lambda: matrix @ part() @ matrix.T

        def mixed_noise(hidden: HiddenSets) -> Iterable[EffectNoise]:
            assert noise is not None
            return map(EffectNoise._make, _mixed(matrix, map(np.stack, noise(hidden))))

        return Influence(
            rows=lambda: _mixed(matrix, self.rows()),
            model=carried(self.model),
            effect_noise=None if noise is None else mixed_noise,
            left_out=None if left_out is None else lambda: _mixed(matrix, left_out()),
            slopes=None if slopes is None else lambda: matrix @ slopes(),
            posterior=carried(self.posterior),
            population=carried(self.population),
            simulation_noise=None if self.simulation_noise is None else matrix @ self.simulation_noise @ matrix.T,
            deviations=None if self.deviations is None else self.deviations @ matrix.T,
        )


class Fitted(NamedTuple):
    """What some covariances need of the coefficients, whichever estimates they are asked about."""

    influence: Influence
    # From each row's cluster (n,), to the coefficients' moves (p, G) when each is left out; NaN where one is lost.
    moves: Callable[[np.ndarray], np.ndarray]
    coef: np.ndarray


class Covariance(ABC):
    """A function from the influence of any q estimates to their covariance (q, q). It holds no fit."""

    is_robust = False  # it does not rest on the model's law for the outcome
    uses_draws = False
    suits_mle = True  # it needs nothing that only a correction computes

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in a summary."""

    @property
    def described(self) -> str:
        """The label, with details such as the number of clusters."""
        return self.label

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that it reads."""
        return ()

    @abstractmethod
    def sampling(self, influence: Influence) -> np.ndarray:
        """The covariance that comes from the outcomes' randomness."""

    def notes(self, shares: Iterable[tuple[str, np.ndarray]]) -> list[str]:
        """What a reader should know of it. `shares` has, by term, each row's part (n,) in the term's information."""
        return []

    def __call__(self, influence: Influence, population: bool = False) -> np.ndarray:
        """With `population`, averages also vary with the units and periods that were sampled."""
        total = self.sampling(influence)
        if population and influence.population is not None:
            total = total + influence.population()
        return total if influence.simulation_noise is None else total + influence.simulation_noise


@dataclass(frozen=True)
class ModelCovariance(Covariance):
    """The covariance that holds if the model is right."""

    source: str = INVERSE_INFORMATION

    @property
    def label(self) -> str:
        return self.source

    def sampling(self, influence: Influence) -> np.ndarray:
        assert influence.model is not None
        return influence.model()


class PosteriorCovariance(Covariance):
    """The covariance over a posterior's draws."""

    uses_draws = True
    suits_mle = False

    @property
    def label(self) -> str:
        return "posterior draws"

    def sampling(self, influence: Influence) -> np.ndarray:
        assert influence.posterior is not None
        return influence.posterior()
