"""What a study needs of a simulated design, and the designs of `simulate` and `simulate_network` in that form."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.core.quantities import Row
from twoway_jax.errors import TwowayError, check_choice, check_count
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.methods import method_of
from twoway_jax.preparation.options import Options
from twoway_jax.preparation.set_up import read_sample
from twoway_jax.sample.sample import Sample
from twoway_jax.simulation.designs import LEVEL_CATEGORY, PanelDesign, generator_of

Key = tuple[str, str]  # a kind of quantity, such as "coef" or "ape", and a term
Measures = dict[Key, np.ndarray]  # each an estimate, its standard error, and the ends of its 95% interval
REJECTS = "rejects"  # the kind of a test's outcome, whose mean a study reports
_IN_CHECKPOINTS = {"law_parameters": "own"}


class DrawnPanel(NamedTuple):
    """One simulated panel, with the true value of each quantity that the study follows."""

    data: pd.DataFrame
    truth: dict[Key, float]  # the same keys in every draw; for a test, the rate at which it should reject, or NaN


def measures(kind: str, table: pd.DataFrame) -> Measures:
    """The lines of a table with `tidy`'s columns. A category's line is named like its coefficient, "category~term"."""
    names = ["~".join(map(str, key[::-1])) if isinstance(key, tuple) else str(key) for key in table.index]
    return {(kind, name): line for name, line in zip(names, table.to_numpy()[:, [0, 1, 4, 5]], strict=True)}


@dataclass(frozen=True)
class Scenario(ABC):
    """A data-generating process with the model that is fitted to it. Its fields are the keys of a config's study."""

    @classmethod
    def parameters(cls) -> list[str]:
        """The keys that a config may give this scenario."""
        return [field.name for field in fields(cls)]

    @classmethod
    def of(cls, **given: Any) -> Self:
        """The scenario with these fields, each of which must be of its default's kind."""
        for key, value in given.items():
            check_choice("design parameter", key, cls.parameters())
            kind = type(getattr(cls, key))
            if kind is int:
                check_count(key, value, 0)
            elif kind in (bool, str, float) and type(value) is not kind and (kind, type(value)) != (float, int):
                raise TwowayError(f"`{key}` must be like {getattr(cls, key)!r}, not {value!r}.")
        return cls(**given)

    @property
    @abstractmethod
    def formula(self) -> str:
        """What an estimator fits, unless it names another."""

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """What `tw.fit` needs beside the formula and the data, such as the family."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        """One panel."""

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        """The quantities that a fit gives. By default its coefficients, and its partial effects if any is wanted."""
        effects = measures("ape", fit.ape(bias_rows=bias_rows)) if any(kind == "ape" for kind, _ in wanted) else {}
        return measures("coef", fit.tidy()) | effects

    def replication(self, seed: int, number: int) -> DrawnPanel:
        """The panel with this number in a study, which does not depend on the others."""
        return self.draw(generator_of(seed, number))

    def sample(self, options: Options, data: pd.DataFrame) -> Sample:
        """A panel's complete rows, as an estimator's model needs them."""
        return read_sample(options, data)

    @property
    def name(self) -> str:
        """What titles and checkpoints call it."""
        return type(self).__name__

    @property
    def settings(self) -> dict[str, Any]:
        """All that its draws depend on."""
        return asdict(self) | {"scenario": self.name}

    @property
    def title(self) -> str:
        """The heading of its study's report."""
        return f"{self.name} ({', '.join(f'{key} = {value}' for key, value in asdict(self).items())})"


def mean(row: Row) -> jax.Array:
    """The outcome's mean, or the share of one category."""
    return row.mean(row.eta, LEVEL_CATEGORY)


def _n_rebuildable(sample: Sample) -> int:
    """How many columns are known functions of earlier outcomes."""
    try:
        return len(sample.design.feedback().columns)
    except TwowayError:
        return 0


@dataclass(frozen=True)
class Balanced(Scenario):
    """A design, with the averages that a study follows and whether their truth is the population's."""

    design: PanelDesign
    ape: bool
    level: bool
    population: bool

    @property
    def formula(self) -> str:
        return self.design.formula

    @property
    def options(self) -> dict[str, Any]:
        return self.design.options

    def draw(self, rng: np.random.Generator) -> DrawnPanel:
        design, tables = self.design, self.design.tables(rng)
        truth: dict[Key, float] = {("coef", term): value for term, value in design.coef.items()}
        if self.ape:
            effects = design.ape if self.population else design.label_effects(design.mean_effects(tables))
            truth |= {
                ("ape", key if isinstance(key, str) else f"{key[1]}~{key[0]}"): one for key, one in effects.items()
            }
        if self.level:
            truth["level", "mean"] = design.level if self.population else design.mean_level(tables)
        return DrawnPanel(design.frame(tables), truth)

    def sample(self, options: Options, data: pd.DataFrame) -> Sample:
        """The data cannot show that a latent outcome's lag is one, but the default bandwidth depends on it."""
        sample, method = super().sample(options, data), method_of(options)
        lags = tuple(range(len(self.design.lag_coef)))
        if method.rebuilds_lags and _n_rebuildable(sample) < len(lags):
            raise TwowayError(
                f"The design's lag is no function of y, so method={method.name!r} cannot rebuild it: "
                "set `lag_threshold` to one of the cutoffs."
            )
        return replace(sample, dynamic_columns=lags)

    def measure(self, fit: Fit, wanted: list[Key], bias_rows: str) -> Measures:
        settings: dict[str, Any] = {"population": self.population, "bias_rows": bias_rows}
        found = measures("coef", fit.tidy())
        found |= measures("ape", fit.ape(**settings)) if self.ape else {}
        found |= measures("level", fit.average(mean, **settings)) if self.level else {}
        if list(found) != wanted:
            raise Failure.MLE.error("Some category never occurs, or a term is not identified.")
        return found

    @property
    def settings(self) -> dict[str, Any]:
        design = {_IN_CHECKPOINTS.get(key, key): value for key, value in asdict(self.design).items()}
        return design | {"ape": self.ape, "population": self.population} | ({"level": True} if self.level else {})

    @property
    def title(self) -> str:
        design = self.design
        kind = "Dynamic" if design.dynamic else "Static"
        return f"{kind} {design.family}, {design.counted.format(design.n_units)}, T = {design.n_periods}"
