"""The fixed effects: the periods' along time, and a histogram of every other set."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from twoway_jax.errors import counted, listing
from twoway_jax.reporting.labels import one_line
from twoway_jax.reporting.plots.canvas import PLAIN, add_legend, label_periods, panels, period_places, side_by_side

Parts = dict[Any, pd.DataFrame]  # by category; a scalar index has one part

_WIDTH = 5.5
_DASHES = ("-", "--", ":", "-.")  # so that outlines that coincide all show
_NOUNS = {"unit": "unit", "period": "period"}


def effects(
    table: pd.DataFrame, sets: dict[str, str], calendar: Mapping[Any, int], base: object, figure: Figure | None
) -> Figure:
    """`table` is by (side or set's name, level), and for a multinomial by category too, each against the `base`."""
    figure, all_axes = panels(figure, len(sets), _WIDTH, 4)
    for axes, (side, name) in zip(all_axes, sets.items(), strict=True):
        of_set, noun = table.xs(side if side in _NOUNS else name), _NOUNS.get(side, "level")
        has_categories = of_set.index.nlevels > 1
        parts = dict(list(of_set.groupby(level=1, sort=False))) if has_categories else {"": of_set}
        finite = {category: part.where(np.isfinite(part["Estimate"]), axis=0) for category, part in parts.items()}
        marks = _paths(axes, finite, calendar) if side == "period" else _histograms(axes, finite, noun)
        title = f"Fixed effects of {one_line(name)}"
        if has_categories:
            # Each category has limits of its own, so one count for the panel would count a unit several times.
            names = [_entry(category, part["Estimate"], noun) for category, part in parts.items()]
            place = {"loc": "upper left", "bbox_to_anchor": (0, -0.2), "alignment": "left", "fontsize": "small"}
            add_legend(axes, marks, names, title=f"Category, against {one_line(base)}", **place)
        elif left_out := _not_finite(of_set["Estimate"]):
            title += f"\nnot shown: {left_out}"
        axes.set_title(title, fontsize="medium", **PLAIN)
    return figure


def _not_finite(estimates: pd.Series) -> str:
    counts = {"at −∞": np.isneginf(estimates), "at +∞": np.isposinf(estimates), "not estimated": estimates.isna()}
    return listing(f"{mask.sum():,} {name}" for name, mask in counts.items() if mask.any())


def _entry(category: object, estimates: pd.Series, noun: str) -> str:
    shown, left_out = f"{category}: {counted(int(np.isfinite(estimates).sum()), noun)}", _not_finite(estimates)
    return f"{shown}; not shown: {left_out}" if left_out else shown


def _histograms(axes: Axes, parts: Parts, noun: str) -> list[Any]:
    values = [part["Estimate"].dropna().to_numpy() for part in parts.values()]
    edges = np.histogram_bin_edges(np.concatenate(values), int(np.clip(np.sqrt(max(map(len, values))), 10, 60)))
    axes.set(xlabel="Fixed effect", ylabel=f"{noun.capitalize()}s")
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    # Filled histograms that overlap blend into colours that the legend lacks.
    style: dict[str, Any] = {"fill": True, "alpha": 0.85} if len(parts) == 1 else {"linewidth": 1.5}
    return [
        axes.stairs(np.histogram(of_set, edges)[0], edges, color=f"C{order}", linestyle=_DASHES[order % 4], **style)
        for order, of_set in enumerate(values)
    ]


def _paths(axes: Axes, parts: Parts, calendar: Mapping[Any, int]) -> list[Any]:
    periods, lines = list(next(iter(parts.values())).index.get_level_values(0)), []
    places = period_places(periods, calendar)
    for order, part in enumerate(parts.values()):
        shifted, colour = side_by_side(places, order, len(parts)), f"C{order}"
        lines += axes.plot(shifted, part["Estimate"].to_numpy(), "o-", color=colour, markersize=4, linewidth=0.8)
        axes.vlines(shifted, part["2.5%"], part["97.5%"], color=colour, alpha=0.6)
    label_periods(axes, periods, places, _WIDTH)
    has_intervals = any((part["Std. Error"] > 0).any() for part in parts.values())  # a quasi-likelihood gives none
    axes.set_ylabel("Fixed effect, with its 95% interval" if has_intervals else "Fixed effect", **PLAIN)
    return lines
