"""Estimates with their intervals: down a list of terms, or along the periods of an event study."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from twoway_jax.reporting.labels import Label, Labels, checked_labels, term_label
from twoway_jax.reporting.plots.canvas import (
    GUIDE,
    PLAIN,
    Terms,
    add_legend,
    chosen_terms,
    label_periods,
    panels,
    side_by_side,
    text_settings,
)

Series = dict[str, pd.DataFrame]  # the estimator's name -> a table in `tidy`'s columns; the first is the main one

_STYLES = (("C0", "o"), ("0.5", "s"))
_EVENT_WIDTH = 6.0


def intervals(
    tables: Series, title: str, terms: Terms, labels: Labels | None, level: float, figure: Figure | None
) -> Figure:
    """A point and an interval for each term of the first table, with a second one's in grey just below."""
    table = next(iter(tables.values()))
    labels = checked_labels(labels, table.index.get_level_values(0))
    table, (lower, upper) = table.loc[chosen_terms(terms, table.index)], table.columns[-2:]
    figure, (axes,) = panels(figure, 1, 7, 1.5 + 0.42 * len(table))
    rows = np.arange(len(table))
    axes.axvline(0, **GUIDE)
    for place, ((name, own), (colour, marker)) in enumerate(zip(tables.items(), _STYLES, strict=False)):
        values, heights = own.reindex(table.index), rows + 0.28 * (place - (len(tables) - 1) / 2)
        axes.hlines(heights, values[lower], values[upper], color=colour)
        axes.plot(values["Estimate"].to_numpy(), heights, marker, color=colour, markersize=5, label=name)
    texts = [text_settings(term_label(key, labels)) for key in table.index]
    axes.set_yticks(rows, [text["text"] for text in texts], **PLAIN)
    for tick, text in zip(axes.get_yticklabels(), texts, strict=True):
        tick.set(**text)
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.set_xlabel(f"{title}, with its {100 * level:g}% interval", **PLAIN)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure


class Path(NamedTuple):
    """One panel of an event study."""

    title: Label
    axis: Label  # the name of what counts the periods
    periods: Sequence[Any]
    places: np.ndarray  # where each period stands
    is_reference: np.ndarray
    tables: Series  # each with a line for each period: NaN where there is no estimate


def event_study(paths: Sequence[Path], title: str, level: float, figure: Figure | None) -> Figure:
    """The reference periods are hollow points at zero."""
    figure, all_axes = panels(figure, len(paths), _EVENT_WIDTH, 4)
    for axes, path in zip(all_axes, paths, strict=True):
        axes.axhline(0, **GUIDE)
        marks = []
        for order, (table, (colour, marker)) in enumerate(zip(path.tables.values(), _STYLES, strict=False)):
            places, (lower, upper) = side_by_side(path.places, order, len(path.tables)), table.columns[-2:]
            axes.vlines(places, table[lower], table[upper], color=colour)
            marks += axes.plot(places, table["Estimate"].to_numpy(), marker, color=colour, markersize=5)
        references = path.places[path.is_reference]
        marks += axes.plot(references, np.zeros(len(references)), "o", color="C0", markerfacecolor="white")
        for place in references:
            axes.axvline(place, linestyle="--", **GUIDE)
        label_periods(axes, path.periods, path.places, _EVENT_WIDTH)
        axes.xaxis.label.set(**text_settings(path.axis))
        axes.title.set(fontsize="medium", **text_settings(path.title))
        axes.set_ylabel(f"{title},\nwith its {100 * level:g}% interval", **PLAIN)
    names = [*paths[0].tables, *["reference"] * any(path.is_reference.any() for path in paths)]
    add_legend(figure, marks[: len(names)], names, loc="outside lower center", ncols=3)
    return figure
