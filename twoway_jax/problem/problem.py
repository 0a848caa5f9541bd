"""A sample laid out, pruned and bound to a family, with the labels that results need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from twoway_jax.core.binding import link_of
from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.core.model import Model
from twoway_jax.core.panel import Panel, Params, Status, alone_in, infinite_in
from twoway_jax.core.pruning import prune
from twoway_jax.problem.placement import Placement, lay_out, with_crossings
from twoway_jax.problem.slope_bases import SlopeBasis, slope_bases
from twoway_jax.runtime.devices import Devices
from twoway_jax.sample.sample import Sample

ABSORBED = "absorbed by the effects"
EMPTY = "no rows in this cell"
SPANNED = "spanned by earlier terms and the effects"
SEPARATES = "identified only by perfectly predicted rows"


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and its data, ready to be estimated: what every method starts from."""

    sample: Sample
    model: Model
    placement: Placement
    panel: Panel  # every complete row, with those that carry no information masked
    start: Params
    terms: np.ndarray  # the sample's design columns that are in the panel
    centre: np.ndarray  # what was subtracted from each; the effects absorb it
    dropped_terms: Mapping[str, str]  # name -> reason
    n_unit_columns: int  # the units, with any further copies of them
    bases: dict[str, SlopeBasis]  # of the sides that have slopes

    @classmethod
    def of(
        cls, sample: Sample, model: Model, dropped_terms: Mapping[str, str], as_copies: bool, devices: Devices
    ) -> "Problem":
        """Lay the sample out without the dropped terms, and prune it."""
        empty = np.flatnonzero(devices.total(~sample.design.empty_cells(sample.x)) == 0)
        dropped_terms = {**{sample.terms[column]: EMPTY for column in empty}, **dropped_terms}
        terms = np.array([column for column, name in enumerate(sample.terms) if name not in dropped_terms], int)
        weights = sample.weights.values
        sums, count = (
            (sample.x @ weights, weights.sum()) if sample.weights.are_given else (sample.x.sum(1), len(weights))
        )
        centre = devices.total(sums)[terms] / devices.total(count)
        centre *= bool(sample.intercept_sides)  # slopes alone would not absorb it
        bases = slope_bases(sample, devices)
        placement, panel = lay_out(sample, terms, centre, bases, model.index_dim, as_copies, devices)
        panel = with_crossings(sample, placement, panel)
        panel, start = prune(model, panel, devices.from_each_host(model.start(sample.y, len(terms)))[0])
        n_unit_columns = int(sample.weights.by_unit(sample.unit).sum()) if as_copies else len(sample.unit_labels)
        return cls(sample, model, placement, panel, start, terms, centre, dropped_terms, n_unit_columns, bases)

    def without(self, separated: np.ndarray) -> "Problem":
        """With these rows (n,) at their limit too, and pruned again."""
        status = self.devices.own_part(self.panel.status)
        status = np.where((status == Status.KEPT) & separated[self.placement.source], Status.SEPARATED, status)
        panel = replace(self.panel, status=self.devices.put(status.astype(np.int8)))
        panel, start = prune(self.model, panel, self.start.common)
        return replace(self, panel=panel, start=start)

    @property
    def devices(self) -> Devices:
        """Where the panel is placed."""
        return self.placement.devices

    @property
    def term_names(self) -> list[str]:
        """The names of the panel's columns."""
        return [self.sample.terms[column] for column in self.terms]

    @property
    def names(self) -> list[str]:
        """Of the common parameters."""
        slopes = self.term_names
        if self.model.outcome.vector_index:
            slopes = [f"{category}~{term}" for category in (self.sample.categories or ())[1:] for term in slopes]
        return slopes + self.model.extra_names

    @property
    def outcome_lags(self) -> dict[int, int]:
        """Panel column -> k, for the columns that are the outcome k periods earlier."""
        lags = self.sample.outcome_lags
        return {place: lags[column] for place, column in enumerate(self.terms) if column in lags}

    @property
    def dynamic_columns(self) -> list[int]:
        """The panel's columns that are built from earlier outcomes."""
        return [place for place, column in enumerate(self.terms) if column in self.sample.dynamic_columns]

    @property
    def predetermined_columns(self) -> list[int]:
        """The panel's columns, beside the dynamic ones, that may respond to earlier outcomes."""
        return [place for place, column in enumerate(self.terms) if column in self.sample.predetermined_columns]

    @property
    def responding_columns(self) -> list[int]:
        """The panel's columns that may depend on earlier outcomes."""
        return sorted({*self.dynamic_columns, *self.predetermined_columns})

    @cached_property
    def link(self) -> str | None:
        """Of the mean: "log" if it is exponential, "identity" if it is linear, and otherwise None."""
        return link_of(self.model, self.sample.y, self.sample.columns)

    @cached_property
    def status(self) -> np.ndarray:
        """(n,) the Status of each of the sample's rows."""
        return self.placement.rows(self.panel.status)

    @cached_property
    def kept(self) -> np.ndarray:
        """(n,) the rows that are in the fit."""
        return self.status == Status.KEPT

    @property
    def averaged(self) -> np.ndarray:
        """(n,) the rows that averages run over: all but those that are alone in a group."""
        return self.status <= Status.INFINITE_PERIOD

    @property
    def kept_weights(self) -> np.ndarray:
        """(n,) each row's weight in the fit, which is zero if it is not kept."""
        return np.asarray(self.kept * self.sample.weights.values)

    @property
    def is_quasi(self) -> bool:
        """Whether what is maximised is a quasi-likelihood, by its family or by weights that vary within a unit."""
        return self.model.family.quasi or self.sample.weights.vary_within_units

    @property
    def n_units(self) -> int:
        """The number of units that have a kept row, over all hosts."""
        return int(self.units_by_length.sum())

    @property
    def further_sides(self) -> list[str]:
        """The sets of effects beside the units'."""
        return [side for side in self.sample.sides if side != UNIT]

    @property
    def n_further_effects(self) -> int:
        """How many effects there are beside the units'."""
        return self.model.index_dim * sum(len(self.labels(side)) for side in self.further_sides)

    @property
    def n_corner_levels(self) -> int:
        """How many levels the sets have beside the largest one."""
        return sum(len(self.labels(side)) for side in self.panel.layout.sides[1:])

    def codes(self, side: str) -> np.ndarray:
        """(n,) each row's group. The units and the periods have theirs even without effects."""
        sample = self.sample
        return sample.unit if side == UNIT else sample.period if side == PERIOD else sample.effects[side].codes

    def labels(self, side: str) -> pd.Index:
        """The labels of a side's groups."""
        special = {UNIT: self.sample.unit_labels, PERIOD: self.sample.period_labels}
        return special[side] if side in special else self.sample.effects[side].labels

    def title(self, side: str) -> str:
        """What results call a side: "unit", "period", or a further set's name."""
        return side if side in (UNIT, PERIOD) else self.sample.effects[side].name

    def effect_titles(self, side: str) -> list[str]:
        """What results call each of a group's effects: "unit" for its intercept, and "unit[year]" for a slope."""
        effects, title = self.sample.effects[side], self.title(side)
        return [title] * effects.has_intercept + [f"{title}[{name}]" for name in effects.slopes]

    def is_constant_within(self, side: str, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> bool:
        """Whether each of a side's groups has one of the values (n,) in these rows."""
        by_group, groups = np.zeros(len(self.labels(side)), values.dtype), self.codes(side)[rows]
        by_group[groups] = values[rows]
        return np.array_equal(by_group[groups], values[rows])

    def parts_units(self, name: str) -> bool:
        """Whether a column or a combination varies within a unit, over the rows that are not alone in a group."""
        if set(self.sample.columns_of(name)) <= set(self.sample.columns_of(self.sample.unit_name)):
            return False
        return not self.is_constant_within(UNIT, self.sample.codes_of(name), self.averaged)

    def group_sizes(self, side: str) -> np.ndarray:
        """Each group's number of kept rows."""
        return np.bincount(self.codes(side)[self.kept], minlength=len(self.labels(side)))

    @cached_property
    def units_by_length(self) -> np.ndarray:
        """How many units, over all hosts, have 1, 2, ... kept rows."""
        return self.devices.total(np.bincount(self.group_sizes(UNIT), minlength=self.panel.layout.longest_unit + 1))[1:]

    @cached_property
    def median_length(self) -> float:
        """The median number of kept rows of a unit."""
        counts = np.cumsum(self.units_by_length)
        return float(np.searchsorted(counts, [(counts[-1] + 1) // 2, counts[-1] // 2 + 1]).mean() + 1)

    @cached_property
    def n_kept(self) -> int:
        """The number of kept rows, over all hosts."""
        return int(self.devices.total(self.kept.sum()))

    @cached_property
    def n_periods(self) -> int:
        """The number of periods that have a kept row."""
        return int(np.count_nonzero(self.devices.total(self.group_sizes(PERIOD))))

    def dropped(self) -> pd.DataFrame:
        """A line for each row and each term that the fit leaves out."""
        sample = self.sample
        reasons = {int(Status.SEPARATED): "perfectly predicted"}
        for side in sample.sides:
            reasons[infinite_in(side, self.panel.layout)] = f"infinite {self.title(side)} effect"
            too_few = "no more rows than effects" if sample.effects[side].width > 1 else "alone"
            reasons[alone_in(side, self.panel.layout)] = f"{too_few} in its {self.title(side)}"
        pruned = pd.Series(self.status[~self.kept], sample.rows[~self.kept]).map(reasons)
        by_row = pd.concat([sample.missing.astype(object), pruned.astype(object)]).sort_index()
        rows = pd.DataFrame({"kind": "row", "row": pd.array(by_row.index, dtype="Int64"), "reason": by_row.to_numpy()})
        for side, name in ((UNIT, sample.unit_name), (PERIOD, sample.time_name)):
            rows[side] = None if name is None else np.asarray(sample.labels_of(name, by_row.index.to_numpy()), object)
        terms = pd.DataFrame({"kind": "term", "term": self.dropped_terms.keys(), "reason": self.dropped_terms.values()})
        table = pd.concat([rows, terms.astype(object)], ignore_index=True)
        return table[["kind", "row", UNIT, PERIOD, "term", "reason"]]
