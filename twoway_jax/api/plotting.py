"""Which of a fit's tables each kind of plot shows."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from twoway_jax.api.estimates import Estimates
from twoway_jax.errors import TwowayError, check_choice
from twoway_jax.reporting import plots
from twoway_jax.reporting.plots import Terms


def _beside_uncorrected(fit: Estimates, table_of: Callable[[Estimates], pd.DataFrame]) -> dict[str, pd.DataFrame]:
    tables = {fit._description.estimator_name: table_of(fit)}
    return tables | {"uncorrected": table_of(fit.uncorrected)} if fit._description.is_corrected else tables


def _coef(fit: Estimates, figure: Figure | None, terms: Terms = None, level: float = 0.95) -> Figure:
    return plots.intervals(_beside_uncorrected(fit, lambda one: one.tidy(level)), "Coefficient", terms, level, figure)


def _ape(fit: Estimates, figure: Figure | None, terms: Terms = None, level: float = 0.95) -> Figure:
    tables = _beside_uncorrected(fit, lambda one: one._default_ape if level == 0.95 else one.ape(level=level))
    return plots.intervals(tables, "Average partial effect", terms, level, figure)


def _effects(fit: Estimates, figure: Figure | None) -> Figure:
    return plots.effects(fit.fixef(), fit._description.effects, figure)


def _trace(fit: Estimates, figure: Figure | None, terms: Terms = None) -> Figure:
    if (draws := fit._fitted.estimate.draws) is None:
        raise TwowayError(f"A trace shows draws, and method={fit.method!r} makes none: use method='posterior'.")
    return plots.trace(draws.common, fit.coef(), fit.converged, terms, figure)


_KINDS: dict[str, Callable[..., Figure]] = {"coef": _coef, "ape": _ape, "effects": _effects, "trace": _trace}


def plot(fit: Estimates, kind: str = "coef", figure: Figure | None = None, **options: Any) -> Figure:
    """Draw one kind of plot, on a new figure or on an empty one of the caller's."""
    check_choice("kind of plot", kind, _KINDS)
    for name in options:
        check_choice(f"option of the {kind!r} plot", name, list(signature(_KINDS[kind]).parameters)[1:])
    return _KINDS[kind](fit, figure, **options)
