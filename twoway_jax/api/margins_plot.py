"""The plot of average predictions, or of partial effects, along one variable."""

from typing import Any

from matplotlib.figure import Figure

from twoway_jax.api.answers import Answers
from twoway_jax.averages.groups import By
from twoway_jax.averages.partial_effects import Variables
from twoway_jax.errors import TwowayError
from twoway_jax.inference.contrasts import Contrast
from twoway_jax.preparation.options import Vcov
from twoway_jax.reporting.labels import Labels
from twoway_jax.reporting.plots.profiles import profile
from twoway_jax.sample.set_values import At


def margins_plot(
    fit: Answers,
    figure: Figure | None,
    at: At = None,
    by: By = None,
    contrast: Contrast = None,
    outcome: Any = None,
    variables: Variables = None,
    change: Any = None,
    scale: str = "response",
    population: bool = False,
    vcov: Vcov | None = None,
    level: float = 0.95,
    labels: Labels | None = None,
) -> Figure:
    """Draw `margins` along the first variable in `at`, or else in `by`. With `variables`, draw their `ape`."""
    if not at and by is None:
        raise TwowayError(
            "Say what the plot runs along: at='age' for its range, at={'age': [30, 40, 50]}, or by='year'."
        )
    options = {"outcome": outcome, "by": by, "contrast": contrast, "population": population, "vcov": vcov}
    if variables is not None:
        table = fit.ape(variables, at=at, change=change, scale=scale, level=level, **options)
    elif change is not None or scale != "response":
        raise TwowayError("`change` and `scale` are for partial effects: name their variable, as in variables='x'.")
    else:
        table = fit.margins(at, level=level, **options)
    names = [str(name) for name in table.index.names]
    in_panels = [name for name in names if name in ("term", "outcome")]
    along = next(name for name in names if name not in in_panels)
    title = f"{table.attrs['quantity']},\nwith its {100 * level:g}% interval"
    marks_zero = variables is not None or contrast is not None
    return profile(table, along, in_panels, title, labels or {}, marks_zero, figure)
