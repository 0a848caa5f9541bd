"""What the estimators are handed: the complete rows of a frame, as numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from twoway_jax.conventions import Conventions
from twoway_jax.errors import TwowayError, counted, listing
from twoway_jax.formula.effect_sets import Key, parse_key
from twoway_jax.sample.design import Design
from twoway_jax.sample.ids import Groups
from twoway_jax.sample.roles import PERIOD, UNIT
from twoway_jax.sample.weights import Weights

_TRIAL_ROWS = 1_000

_MOST_WAYS = 4  # of clustering


@dataclass(frozen=True)
class EffectSet:
    """One of the sets after the bar."""

    name: str  # "id", "region^year"
    codes: np.ndarray  # (n,) int32 positions in `labels`
    labels: pd.Index  # flat and sorted; each one occurs
    columns: tuple[str, ...]  # of the frame
    term: str  # as a formula writes it: "id", "id[year]"
    slopes: dict[str, np.ndarray]  # (n,) each variable on which the groups have a slope
    has_intercept: bool
    intercept_side: str | None  # whose intercepts span its groups' own: its own side, a finer set's, or none

    @property
    def width(self) -> int:
        """How many effects a group has, for each entry of the index."""
        return self.has_intercept + len(self.slopes)

    @property
    def slope_values(self) -> np.ndarray:
        """(m, n) the variables that have a slope."""
        return np.array(list(self.slopes.values())).reshape(len(self.slopes), len(self.codes))


@dataclass(frozen=True)
class Sample:
    """The n complete rows of a frame, in the frame's order, with K design columns, N units and T periods."""

    frame: pd.DataFrame  # every row and column of the input, unaffected by the caller's later edits
    index: pd.Index  # of the caller's frame
    rows: np.ndarray  # (n,) positions in `frame`
    missing: pd.Series  # why each other row is left out ("missing lag(y)"), indexed by position in `frame`

    outcome_name: str
    y: np.ndarray  # (n,) float64; the position in `categories` where there are any
    categories: tuple[object, ...] | None  # binary, ordered and categorical outcomes; the base comes first

    terms: tuple[str, ...]  # no intercept: the effects absorb it
    x: np.ndarray  # (K, n) float64, C order
    outcome_lags: dict[int, int]  # design column -> k, for each column that is exactly the outcome k periods earlier
    dynamic_columns: tuple[int, ...]  # every design column that is built from an earlier outcome

    # By side: "unit" for the units' own set, "period" for the time column's, then "set1", "set2", ....
    effects: dict[str, EffectSet]
    repeats: bool  # some unit has several rows in one period
    unit_name: str  # "id", "origin^destination"
    unit: np.ndarray  # (n,) int32 positions in `unit_labels`
    unit_labels: pd.Index  # sorted, so that nothing depends on the row order; each one occurs
    time_name: str | None  # None without a time column: a row's period is then its rank within its unit
    period: np.ndarray  # (n,) int32 positions in `period_labels`
    period_labels: pd.Index  # in time order where that is known; each one occurs
    calendar: np.ndarray | None  # (T,) increasing int64 times, in steps; None where the order is unknown
    calendar_problem: str | None  # why it is unknown and what to do, for whoever needs the order to raise

    offset: np.ndarray | None  # (n,)
    weights: Weights  # rows of weight zero are among the `missing`
    columns: dict[str, np.ndarray]  # (n,) each: the further data that the family asks for
    notes: tuple[str, ...]  # sentences for the summary
    design: Design  # changes(), rows_of(new_data) and feedback()
    predetermined_columns: tuple[int, ...] = ()  # the design columns that may respond to earlier outcomes

    @property
    def sides(self) -> tuple[str, ...]:
        """The keys of the sets of fixed effects."""
        return tuple(self.effects)

    @property
    def intercept_sides(self) -> tuple[str, ...]:
        """The sides whose groups have intercepts, and not slopes alone."""
        return tuple(side for side, effects in self.effects.items() if effects.has_intercept)

    @property
    def has_slopes(self) -> bool:
        """Whether some set's groups have slopes, as in id[year]."""
        return any(effects.slopes for effects in self.effects.values())

    @property
    def is_plain_panel(self) -> bool:
        """Whether no two rows share two groups, because the sets are units and periods with one row in each cell."""
        return set(self.sides) <= {UNIT, PERIOD} and not self.repeats

    @property
    def effects_per_unit(self) -> int:
        """How many effects each unit has: 1 for id, 2 for id[year], and 0 without unit effects."""
        return self.effects[UNIT].width if UNIT in self.effects else 0

    @property
    def added_columns(self) -> tuple[int, ...]:
        """The design columns that come from no term of the formula, such as a first stage's residuals."""
        return tuple(range(len(self.design.blueprint.layout.terms), len(self.terms)))

    @property
    def endogenous_columns(self) -> tuple[int, ...]:
        """The design columns that are built from a regressor which has instruments."""
        instruments, terms = self.design.blueprint.formula.instruments, self.design.blueprint.layout.terms
        return tuple(j for j, term in enumerate(terms) if instruments and instruments.is_endogenous(term))

    @property
    def conventions(self) -> Conventions:
        """The rules that the sample was prepared under."""
        return self.design.blueprint.ids.conventions

    def earlier_rows(self, steps: int = 1) -> np.ndarray:
        """(n,) the row of the same unit so many periods earlier, or -1."""
        place = np.full(len(self.frame) + 1, -1)
        place[self.rows] = np.arange(len(self.rows))
        return np.asarray(place[self.design.blueprint.history.index.earlier(steps)[self.rows]])

    def pairing_problem(self, bandwidth: int) -> str | None:
        """Why no unit has two rows within so many steps of each other, and what to do; None if one has."""
        blueprint = self.design.blueprint
        index, is_complete = blueprint.history.index, np.zeros(len(self.frame) + 1, dtype=bool)
        is_complete[self.rows] = True
        for rows in (self.rows[:_TRIAL_ROWS], self.rows):
            if any(is_complete[index.earlier(steps, rows)].any() for steps in range(1, bandwidth + 1)):
                return None
        dynamic = f" for {listing(self.terms[j] for j in self.dynamic_columns)}" if self.dynamic_columns else ""
        return (
            f"No {self.unit_name} has two complete rows within {counted(bandwidth, 'step')} of {self.time_name}, so "
            f'the correction{dynamic} has no pair of rows to go by. For uneven waves, pass time_step="wave"; for dates '
            "that differ between units, name a column of years or waves in time=. Otherwise give a larger bandwidth, "
            "or 0."
        )

    @property
    def index_columns(self) -> tuple[str, ...]:
        """The frame's columns behind the unit, the time and the sets of effects."""
        return self.design.blueprint.roles.columns

    def clusters_in(self, text: str) -> tuple[str, ...]:
        """The columns or combinations that a text such as "id+year" or "a^b" clusters by."""
        names = []
        for name in [text] if text in self.frame else text.split("+"):
            try:
                names.append("^".join(self.columns_of(name if name in self.frame else name.strip())))
            except TwowayError as error:
                raise TwowayError(f"Cannot cluster by {text!r}. {error}") from None
        if len(names) > _MOST_WAYS or len({frozenset(self.columns_of(name)) for name in names}) < len(names):
            raise TwowayError(f"Cluster by at most {_MOST_WAYS} different columns or combinations, not by {text!r}.")
        return tuple(names)

    def columns_of(self, text: str) -> tuple[str, ...]:
        """The frame's columns behind "state" or "origin^destination", as the frame spells them."""
        return parse_key(text, self.design.blueprint.ids.frame.columns, "A group").columns

    def is_unit(self, text: str) -> bool:
        """Whether a column or a combination is the panel's unit."""
        return set(self.columns_of(text)) == set(self.columns_of(self.unit_name))

    def codes_of(self, text: str) -> np.ndarray:
        """(n,) int32 groups of a column or of "a^b", numbered from 0 without gaps; -1 where an id is missing."""
        groups = self._groups(text)
        codes = groups.codes[self.rows]
        codes[codes >= 0] = groups.in_rows(self.rows[codes >= 0]).codes
        return codes

    def labels_of(self, text: str, rows: np.ndarray) -> np.ndarray:
        """The labels of a column or of "a^b" in some rows of `frame`, as objects; None where an id is missing."""
        codes, labels = self._groups(text)
        return np.append(labels.to_numpy(dtype=object), np.array([None]))[codes[rows]]

    def _groups(self, text: str) -> Groups:
        return self.design.blueprint.ids.of(Key(self.columns_of(text)))
