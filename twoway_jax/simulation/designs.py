"""Simulated panels with known coefficients and partial effects. The defaults are those of Yan et al. (2026)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import scipy

from twoway_jax.errors import TwowayError, check_choice, check_count
from twoway_jax.families import Family
from twoway_jax.simulation.laws import LAWS, Law

_OWN_DEFAULTS: dict[str, Any] = {"cutoffs": (-2.5, 0.5, 2.5), "n_categories": 3, "sigma": 1.0, "dispersion": 0.5}
_POPULATION_UNITS, _POPULATION_PARTS = 60_000, 12
LEVEL_CATEGORY = 1  # where the outcome is a category, the level that studies follow is this one's share
# Rising functions of a standard normal, each with mean 0 and variance 1 (the bimodal's to four digits).
_SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": lambda score: score,
    "bimodal": lambda score: (np.tanh(6 * score) + 0.3 * score) / 1.1966,
    "skewed": lambda score: np.expm1(0.7 * score - 0.7**2 / 2) / np.sqrt(np.expm1(0.7**2)),
}
_STEP = 1e-4  # of the central difference behind z's true partial effect


class Tables(NamedTuple):
    """One simulated panel, as tables (T, N)."""

    y: np.ndarray
    x: np.ndarray  # (lags + 1, T, N): the lags, then z
    eta: np.ndarray  # (d, T, N), the true index


def generator_of(seed: int, replication: int) -> np.random.Generator:
    """The random numbers of one of a seed's panels, which do not depend on the others'."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replication,)))


def _numbers(name: str, value: Any, many: bool = False) -> Any:
    values = list(value) if many and isinstance(value, list | tuple | np.ndarray) else [value]
    if not values or not all(
        isinstance(one, Real) and not isinstance(one, bool) and np.isfinite(float(one)) for one in values
    ):
        raise TwowayError(f"`{name}` must be a finite number{' or a list of them' * many}, not {value!r}.")
    return tuple(map(float, values)) if many else float(value)


