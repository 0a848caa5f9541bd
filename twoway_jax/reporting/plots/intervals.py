"""Estimates with their intervals: down a list of terms, along an event study's periods, or along a variable."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from twoway_jax.errors import TwowayError
from twoway_jax.reporting.formats import has_ratios
from twoway_jax.reporting.labels import Label, Labels, row_labels, term_label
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
_PROFILE_WIDTH = 5.6
_FEWEST_POINTS_OF_A_CURVE = 5
_MOST_LINES = 10  # as many as there are colours
_MOST_PANELS = 24


def _label_ratios(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis, where a ratio and its inverse lie equally far from 1."""
    lowest, highest = axis.get_view_interval()
    is_wide = highest > 6 * lowest
    multiples = (1.0,) if highest > 300 * lowest else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=multiples) if is_wide else MaxNLocator(7, steps=[1, 2, 5, 10]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def intervals(
    tables: Series, title: str, terms: Terms, labels: Labels | None, level: float, figure: Figure | None
) -> Figure:
    """A point and an interval for each term of the first table, with a second one's in grey just below."""
    table = next(iter(tables.values()))
    if is_ratio := has_ratios(table):
        table = table[table.index.isin(table.attrs["exponentiated"])]
    table, (lower, upper) = table.loc[chosen_terms(terms, table.index)], table.columns[-2:]
    figure, (axes,) = panels(figure, 1, 7, 1.5 + 0.42 * len(table))
    rows = np.arange(len(table))
    axes.axvline(float(is_ratio), **GUIDE)
    for place, ((name, series), (colour, marker)) in enumerate(zip(tables.items(), _STYLES, strict=False)):
        values, heights = series.reindex(table.index), rows + 0.28 * (place - (len(tables) - 1) / 2)
        axes.hlines(heights, values[lower], values[upper], color=colour)
        axes.plot(values["Estimate"].to_numpy(), heights, marker, color=colour, markersize=5, label=name)
    texts = [text_settings(label) for label in row_labels(table.index, labels or {})]
    axes.set_yticks(rows, [text["text"] for text in texts], **PLAIN)
    for tick, text in zip(axes.get_yticklabels(), texts, strict=True):
        tick.set(**text)
    axes.set_ylim(len(table) - 0.5, -0.5)
    if is_ratio:
        axes.set_xscale("log")
        _label_ratios(axes.xaxis)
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
    band: pd.DataFrame | None = None  # the ends of intervals that cover the whole path at once
    doubtful: Sequence[Any] = ()  # the periods whose intervals are too narrow


def event_study(paths: Sequence[Path], title: str, level: float, figure: Figure | None) -> Figure:
    """The reference periods are hollow points at no effect. A uniform band is a pale bar behind each interval."""
    figure, all_axes = panels(figure, len(paths), _EVENT_WIDTH, 4)
    crosses: list[Any] = []
    for axes, path in zip(all_axes, paths, strict=True):
        no_effect = float(is_ratio := has_ratios(next(iter(path.tables.values()))))
        axes.axhline(no_effect, **GUIDE)
        marks, bars = [], []
        if path.band is not None:
            width = min(9.0, 40 * _EVENT_WIDTH / len(path.places) / len(path.tables))
            places = side_by_side(path.places, 0, len(path.tables))
            bars.append(axes.vlines(places, *path.band.to_numpy().T, color="C0", alpha=0.22, linewidth=width))
        for order, (table, (colour, marker)) in enumerate(zip(path.tables.values(), _STYLES, strict=False)):
            places, (lower, upper) = side_by_side(path.places, order, len(path.tables)), table.columns[-2:]
            axes.vlines(places, table[lower], table[upper], color=colour)
            marks += axes.plot(places, table["Estimate"].to_numpy(), marker, color=colour, markersize=5)
        if path.doubtful:
            at = [path.periods.index(period) for period in path.doubtful]
            places, main = side_by_side(path.places, 0, len(path.tables))[at], next(iter(path.tables.values()))
            crosses = axes.plot(places, main["Estimate"].to_numpy()[at], "x", color="C3", markersize=9)
        references = path.places[path.is_reference]
        marks += axes.plot(references, np.full(len(references), no_effect), "o", color="C0", markerfacecolor="white")
        for place in references:
            axes.axvline(place, linestyle="--", **GUIDE)
        if is_ratio:
            axes.set_yscale("log")
            _label_ratios(axes.yaxis)
        label_periods(axes, path.periods, path.places, _EVENT_WIDTH)
        axes.xaxis.label.set(**text_settings(path.axis))
        axes.title.set(fontsize="medium", **text_settings(path.title))
        axes.set_ylabel(f"{title},\nwith its {100 * level:g}% interval", **PLAIN)
    names = [*paths[0].tables, *["reference"] * any(path.is_reference.any() for path in paths)]
    band = [f"{100 * level:g}% uniform band"] * len(bars) + ["few treated clusters: interval too narrow"] * len(crosses)
    n_columns = 2 if len(names + band) > 3 else 3
    add_legend(figure, marks[: len(names)] + bars + crosses, names + band, loc="outside lower center", ncols=n_columns)
    return figure


def _parts(table: pd.DataFrame, names: list[str], labels: Labels) -> Iterator[tuple[str, pd.DataFrame]]:
    """The table's rows for each combination of these levels of its index, with a caption."""
    if not names:
        yield "", table
        return
    for keys, rows in table.groupby([table.index.get_level_values(name) for name in names], sort=False, observed=True):
        words = (
            str(term_label(key, labels)) if name == "term" else f"{term_label(name, labels)} = {_shown(key)}"
            for name, key in zip(names, keys, strict=True)
        )
        yield ", ".join(words), rows


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) and not value.is_integer() else str(value).removesuffix(".0")


