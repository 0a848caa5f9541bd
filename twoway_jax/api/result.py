"""The result of a fit. Its methods only name the work; the modules they call do it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from twoway_jax.core.compiled import in_float64
from twoway_jax.core.density import Target
from twoway_jax.core.quantities import Row
from twoway_jax.estimators.estimate import Recipe, estimate, key_from
from twoway_jax.estimators.fitting import Fitted, cautions
from twoway_jax.estimators.options import Vcov
from twoway_jax.inference import averages, effects
from twoway_jax.inference.averages import Request, Settings
from twoway_jax.inference.bias_terms import bias_terms
from twoway_jax.inference.covariance import Covariance
from twoway_jax.inference.tidy import interval_names, tidy
from twoway_jax.results.display import Displayed
from twoway_jax.results.summary import Summary
from twoway_jax.samplers.settings import MH, Sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """A fitted model. Wherever a method takes `vcov`, None means the choice made in `fit`."""

    _fitted: Fitted
    _covariance: Covariance

    @classmethod
    @in_float64
    def of(cls, fitted: Fitted) -> "Fit":
        covariance = Covariance.of(fitted, fitted.options.vcov)
        covariance.matrix  # noqa: B018 - a covariance that cannot be had fails the fit, not a later call
        return cls(fitted, covariance)

    @property
    def formula(self) -> str:
        return self._fitted.options.formula

    @property
    def family(self) -> str:
        return self._fitted.options.family.name

    @property
    def method(self) -> str:
        return self._fitted.recipe.method

    @property
    def correction(self) -> str | None:
        """The penalty or prior in use, with `auto` settled; None for the methods that have none."""
        return self._fitted.recipe.target.correction if self.method in ("penalty", "posterior") else None

    @property
    def bandwidth(self) -> int:
        return self._fitted.recipe.target.bandwidth

    @property
    def refinement(self) -> str | None:
        """What was done to the estimator's result afterwards, such as a bootstrap."""
        return None

    @property
    def vcov_type(self) -> str:
        return self._covariance.label

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fitted.problem.n_kept

    @property
    def n_units(self) -> int:
        return int(self._fitted.problem.units_by_length.sum())

    @property
    def n_periods(self) -> int:
        return self._fitted.problem.n_periods

    @property
    def loglik(self) -> float:
        """The log-likelihood, without any penalty, at the reported estimate."""
        return float(self._fitted.estimate.loglik)

    @property
    def converged(self) -> bool:
        """False for chains that stopped short. An optimiser that fails raises, and leaves no fit."""
        return self._fitted.converged

    @property
    def dropped(self) -> pd.DataFrame:
        """A line for each row (by its position in the data, from 0) and each term left out, with the reason."""
        return self._fitted.problem.dropped()

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self._fitted.problem.sample.notes, *cautions(self._fitted))

    @cached_property
    @in_float64
    def uncorrected(self) -> "Fit":
        """The maximum likelihood fit that the correction started from."""
        fitted = self._fitted
        if self.method == "mle" and self.refinement is None:
            return self
        vcov = "model" if fitted.options.vcov == "posterior" else fitted.options.vcov
        plain = {"correction": "auto", "bandwidth": None, "expected": False, "sampler": MH(), "splits": None}
        options = replace(fitted.options, method="mle", vcov=vcov, **plain)  # type: ignore[arg-type]
        recipe = Recipe("mle", Target(fitted.problem.model))
        found = estimate(recipe, fitted.problem.panel, fitted.mle, key_from(options.seed))
        return Fit.of(Fitted(options, fitted.problem, recipe, fitted.mle, found, converged=True))

    @in_float64
    def with_vcov(self, vcov: Vcov) -> "Fit":
        """The same estimates under another covariance, which then reaches every table and test."""
        return Fit.of(replace(self._fitted, options=replace(self._fitted.options, vcov=vcov)))

    def _under(self, vcov: Vcov | None) -> Covariance:
        return self._covariance if vcov is None else Covariance.of(self._fitted, vcov)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._fitted.problem.names, name="term")

    def coef(self) -> pd.Series:
        return pd.Series(np.array(self._fitted.estimate.params.common), self._index, name="Estimate")

    @in_float64
    def vcov(self, vcov: Vcov | None = None) -> pd.DataFrame:
        return pd.DataFrame(self._under(vcov).matrix.copy(), self._index, self._index)

    def se(self, vcov: Vcov | None = None) -> pd.Series:
        return pd.Series(np.sqrt(np.diagonal(self.vcov(vcov))), self._index, name="Std. Error")

    def tidy(self, level: float = 0.95, vcov: Vcov | None = None) -> pd.DataFrame:
        """The coefficients with their standard errors, tests and intervals."""
        return tidy(self.coef().to_numpy(), self.se(vcov).to_numpy(), self._index, level)

    def confint(self, level: float = 0.95, vcov: Vcov | None = None) -> pd.DataFrame:
        return self.tidy(level, vcov)[list(interval_names(level))]

    def _averages(
        self,
        requests: Iterable[Request],
        names: list[str],
        by: str | None,
        settings: Settings,
        vcov: Vcov | None,
        level: float,
    ) -> pd.DataFrame:
        interval_names(level)
        if by is not None:
            requests, names = averages.grouped(self._fitted.problem, by, requests), [*names, by]
        return averages.report(self._under(vcov), requests, names, settings, level)

    @in_float64
    def ape(
        self,
        *,
        by: str | None = None,
        posterior: str = "plug-in",
        population: bool = False,
        bias_rows: str = "all",
        vcov: Vcov | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Bias-corrected average partial effects, by variable, in `tidy`'s columns.

        by: a column; each of its values gets its own averages.
        posterior: "plug-in" evaluates at the posterior mean; "mean" averages over the draws.
        population: add the variance from sampling the units and periods.
        bias_rows: divide the bias terms by "all" averaged rows, or by the "kept" ones as alpaca does.
        """
        problem, settings = self._fitted.problem, Settings(posterior, population, bias_rows)
        names = effects.partial_effect_levels(problem)
        return self._averages(effects.partial_effects(problem), names, by, settings, vcov, level)

    @in_float64
    def average(
        self,
        fn: Callable[[Row], Any],
        *,
        by: str | None = None,
        vcov: Vcov | None = None,
        level: float = 0.95,
        **settings: Any,
    ) -> pd.DataFrame:
        """The bias-corrected mean of `fn(row)`, a JAX function of one `tw.Row`. The options are those of `ape`."""
        request = effects.of_function(
            self._fitted, fn, getattr(fn, "__name__", "average").replace("<lambda>", "average")
        )
        return self._averages([request], ["term"], by, Settings.of(settings), vcov, level)

    @in_float64
    def long_run(
        self, *, by: str | None = None, vcov: Vcov | None = None, level: float = 0.95, **settings: Any
    ) -> pd.DataFrame:
        """A dynamic binary model's long-run probability over all units, and the share of it from those who move."""
        return self._averages(effects.long_run(self._fitted), ["term"], by, Settings.of(settings), vcov, level)

    @in_float64
    def bias_terms(self) -> pd.DataFrame:
        """Υ^β (a column for each parameter) and Υ^π ("pi") for each row used, at the MLE."""
        return bias_terms(self._fitted)

    @in_float64
    def fixef(self) -> pd.DataFrame:
        """The effects with their standard errors; `attrs["normalisation"]` says how their level is fixed."""
        from twoway_jax.inference.fixed_effects import fixed_effects

        self._fitted.problem.devices.one_host_only("`fixef`")
        return fixed_effects(self._covariance)

    @in_float64
    def predict(self, new: Any = None, type: str = "response") -> pd.Series | pd.DataFrame:
        """The mean ("response") or the index ("link") for each row of the fitted data, or of new data."""
        from twoway_jax.inference.prediction import predict

        self._fitted.problem.devices.one_host_only("`predict`")
        return predict(self._fitted, new, type)

    @in_float64
    def wald_test(self, restrictions: str | Iterable[str], vcov: Vcov | None = None) -> pd.Series:
        """Test linear restrictions written as text, such as "kids0_2 = kids3_5, age = 0"."""
        from twoway_jax.inference.hypotheses import wald_test

        return wald_test(self._under(vcov), restrictions)

    @in_float64
    def score_test(self, restrictions: str | Iterable[str], vcov: Vcov | None = None) -> pd.Series:
        """The LM test of values such as "lag(y) = 0", from a chain with those coefficients held fixed."""
        from twoway_jax.inference.hypotheses import score_test

        self._fitted.problem.devices.one_host_only("`score_test`")
        return score_test(self._under(vcov), restrictions)

    def diagnostics(self) -> pd.DataFrame:
        """For a posterior: acceptance rates, R-hat, effective sample sizes, Monte Carlo errors and Geweke's tests."""
        from twoway_jax.inference.diagnostics import diagnostics

        return diagnostics(self._fitted)

    @in_float64
    def cross_check(self, sampler: str | Sampler | None = None) -> pd.DataFrame:
        """Run the other sampler, and give the differences in Monte Carlo standard errors."""
        from twoway_jax.inference.diagnostics import cross_check

        return cross_check(self._fitted, sampler)

    @in_float64
    def to_arviz(self, effects: bool = False, ape: bool = False) -> Any:
        """The draws for ArviZ: "coef" by (chain, draw, term), and on request the effects and the partial effects."""
        from twoway_jax.results.arviz_export import to_arviz

        return to_arviz(self._fitted, effects, ape)

    @in_float64
    def bootstrap(self, reps: int = 199, seed: int = 0, **options: Any) -> "Fit":
        """A fit whose remaining bias is taken out by a parametric bootstrap, with bootstrap intervals."""
        from twoway_jax.results.refined import refine

        self._fitted.problem.devices.one_host_only("`bootstrap`")
        return refine(self, reps, seed, **options)

    def summary(self, ape: bool = False) -> Summary:
        """A readable report, as text in a terminal and as a table in Jupyter."""
        return Summary.of(self, ape)

    def plot(self, kind: str = "coef", **options: Any) -> "Figure":
        """A Matplotlib figure of the "coef", "ape", "effects" or "trace". Options: `terms`, `level`, `figure`."""
        from twoway_jax.results.plots import plot

        return plot(self, kind, **options)

    @in_float64
    def save(self, path: Any, **options: Any) -> None:
        """Write the fit, with its data, to one file that `tw.load` opens."""
        from twoway_jax.results.storage import save

        self._fitted.problem.devices.one_host_only("`save`")
        save(self, path, **options)
