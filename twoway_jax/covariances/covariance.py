"""What a covariance is, and the two that trust the model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from twoway_jax.compatibility.traits import INVERSE_INFORMATION
from twoway_jax.covariances.influence import Influence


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