@dataclass(frozen=True)
class PanelDesign:
    """A data-generating process. `simulate` describes the fields; `of` checks them and fills in the rest."""

    family: str
    n_units: int = 45
    n_periods: int = 15
    dynamic: bool = False
    lag_coef: tuple[float, ...] = ()
    z_coef: float = 1.0
    unit_mean: float = 0.0
    unit_sd: float = 0.25
    unit_shape: str = "normal"
    period_sd: float = 0.25
    effect_coef: float = 1.0
    z_persistence: float = 0.5
    z_unit_loading: float = 1.0
    z_period_loading: float = 1.0
    z_trend_loading: float = 0.0
    z_spread_loading: float = 0.0
    z_sd: float = 0.5**0.5
    burn_in: int = 0
    lag_threshold: float = 0.0
    law_parameters: tuple[float, ...] = ()  # the cutoffs, σ or dispersion
    dim: int = 1  # of the index

    counted: ClassVar[str] = "N = {}"  # how a title gives `n_units`

    @classmethod
    def parameters(cls) -> list[str]:
        return [field.name for field in fields(cls)[1:-2]] + list(_OWN_DEFAULTS)

    @classmethod
    def of(cls, family: str | Family, **given: Any) -> "PanelDesign":
        name = family.name if isinstance(family, Family) else family
        check_choice("family to simulate", name, LAWS)
        for key in given:
            check_choice("design parameter", key, cls.parameters())
            needs = "cutoffs" if key == "lag_threshold" else key
            if needs in _OWN_DEFAULTS and needs != LAWS[name].parameter:
                raise TwowayError(f"`{key}` has no meaning for the family {name!r}: leave it out.")
        if not isinstance(dynamic := given.get("dynamic", False), bool | np.bool_):
            raise TwowayError(f"`dynamic` must be True or False, not {dynamic!r}.")
        if "lag_coef" in given and not dynamic:
            raise TwowayError("`lag_coef` has no meaning in a static design: add dynamic=True.")
        settled = {"dynamic": bool(dynamic), **_law_parameters(LAWS[name].parameter, given)}
        check_choice("unit_shape", shape := given.get("unit_shape", cls.unit_shape), _SHAPES)
        settled["unit_shape"] = shape
        if dynamic:
            settled["lag_coef"] = _numbers("lag_coef", given.get("lag_coef", 0.5), many=True)
        for key, least in (("n_units", 2), ("n_periods", 2), ("burn_in", 0)):
            check_count(key, given.get(key, least), least)
            settled[key] = int(given.get(key, getattr(cls, key)))
        for key in given.keys() - settled.keys() - _OWN_DEFAULTS.keys():
            settled[key] = _numbers(key, given[key])
            if key.endswith("_sd") and settled[key] < 0:
                raise TwowayError(f"`{key}` is a standard deviation, and cannot be {given[key]!r}.")
        return cls(name, **settled)

    @property
    def law(self) -> Law:
        return LAWS[self.family]

    @property
    def lag_names(self) -> list[str]:
        """A static design's data have the first lag too, though its formula does not."""
        return ["lag_y", *(f"lag{order}_y" for order in range(2, len(self.lag_coef) + 1))]

    @property
    def terms(self) -> list[str]:
        return [*self.lag_names[: len(self.lag_coef)], "z"]

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(self.terms)} | id + time"

    @property
    def options(self) -> dict[str, Any]:
        """What `tw.fit` needs beside the formula and the data."""
        first_cutoff = {"first_cutoff": self.law_parameters[0]} if self.law.parameter == "cutoffs" else {}
        return {"family": self.family, **first_cutoff, **dict(self.law.options)}

    @property
    def coef(self) -> pd.Series:
        values = dict(zip(self.terms, (*self.lag_coef, self.z_coef), strict=True))
        if self.law.parameter == "n_categories":
            values = {f"{category + 2}~{term}": values[term] for category in range(self.dim) for term in values}
        elif self.law.parameter == "cutoffs":
            values |= {f"cut{place + 2}": cutoff for place, cutoff in enumerate(self.law_parameters[1:])}
        elif self.law.parameter is not None:
            values[self.law.parameter] = self.law_parameters[0]
        return pd.Series(values, name="True").rename_axis("term")

    def tables(self, rng: np.random.Generator) -> Tables:
        return self._unfold(rng, rng.normal(size=(self.dim, self.n_units)), n_calendars=1)

    def _unfold(self, rng: np.random.Generator, unit_scores: np.ndarray, n_calendars: int) -> Tables:
        """The first lags come from the static model; then the burn-in, then the periods that are kept."""
        n_lags, n_units, parameters = len(self.lag_names), unit_scores.shape[1], np.array(self.law_parameters)
        unit_scores, n_unfolded = _SHAPES[self.unit_shape](unit_scores), n_lags + self.burn_in + self.n_periods
        spread = np.exp(self.z_spread_loading * np.tanh(unit_scores[0]))
        alpha, z = self.unit_mean + self.unit_sd * unit_scores, rng.normal(size=n_units)
        lags, periods = np.zeros((n_lags, n_units)), []
        for period in range(n_unfolded):
            gamma = rng.normal(0, self.period_sd, (self.dim, n_calendars))
            if period:
                z = self.z_persistence * z + self.z_unit_loading * alpha[0] + self.z_period_loading * gamma[0]
                from_middle = (period - n_unfolded + (self.n_periods + 1) / 2) / self.n_periods
                z += self.z_trend_loading * unit_scores[0] * max(from_middle, -0.5)
                z += spread * rng.normal(0, self.z_sd, n_units)
            index = self.z_coef * z + self.effect_coef * (alpha + gamma)
            if self.dynamic and period >= n_lags:
                index += np.dot(self.lag_coef, lags)
            try:
                y, lagged = self.law.draw(rng, index, parameters)
            except ValueError as error:
                raise TwowayError(f"The design's index reaches {index.max():.3g}: its outcomes overflow.") from error
            periods.append((y, np.vstack([lags, z]), index))
            lags = np.vstack([lagged > self.lag_threshold if self.law.binary_lag else lagged, lags[:-1]])
        return Tables(*(np.stack(parts, -2) for parts in zip(*periods[-self.n_periods :], strict=True)))

    def frame(self, tables: Tables) -> pd.DataFrame:
        unit, period = np.indices((self.n_units, self.n_periods)) + 1
        lags = {name: tables.x[order].T for order, name in enumerate(self.lag_names)}
        columns = {"id": unit, "time": period, "y": tables.y.T, "z": tables.x[-1].T, **lags}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def mean_effects(self, tables: Tables) -> np.ndarray:
        """The true partial effects (terms, outcomes), averaged over a panel's rows."""

        def means(shift: np.ndarray | float) -> np.ndarray:
            return self.law.means(tables.eta + shift, np.array(self.law_parameters)).mean((1, 2))

        effects = []
        for place, coef in enumerate((*self.lag_coef, self.z_coef)):
            if place < len(self.lag_coef) and self.law.binary_lag:
                effects.append(means(coef * (1 - tables.x[place])) - means(-coef * tables.x[place]))
            else:
                effects.append((means(coef * _STEP) - means(-coef * _STEP)) / (2 * _STEP))
        return np.array(effects)

    def mean_level(self, tables: Tables) -> float:
        """The outcome's true mean, averaged over a panel's rows."""
        return float(
            self.law.means(tables.eta, np.array(self.law_parameters))[LEVEL_CATEGORY * self.law.labelled].mean()
        )

    @property
    def level(self) -> float:
        return float(self._population_mean(PanelDesign.mean_level))

    def label_effects(self, effects: np.ndarray) -> pd.Series:
        index = pd.Index(self.terms, name="term")
        if self.law.labelled:
            index = pd.MultiIndex.from_product([self.terms, range(1, effects.shape[1] + 1)], names=["term", "outcome"])
        return pd.Series(effects.ravel(), index, name="True", copy=True)

    @property
    def ape(self) -> pd.Series:
        return self.label_effects(self._population_mean(PanelDesign.mean_effects))

    @lru_cache(maxsize=64)  # noqa: B019 (a design is a few numbers, and equal ones should share the result)
    def _population_mean(self, of_panel: Callable[["PanelDesign", Tables], Any]) -> np.ndarray:
        return np.mean([of_panel(self, tables) for tables in self._population()], axis=0)

    def _population(self) -> Iterator[Tables]:
        """Many units, each with time effects of its own and its α at a quantile, which cuts their mean's noise."""
        rng, shares = np.random.default_rng(0), (np.arange(_POPULATION_UNITS) + 0.5) / _POPULATION_UNITS
        quantiles = np.tile(scipy.special.ndtri(shares), (self.dim, 1))
        for part in np.split(rng.permuted(quantiles, axis=1), _POPULATION_PARTS, axis=1):
            yield self._unfold(rng, part, part.shape[1])


