"""What a fit with a `did` term answers: the effect on the treated, and whether trends were parallel before it."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy

from twoway_jax.api.answers import Answers
from twoway_jax.averages.groups import By
from twoway_jax.averages.responses import Response
from twoway_jax.averages.settings import AverageSettings
from twoway_jax.averages.treated import EVENT, TITLE, Groups, Treated
from twoway_jax.errors import Caution, TwowayError, check_choice, check_flag, listing, warn
from twoway_jax.estimators.method import Averages
from twoway_jax.formula.coding import spelled
from twoway_jax.inference.averaging import Answer, answer, tabulated
from twoway_jax.inference.bands import with_uniform_band
from twoway_jax.inference.contrasts import Contrast, differences
from twoway_jax.inference.hypotheses import chi_squared_test, standardiser_of
from twoway_jax.inference.tidy import exponentiated
from twoway_jax.preparation.options import Vcov
from twoway_jax.reporting.description import stamped
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.sample.adoption import Adoption

_OVERALL = "ATT"


def warn_of(table: pd.DataFrame) -> None:
    """Give the warnings that a table of effects on the treated carries."""
    for note in table.attrs["warnings"]:
        warn(note)


@dataclass(frozen=True, eq=False, repr=False)
class Staggered(Answers):
    """The part of `Fit` for treatments that start at different times."""

    @property
    def _adoption(self) -> Adoption | None:
        return self._result.problem.sample.design.adoption

    @cached_property
    def _treated(self) -> Treated:
        if self._adoption is None:
            raise TwowayError(
                f"{self.formula!r} has no did() term. Write y ~ did(first_treated) | id + year, where first_treated "
                "is the period of a unit's first treatment, and 0, inf or missing for one that is never treated."
            )
        return Treated(self._first.problem, self._adoption)

    @property
    @in_float64
    def notes(self) -> tuple[str, ...]:
        """What a reader of the results should know."""
        return self._notes if self._adoption is None else (*self._notes, *self._notes_on_the_effect)

    @cached_property
    def _notes_on_the_effect(self) -> list[str]:
        try:
            return self._cautions(self._treated.groups([]), [])
        except TwowayError:  # no cell has an estimate
            return self._treated.notes()

    def _with_few_clusters(self, groups: Groups) -> list[tuple[Any, ...]]:
        covariance = self._covariance
        return (
            self._treated.with_few_clusters(groups, getattr(covariance, "clusters", ())) if covariance.is_robust else []
        )

    def _cautions(self, groups: Groups, names: list[str]) -> list[str]:
        """The warnings on the effects in these groups, which are by these names."""
        notes = self._treated.notes()
        if thin := self._with_few_clusters(groups):
            labels = listing(("/".join(map(spelled, label)) for label in thin), 8)
            which = f" for {'/'.join(names)} {labels}" if names else ""
            brief = f"Few treated clusters{which}: the standard errors are too small."
            text = (
                f"Do not rely on the standard errors of the effect on the treated{which}. Few treated units or "
                "clusters stand behind it for its number of cohorts, and robust or clustered standard errors then "
                "miss much of their noise."
            )
            notes.append(Caution(text, brief))
        return notes

    def att(
        self,
        by: By = None,
        *,
        scale: str | None = None,
        outcome: Any = None,
        contrast: Contrast = None,
        exponentiate: bool = False,
        uniform: bool = False,
        vcov: Vcov | None = None,
        level: float = 0.95,
        **settings: Any,
    ) -> pd.DataFrame:
        """The bias-corrected average effect on the treated of the formula's `did` term, in `tidy`'s columns.

        Every treated row counts alike, or by its weight. In a dynamic model, earlier outcomes stay as observed.

        Args:
            by: "event" (the time since treatment), "cohort", "period", a column, or a list of these. With
                control="never", "event" also gives the times before the treatment.
            scale: "response", the default, is the effect on the outcome's mean, and "index" that on the linear index:
                on the log odds in a logit, and on the log of the mean for counts.
            outcome: as in `margins`.
            contrast: differences between the groups, as in `margins`.
            exponentiate: give the effect on the index as an odds or rate ratio.
            uniform: widen the intervals so that they cover all the table's rows at once.
            vcov: another covariance than the fit's.
            level: of the intervals.
            settings: `posterior`, `population` and `bias_rows`, as in `ape`, for scale="response".
        """
        check_flag("uniform", uniform)
        chosen = AverageSettings.of(settings, "scale", "outcome", "exponentiate", "uniform")
        fit = self._under(vcov)
        found = fit._att(by, scale, outcome, contrast, exponentiate, level, chosen)
        warn_of(found.table)
        return stamped(with_uniform_band(found, level) if uniform else found.table, fit)

    @in_float64
    def _att(
        self,
        by: By = None,
        scale: str | None = None,
        outcome: Any = None,
        contrast: Contrast = None,
        exponentiate: bool = False,
        level: float = 0.95,
        settings: AverageSettings = AverageSettings(),  # noqa: B008
    ) -> Answer:
        check_flag("exponentiate", exponentiate)
        scale = ("index" if exponentiate else "response") if scale is None else scale
        check_choice("scale", scale, ("response", "index"))
        names: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise TwowayError(f"`by` takes 'event', 'cohort', 'period', a column, or a list of them, not {by!r:.60}.")
        if contrast is not None and not names:
            raise TwowayError("`contrast` needs groups to compare: give `by`, such as by='cohort'.")
        groups = self._treated.groups(names)
        cautions = self._cautions(groups, names)
        if not names:
            groups, names = {(_OVERALL,): groups[()]}, ["term"]
        if isinstance(contrast, str):
            contrast = {names[-1]: contrast}
        if scale == "index":
            if outcome is not None or settings != AverageSettings():
                raise TwowayError(
                    "On the index's scale the effect is a mean of coefficients: leave `outcome`, `posterior`, "
                    "`population` and `bias_rows` out."
                )
            found = self._on_index(groups, names, contrast, exponentiate, level)
        elif exponentiate:
            raise TwowayError("Leave `scale` out with `exponentiate`: ratios come from the effect on the index.")
        else:
            question = self._treated.on_outcome(groups, names, self._response(outcome))
            found = answer(self._result, self._covariance, question, settings, level, None, contrast)
        found.table.attrs["warnings"] = cautions
        return found

    def _response(self, outcome: Any) -> Response:
        response = Response.of(self._result.problem, outcome, "Effects on the outcome")
        if response.is_the_index(self._result.problem):
            raise TwowayError(f"The {response.mean} outcome is the index: write scale='index' in place of `outcome`.")
        return response

    def _on_index(self, groups: Groups, names: list[str], contrast: Contrast, ratios: bool, level: float) -> Answer:
        """Means of coefficients, which every method has corrected already."""
        result, weights = self._result, self._treated.on_index(groups)
        labels, matrix = list(weights), np.array(list(weights.values()))
        names = names + ["outcome"] * result.problem.model.outcome.vector_index
        compared = None if contrast is None else differences(labels, names, contrast, None)
        averages = Averages(matrix @ result.coef, result.influence().combined(matrix))
        table, covariance = tabulated(averages, labels, names, self._covariance, level, compared)
        table = exponentiated(table) if ratios else table
        title = f"{TITLE} ({'ratio' if ratios else 'index'})"
        table.attrs["quantity"] = (
            title if compared is None else f"{'Ratio of' if ratios else 'Difference in'} {title.lower()}"
        )
        if compared is None:
            counts = {label: int(result.problem.devices.total(rows.sum())) for label, rows in groups.items()}
            sizes = (counts[label[: len(next(iter(groups)))]] for label in labels)
            table.attrs["rows_averaged"] = dict(zip(table.index, sizes, strict=True))
        return Answer(table, covariance)

    @in_float64
    def _pretrend_test(self, before: Any = None, cells: bool = False) -> pd.Series:
        term = self._treated.adoption.term
        if term.control != "never":
            raise TwowayError(
                f"For pre-trends, fit with did({term.first}, control='never'). In {term.text} the periods before the "
                "treatment are controls, and have no coefficients."
            )
        if not (before is None or isinstance(before, Real)):
            raise TwowayError(f"`before` must be a time since treatment, such as -2, not {before!r}.")
        names = [EVENT, *["cohort"] * cells]
        groups = self._treated.groups(names, before=True)
        if not (groups := {label: rows for label, rows in groups.items() if before is None or label[0] < before}):
            raise TwowayError(f"No time before {before} has an estimate: see att(by='event').")
        # A time that one or two units stand behind would have almost no standard error, and decide the test alone.
        if thin := self._with_few_clusters(groups):
            groups = {label: rows for label, rows in groups.items() if label not in thin}
        if not groups:
            raise TwowayError(
                f"The cohorts have too few units or clusters for a test with these standard errors ({self.vcov_type}). "
                + ("Leave `cells` out." if cells else "Merge small cohorts, or judge by plot('event').")
            )
        table, covariance = self._on_index(groups, names, None, False, 0.5)
        standardised = table["Estimate"].to_numpy() @ standardiser_of(covariance, self.vcov_type)
        periods = ", ".join(dict.fromkeys(str(label[0]) for label in groups))
        left_out = {"too few clusters": ", ".join("/".join(map(spelled, label)) for label in thin)} if thin else {}
        test = chi_squared_test("Pre-trend test", standardised, self.vcov_type, {"periods": periods} | left_out)
        # Hotelling's law: against the chi-squared, six times and forty clusters would reject 12% of true nulls at 5%.
        if (n_clusters := min(getattr(self._covariance, "counts", ()), default=0)) > (df := test["df"]):
            test["F"] = test["statistic"] * (n_clusters - df) / (df * (n_clusters - 1))
            test["denominator df"] = n_clusters - df
            test["p-value"] = float(scipy.special.fdtrc(df, n_clusters - df, test["F"]))
        return test