def _draw(axes: Axes, rows: pd.DataFrame, places: np.ndarray, colour: str, is_curve: bool) -> Any:
    order = np.argsort(places)
    estimate, lower, upper = (rows[name].to_numpy()[order] for name in ("Estimate", *rows.columns[-2:]))
    if is_curve:
        axes.fill_between(places[order], lower, upper, color=colour, alpha=0.18, linewidth=0)
        return axes.plot(places[order], estimate, color=colour)[0]
    axes.vlines(places[order], lower, upper, color=colour)
    return axes.plot(places[order], estimate, "o", color=colour, markersize=5)[0]


def profile(
    table: pd.DataFrame,
    along: str,
    in_panels: Sequence[str],
    title: str,
    labels: Labels,
    marks_zero: bool,
    figure: Figure | None,
) -> Figure:
    """Draw a table of averages along one level of its index: a curve with a band, or a few points with intervals.

    Each value of the levels `in_panels` gets a panel, and each value of the remaining ones a colour.
    """
    values = list(table.index.get_level_values(along).unique())
    are_numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    is_curve = are_numbers and len(values) >= _FEWEST_POINTS_OF_A_CURVE
    place_of = pd.Series(np.array(values, float) if are_numbers else np.arange(len(values), dtype=float), values)
    in_lines = [str(name) for name in table.index.names if name != along and name not in in_panels]
    captions = [caption for caption, _ in _parts(table, in_lines, labels)]
    by_panel = list(_parts(table, list(in_panels), labels))
    if len(captions) > _MOST_LINES or len(by_panel) > _MOST_PANELS:
        raise TwowayError(
            f"The plot would have {len(captions)} lines in each of {len(by_panel)} panels, and can show {_MOST_LINES} "
            f"in {_MOST_PANELS}. Put the variable with many values first in `at`, and give the others fewer."
        )
    figure, all_axes = panels(
        figure, len(by_panel), _PROFILE_WIDTH if len(by_panel) < 3 else 4.2, 4 if len(by_panel) < 3 else 3.2
    )
    marks = {}
    for axes, (heading, in_panel) in zip(all_axes, by_panel, strict=True):
        for caption, rows in _parts(in_panel, in_lines, labels):
            order, places = captions.index(caption), place_of.loc[list(rows.index.get_level_values(along))].to_numpy()
            if not is_curve:
                places = places + (side_by_side(place_of.to_numpy(), order, len(captions)) - place_of.to_numpy())[0]
            marks[caption] = _draw(axes, rows, places, f"C{order}", is_curve)
        if marks_zero:
            axes.axhline(0, **GUIDE)
        if not is_curve:
            ticks = [_shown(value) for value in values] if are_numbers else values
            label_periods(axes, ticks, place_of.to_numpy(), _PROFILE_WIDTH)
            axes.margins(x=0.2)
        axes.xaxis.label.set(**text_settings(term_label(along, labels)))
        axes.title.set(fontsize="medium", **text_settings(heading))
    if len(by_panel) < 3:
        all_axes[0].set_ylabel(title, **PLAIN)
    else:  # small panels are shorter than the title
        figure.supylabel(title, fontsize="medium", multialignment="center", **PLAIN)
    if in_lines:
        add_legend(figure, list(marks.values()), list(marks), loc="outside lower center", ncols=min(len(marks), 3))
    return figure