def _law_parameters(name: str | None, given: dict[str, Any]) -> dict[str, Any]:
    if name is None:
        return {}
    value = given.get(name, _OWN_DEFAULTS[name])
    if name == "n_categories":
        check_count(name, value, 3)
        return {"dim": int(value) - 1}
    if name == "cutoffs":
        if len(cutoffs := _numbers(name, value, many=True)) < 2 or np.any(np.diff(cutoffs) <= 0):
            raise TwowayError(f"`cutoffs` must be two or more increasing numbers, not {value!r}.")
        return {"law_parameters": cutoffs}
    if _numbers(name, value) <= 0:
        raise TwowayError(f"`{name}` must be positive, not {value!r}.")
    return {"law_parameters": (float(value),)}


@dataclass(frozen=True, eq=False)
class Simulated:
    """A simulated panel with its truth. Fit it by `tw.fit(sim.formula, sim.data, **sim.options)`."""

    design: PanelDesign
    _tables: Tables

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.design.frame(self._tables)

    @property
    def formula(self) -> str:
        return self.design.formula

    @property
    def options(self) -> dict[str, Any]:
        """The family, where an ordered model's first cutoff lies, and a binomial's trials."""
        return self.design.options

    @property
    def coef(self) -> pd.Series:
        return self.design.coef

    @property
    def ape(self) -> pd.Series:
        """The population's average partial effects, which `fit.ape(population=True)` has the errors for."""
        return self.design.ape

    @property
    def sample_ape(self) -> pd.Series:
        """The true partial effects averaged over this panel's rows, which `fit.ape()` has the errors for."""
        return self.design.label_effects(self.design.mean_effects(self._tables))

    def __repr__(self) -> str:
        design = self.design
        return f"<Simulated {design.family} panel, {design.n_units} x {design.n_periods}: {design.formula}>"


def simulate(
    family: str | Family = "logit",
    n_units: int = 45,
    n_periods: int = 15,
    dynamic: bool = False,
    seed: int = 0,
    *,
    replication: int = 0,
    **parameters: str | float | Sequence[float],
) -> Simulated:
    """Draw a balanced panel whose index is lag_coef · lag_y + z_coef · z + α + γ.

    Args:
        family: any built-in one. A binomial outcome has four trials, and a tobit's is censored at zero.
        dynamic: put the lag in the index. It is the earlier y for binary, Gaussian and tobit outcomes, its log for
            gamma, and otherwise whether the latent outcome was positive (ordered), y was 2 (multinomial), y was above
            its least value (counts and ppml) or its share was above a half (binomial and fractional).
        replication: which of the seed's panels to draw. `study` runs over 0, 1, 2, ...
        lag_coef (0.5), z_coef (1): a list of m lag coefficients gives m lags, and so an AR(m) for gaussian.
        unit_mean (0), unit_sd (0.25), period_sd (0.25): of the normal effects α and γ.
        unit_shape ("normal"): or "bimodal" or "skewed", with the same mean and standard deviation.
        effect_coef (1): their multiple in the index. With 0 they move z alone.
        z_persistence (0.5), z_unit_loading (1), z_period_loading (1), z_sd (√0.5): z is these multiples of its own
            lag, of α, of γ and of a standard normal shock. It starts as a standard normal.
        z_trend_loading (0), z_spread_loading (0): tie α to the path of z. With u the standardised α, z rises by the
            first times u over the panel, and its shock is scaled by exp(the second times tanh u).
        burn_in (0): periods that are simulated and discarded, after the first lags are drawn from the static model.
        cutoffs (-2.5, 0.5, 2.5), n_categories (3), sigma (1), dispersion (0.5): for the families that have them.
        lag_threshold (0): what an ordered design's latent outcome is compared with. Unless it is one of the cutoffs,
            the lag is no function of y, and `fit` treats the model as dynamic only if it is given a `bandwidth`.
    """
    check_count("seed", seed, 0)
    check_count("replication", replication, 0)
    design = PanelDesign.of(family, n_units=n_units, n_periods=n_periods, dynamic=dynamic, **parameters)
    return Simulated(design, design.tables(generator_of(seed, replication)))
