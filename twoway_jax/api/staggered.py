"""The effect on the treated, for a fit with a `did` term."""

from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.estimates import Estimates, kept, under
from twoway_jax.api.notes import stamped, treated
from twoway_jax.averages.question import AverageSettings, By
from twoway_jax.averages.responses import Response
from twoway_jax.averages.treated import TITLE, Groups
from twoway_jax.errors import TwowayError, check_choice, check_flag, warn
from twoway_jax.estimators.method import Averages
from twoway_jax.inference.contrasts import Contrast, differences
from twoway_jax.inference.tidy import Answer, answer, exponentiated, tabulated, with_uniform_band
from twoway_jax.preparation.options import Vcov

_OVERALL = "ATT"


def warn_of(table: pd.DataFrame) -> None:
    """Give the warnings that a table of effects on the treated carries."""
    for note in table.attrs["warnings"]:
        warn(note)


def _response(fit: Estimates, outcome: Any) -> Response:
    response = Response.of(fit._result.problem, outcome, "att(scale='response')")
    if response.is_the_index(fit._result.problem):
        raise TwowayError(f"The {response.mean} outcome is the index.", "Write scale='index' in place of `outcome`.")
    return response


def on_index(
    fit: Estimates, groups: Groups, names: list[str], contrast: Contrast, ratios: bool, level: float
) -> Answer:
    """Means of coefficients, which every method has corrected already."""
    result, weights = fit._result, treated(fit).on_index(groups)
    labels, matrix = list(weights), np.array(list(weights.values()))
    names = names + ["outcome"] * result.problem.model.outcome.vector_index
    compared = None if contrast is None else differences(labels, names, contrast, None)
    averages = Averages(matrix @ result.coef, result.influence().combined(matrix))
    table, covariance = tabulated(averages, labels, names, fit._covariance, level, compared)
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


@kept
def effect_on_treated(
    fit: Estimates,
    by: By = None,
    scale: str | None = None,
    outcome: Any = None,
    contrast: Contrast = None,
    exponentiate: bool = False,
    level: float = 0.95,
    settings: AverageSettings = AverageSettings(),  # noqa: B008
    vcov: Vcov | None = None,
) -> Answer:
    """The table behind `att`, with its covariance. It is kept, so a caller must not change it."""
    fit = under(fit, vcov)
    check_flag("exponentiate", exponentiate)
    scale = ("index" if exponentiate else "response") if scale is None else scale
    check_choice("scale", scale, ("response", "index"))
    names: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise TwowayError(f"`by` takes 'event', 'cohort', 'period', a column, or a list of them, not {by!r:.60}.")
    if contrast is not None and not names:
        raise TwowayError("`contrast` needs groups to compare: give `by`, such as by='cohort'.")
    groups = treated(fit).groups(names)
    cautions = treated(fit).cautions(fit._covariance, names)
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
        found = on_index(fit, groups, names, contrast, exponentiate, level)
    elif exponentiate:
        raise TwowayError("Leave `scale` out with `exponentiate`: ratios come from the effect on the index.")
    else:
        question = treated(fit).on_outcome(groups, names, _response(fit, outcome))
        found = answer(fit._result, fit._covariance, question, settings, level, None, contrast)
    found.table.attrs["warnings"] = cautions
    return found


def att(
    fit: Estimates,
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
    found = effect_on_treated(fit, by, scale, outcome, contrast, exponentiate, level, chosen, vcov)
    warn_of(found.table)
    return stamped(with_uniform_band(found, level) if uniform else found.table, fit, vcov)
