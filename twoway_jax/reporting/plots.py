"""Figures of tables and draws. This module is imported on first use, and Matplotlib with it."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twoway_jax.errors import TwowayError, check_choice, listing
from twoway_jax.reporting.formats import one_line, term_label

Terms = str | Sequence[str] | None

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # labels come from the data, and are never markup
_MOST_INCHES = 200
_MOST_LAGS = 40
_MOST_TICKS = 8


class NotebookFigure(Figure):
    """A figure that pyplot does not know: no backend is chosen, and a notebook shows it once, as a cell's value."""

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _canvas(figure: Figure | None, width: float, height: float) -> Figure:
    if figure is not None and (not isinstance(figure, Figure) or figure.axes):
        raise TwowayError("`figure` must be an empty Matplotlib figure, such as plt.figure().")
    return figure or NotebookFigure(figsize=(width, min(height, _MOST_INCHES)), layout="constrained")


def _chosen(terms: Terms, known: pd.Index) -> list[str]:
    choices = list(known.get_level_values(0).unique())
    chosen = choices if terms is None else [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
    for term in chosen:
        check_choice("term", term, choices)
    if not chosen:
        raise TwowayError("There is no term to plot.")
    return chosen


def intervals(tables: dict[str, pd.DataFrame], title: str, terms: Terms, level: float, figure: Figure | None) -> Figure:
    """A point and an interval for each term of the first table, with a second one's in grey just below."""
    table = next(iter(tables.values()))
    table, (lower, upper) = table.loc[_chosen(terms, table.index)], table.columns[-2:]
    styles = zip(tables.items(), ("C0", "0.5"), "os", strict=False)
    series = [(name, values.reindex(table.index), colour, marker) for (name, values), colour, marker in styles]
    figure = _canvas(figure, 7, 1.5 + 0.42 * len(table))
    axes, rows = figure.subplots(), np.arange(len(table))
    axes.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    for place, (name, values, colour, marker) in enumerate(series):
        heights = rows + 0.28 * (place - (len(series) - 1) / 2)
        axes.hlines(heights, values[lower], values[upper], color=colour)
        axes.plot(values["Estimate"].to_numpy(), heights, marker, color=colour, markersize=5, label=name)
    axes.set_yticks(rows, [one_line(term_label(key)) for key in table.index], **_PLAIN)
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.set_xlabel(f"{title}, with its {100 * level:g}% interval", **_PLAIN)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure


def effects(effects: pd.DataFrame, columns: dict[str, str], figure: Figure | None) -> Figure:
    """A histogram of the units' effects, and the periods' effects in order. Titles count those that are not finite."""
    figure = _canvas(figure, 5.5 * len(columns), 4)
    for axes, (side, column) in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns.items(), strict=True):
        table = effects.xs(side)
        left_out = _not_finite(table["Estimate"])
        table = table.where(np.isfinite(table["Estimate"]), axis=0)
        parts = dict(list(table.groupby(level=1, sort=False))) if table.index.nlevels > 1 else {"": table}
        marks = _histograms(axes, parts) if side == "unit" else _paths(axes, parts)
        axes.set_title(f"{side.capitalize()} effects ({one_line(column)}){left_out}", fontsize="medium", **_PLAIN)
        axes.spines[["top", "right"]].set_visible(False)
        if table.index.nlevels > 1:
            for text in axes.legend(marks, map(one_line, parts), frameon=False).get_texts():
                text.set(**_PLAIN)
    return figure


def _not_finite(estimates: pd.Series) -> str:
    counts = {"at −∞": np.isneginf(estimates), "at +∞": np.isposinf(estimates), "not estimated": estimates.isna()}
    found = [f"{mask.sum():,} {name}" for name, mask in counts.items() if mask.any()]
    return f"\nnot shown: {listing(found)}" if found else ""


def _histograms(axes: Axes, parts: dict[Any, pd.DataFrame]) -> list[Any]:
    values = [part["Estimate"].dropna().to_numpy() for part in parts.values()]
    edges = np.histogram_bin_edges(np.concatenate(values), int(np.clip(np.sqrt(len(values[0])), 10, 60)))
    axes.set(xlabel="Effect", ylabel="Units")
    alpha = 0.85 if len(parts) == 1 else 0.5
    return [axes.stairs(np.histogram(own, edges)[0], edges, fill=True, alpha=alpha) for own in values]


def _paths(axes: Axes, parts: dict[Any, pd.DataFrame]) -> list[Any]:
    periods, lines = next(iter(parts.values())).index.get_level_values(0), []
    places = np.arange(len(periods))
    for order, part in enumerate(parts.values()):
        shifted = places + 0.4 * (order - (len(parts) - 1) / 2) / len(parts)
        lines += axes.plot(shifted, part["Estimate"].to_numpy(), "o-", markersize=4, linewidth=0.8)
        axes.vlines(shifted, part["2.5%"], part["97.5%"], color=lines[-1].get_color(), alpha=0.6)
    ticks = places[:: -(-len(places) // _MOST_TICKS)]
    labels = [one_line(period).removesuffix(" 00:00:00") for period in periods[ticks]]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if max(map(len, labels)) > 5 else {}
    axes.set_xticks(ticks, labels, **slant, **_PLAIN)
    axes.set_ylabel("Effect, with its 95% interval", **_PLAIN)
    return lines


def autocorrelation(chains: np.ndarray, n_lags: int) -> np.ndarray:
    """At lags 0 to n_lags, of draws (chains, draws) about their common mean, so that chains that disagree show."""
    centred = chains - chains.mean()
    sums = np.array([np.sum(centred[:, lag:] * centred[:, : centred.shape[1] - lag]) for lag in range(n_lags + 1)])
    return sums / sums[0] if sums[0] else np.ones(n_lags + 1)


def trace(draws: np.ndarray, estimates: pd.Series, converged: bool, terms: Terms, figure: Figure | None) -> Figure:
    chosen = _chosen(terms, estimates.index)
    figure = _canvas(figure, 11, 0.7 + 1.7 * len(chosen))
    grid = figure.subplots(len(chosen), 3, squeeze=False, width_ratios=(2, 1, 1))
    n_lags = min(_MOST_LAGS, draws.shape[1] // 2)
    for term, (paths, histogram, correlations) in zip(chosen, grid, strict=True):
        chains = draws[..., estimates.index.get_loc(term)]
        paths.plot(chains.T, linewidth=0.5, alpha=0.8)
        paths.set_title(one_line(term), loc="left", fontsize="medium", **_PLAIN)
        histogram.stairs(*np.histogram(chains, 30), fill=True, color="0.65")
        histogram.axvline(estimates[term], color="black", linewidth=1)
        histogram.set_yticks([])
        correlations.vlines(np.arange(n_lags + 1), 0, autocorrelation(chains, n_lags))
        correlations.axhline(0, color="0.75", linewidth=0.8)
    for axes, label in zip(grid[-1], ("Draw", "Draws, and the estimate", "Autocorrelation by lag"), strict=True):
        axes.set_xlabel(label)
    if not converged:
        figure.suptitle("The chains have not converged", color="C3")
    return figure
