"""What the scenarios share: a choice of family, known coefficients, and the outcomes of tests."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from twoway_jax.errors import check_choice
from twoway_jax.simulation.laws import LAWS
from twoway_jax.simulation.scenario import REJECTS, DrawnPanel, Measures, Scenario

LEVEL = 0.05  # of the tests


def rejection(name: str, rejects: bool) -> Measures:
    """The outcome of a test."""
    return {(REJECTS, name): np.array([rejects, 0.0, np.nan, np.nan])}


def outcomes(family: str, rng: np.random.Generator, index: np.ndarray, parameters: Sequence[float] = ()) -> np.ndarray:
    """An outcome for each value of the index, from the law with these cutoffs, σ or dispersion."""
    return LAWS[family].draw(rng, index[None], np.array(parameters))[0]


@dataclass(frozen=True)
class OfFamily(Scenario):
    """A scenario that fits one of its `families`."""

    family: str = "logit"

    families: ClassVar[Collection[str]]
    family_in_errors: ClassVar[str] = "family of this scenario"

    def __post_init__(self) -> None:
        check_choice(self.family_in_errors, self.family, self.families)

    @property
    def options(self) -> dict[str, Any]:
        return {"family": self.family}


class OfCoefficients(OfFamily):
    """A scenario whose formula has the terms with known coefficients."""

    effects: ClassVar[str] = "id + time"

    @property
    @abstractmethod
    def coef(self) -> dict[str, float]:
        """The true coefficients, by term."""

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(self.coef)} | {self.effects}"

    def with_truth(self, data: pd.DataFrame) -> DrawnPanel:
        """The panel, for a study that follows the coefficients."""
        return DrawnPanel(data, {("coef", term): value for term, value in self.coef.items()})
