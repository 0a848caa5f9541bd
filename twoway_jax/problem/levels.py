"""What the data identify of the effects: which are infinite, which hang together, and how their level is fixed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from twoway_jax.core.factor import coupling
from twoway_jax.core.layout import UNIT, Layout
from twoway_jax.core.panel import Params, Status, infinite_in
from twoway_jax.errors import counted, listing
from twoway_jax.problem import redundancy, sloped_levels
from twoway_jax.problem.problem import Problem
from twoway_jax.problem.redundancy import ROUNDING, Membership, Shifts, design_of
from twoway_jax.sample.new_rows import NewRows
from twoway_jax.sample.sample import Sample


def outcome_ends(problem: Problem) -> np.ndarray:
    """(n,) the category that each row's outcome speaks for. A scalar index has two: 0 at the lowest end, else 1."""
    y = problem.sample.y
    if problem.model.outcome.vector_index:
        return y.astype(np.intp)
    return np.asarray(problem.model.end_of(y, problem.sample.columns) >= 0, np.intp)


def perfectly_predicted(problem: Problem) -> np.ndarray:
    """(n,) the separated rows whose outcome is certain. A multinomial's may only have lost a category."""
    return (problem.status == Status.SEPARATED) & (problem.model.index_dim == 1)


def open_categories(problem: Problem, side: str) -> np.ndarray:
    """(d + 1, G): the categories that each group leaves possible; none for a group that the fit says nothing of."""
    codes, estimated = problem.codes(side), problem.group_sizes(side) > 0
    at_limit = (problem.status == infinite_in(side, problem.panel.layout)) | perfectly_predicted(problem)
    telling = np.where(estimated[codes], problem.kept, at_limit)
    shown = np.zeros((problem.model.index_dim + 1, len(estimated)), bool)
    shown[outcome_ends(problem)[telling], codes[telling]] = True
    shown[:, ~estimated & (shown.sum(0) > 1)] = False
    return shown | estimated if problem.panel.closure is None else shown


def limits(is_open: np.ndarray) -> np.ndarray:
    """(d, ...) from (d + 1, ...): 0 where an index against the base is finite, else ±inf, or NaN if both are closed."""
    return np.where(is_open[0], np.where(is_open[1:], 0.0, -np.inf), np.where(is_open[1:], np.inf, np.nan))


def memberships(problem: Problem, rows: Sample | NewRows) -> dict[str, Membership]:
    """How each side's effects enter the fitted rows, or new ones."""
    if isinstance(rows, Sample):
        codes = {side: effects.codes for side, effects in rows.effects.items()}
        slopes = {side: rows.effects[side].slope_values for side in problem.bases}
    else:
        codes, slopes = rows.effects, rows.slopes
    return {side: sloped_levels.membership_at(problem, side, codes[side], slopes.get(side)) for side in codes}


def open_in_rows(problem: Problem, side: str, rows: Membership) -> np.ndarray:
    """(d + 1, m): as `open_categories`, for rows. Under slopes it depends on where in its group a row lies."""
    if side not in problem.bases:
        return open_categories(problem, side)[:, rows.codes]
    ends = sloped_levels.limits_in_rows(problem, side, rows)
    return np.array([ends <= 0, ends >= 0])


def membership(problem: Problem, codes: dict[str, np.ndarray]) -> sparse.csr_array:
    """Which level of each set of effects the rows belong to."""
    return design_of(sloped_levels.membership_at(problem, side, codes[side], None) for side in codes)


def shifts_among(problem: Problem, members: dict[str, np.ndarray] | None = None) -> Shifts:
    """What the kept rows leave free: among the groups that are `members`, or among all."""
    links = problem.kept & np.all([chosen[problem.codes(side)] for side, chosen in (members or {}).items()], axis=0)
    sides = {side: rows.of_rows(links) for side, rows in memberships(problem, problem.sample).items()}
    for side in problem.bases:
        sides[side].loadings[:] *= sloped_levels.free_effects(problem, side)[:, sides[side].codes]
    return redundancy.shifts(list(sides.values()))


def _running_off(problem: Problem, shifts: Shifts, category: int) -> np.ndarray:
    """(levels,) ±inf for the effects that go together to the limit that the separated rows ask for, else 0.

    Of all shifts that push those rows towards their outcomes, the one that moves the fewest effects is taken.
    """
    rows, none = np.flatnonzero(problem.status == Status.SEPARATED), np.zeros(shifts.moves.shape[0])
    if not len(rows):
        return none
    ends, sides = outcome_ends(problem)[rows], problem.sample.sides
    pulls = sparse.diags_array((ends == category + 1) - (ends == 0).astype(float))
    linked = np.all([problem.group_sizes(side)[problem.codes(side)[rows]] > 0 for side in sides], axis=0)
    pushes = pulls @ design_of(memberships(problem, problem.sample).values())[rows] @ shifts.moves
    if not (pushes := pushes[np.flatnonzero(linked & (abs(pushes).sum(1) > ROUNDING))]).shape[0]:
        return none
    from scipy.optimize import linprog

    found = linprog(np.tile(abs(shifts.moves).sum(0), 2), sparse.hstack([-pushes, pushes]), -np.ones(pushes.shape[0]))
    moved = shifts.moves @ np.subtract(*np.split(found.x, 2)) if found.success else none
    return np.select([moved > ROUNDING, moved < -ROUNDING], [np.inf, -np.inf], 0.0)


def positions(problem: Problem) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Where the effects (e, G) and the common parameters (p,) lie in θ, flattened as the arrow factor has it."""
    layout, dim = problem.panel.layout, problem.model.index_dim
    side, short = layout.sides[0], np.arange(dim * coupling.n_levels(layout)).reshape(dim, -1)
    long = np.arange(layout.effect_dim(side, dim) * layout.size(side)).reshape(-1, layout.size(side))
    places = {side: long, **coupling.parted(layout, long.size + short)}  # type: ignore[arg-type]
    return places, long.size + short.size + np.arange(len(problem.names))  # type: ignore[return-value]


def flattened(params: Params, sides: tuple[str, ...]) -> np.ndarray:
    """θ as in `positions`, after any leading axis of chains. `sides` has the longest first."""
    common = np.asarray(params.common)
    long, *short = (np.asarray(params.effects[side]) for side in sides)
    effects = [part.reshape(*common.shape[:-1], -1) for part in (long, np.concatenate([long[..., :0], *short], -1))]
    return np.concatenate([*effects, common], -1)


def as_vector(params: Params, layout: Layout) -> np.ndarray:
    """θ as in `positions`, after any leading axis of chains."""
    common = np.asarray(params.common)
    leading, (long, *short) = common.shape[:-1], (np.asarray(params.effects[side]) for side in layout.sides)
    if short and not layout.sloped:  # the corner goes entry by entry of the index
        short = [np.concatenate(short, -1)]
    return np.concatenate([*(part.reshape(*leading, -1) for part in (long, *short)), common], -1)


def _selection(columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size))


def _index(problem: Problem) -> pd.MultiIndex:
    dim = problem.model.index_dim
    titles = {title: side for side in problem.sample.sides for title in problem.effect_titles(side)}
    labels = [problem.labels(side).to_numpy(object) for side in titles.values()]
    level_codes, levels = pd.factorize(np.concatenate(labels))
    side_codes = np.repeat(np.arange(len(titles)), [len(one) for one in labels])
    parts = {
        "side": (list(titles), side_codes.repeat(dim)),
        "level": (pd.Index(levels.tolist()), level_codes.repeat(dim)),
    }
    if problem.model.outcome.vector_index:
        parts["category"] = ((problem.sample.categories or ())[1:], np.tile(np.arange(dim), len(side_codes)))
    return pd.MultiIndex(*zip(*parts.values(), strict=True), names=list(parts))


def _reported_limits(problem: Problem, side: str) -> np.ndarray:
    """(d, levels) 0 for a finite effect, else ±inf or NaN."""
    if side in problem.bases:
        return sloped_levels.reported_limits(problem, side).reshape(1, -1)
    return limits(open_categories(problem, side))


@dataclass(frozen=True, eq=False)
class Normalisation:
    """The reported effects as a linear map of θ, which makes them those of the uncentred regressors."""

    index: pd.MultiIndex
    matrix: sparse.csr_array  # (effects, θ), with θ as in `positions`
    limits: np.ndarray  # (effects,) 0 for a finite effect, else what is reported in its place
    pinned: np.ndarray  # (effects,) those that are set to zero
    n_redundant: int
    unique: bool  # False where some redundancy among large sides is left as the search found it
    problem: Problem

    @classmethod
    def of(cls, problem: Problem) -> "Normalisation":
        """The normalisation that sets the first redundant effects to zero."""
        sample, dim, (places, common) = problem.sample, problem.model.index_dim, positions(problem)
        ends = {side: _reported_limits(problem, side) for side in sample.sides}
        starts = dict(zip(ends, np.cumsum([0, *(one.shape[1] for one in ends.values())]).tolist(), strict=False))
        all_ends, size = np.hstack(list(ends.values())), len(common) + sum(one.size for one in places.values())
        n_levels, blocks, unique, n_redundant = all_ends.shape[1], [], True, 0
        in_data_units, holds_centre = sloped_levels.in_data_units(problem, starts, n_levels), np.zeros(n_levels)
        for side in sample.intercept_sides[:1]:
            holds_centre[starts[side] : starts[side] + len(problem.labels(side))] = 1.0
        for category, slopes in enumerate(common[: dim * len(problem.terms)].reshape(dim, len(problem.terms))):
            finite = {side: one[category] == 0 for side, one in ends.items() if side not in problem.bases}
            shifts = shifts_among(problem, finite)
            levels = [places[side][:, : len(problem.labels(side))].reshape(dim, -1)[category] for side in ends]
            block = _selection(np.concatenate(levels), size)
            block -= sparse.csr_array(holds_centre[:, None] * problem.centre) @ _selection(slopes, size)
            blocks.append(in_data_units @ (block - shifts.moves @ block[shifts.pinned]))
            running = in_data_units @ _running_off(problem, shifts, category)
            all_ends[category] += np.where(all_ends[category] == 0, running, 0.0)
            if (
                len(ends) > 1 and not problem.bases
            ):  # such a level has no row in common with a finite one of another side
                all_ends[category, (all_ends[category] == 0) & (abs(shifts.moves).sum(1) == 0)] = np.nan
            n_redundant, unique = n_redundant + len(shifts.pinned), unique and shifts.unlisted is None
        matrix = sparse.vstack(blocks, format="csr")[np.arange(dim * n_levels).reshape(dim, -1).T.ravel()]
        pinned = (abs(matrix).sum(1) == 0) & (all_ends.T.ravel() == 0)
        return cls(_index(problem), matrix, all_ends.T.ravel(), pinned, n_redundant, unique, problem)

    @property
    def estimated(self) -> np.ndarray:
        """(effects,) those that are finite and not set to zero."""
        return (self.limits == 0) & ~self.pinned

    def apply(self, params: Params) -> np.ndarray:
        """(effects,), or (chains, effects) for draws; meaningless where the effect is not finite."""
        return (self.matrix @ as_vector(params, self.problem.panel.layout).T).T

    def _describe_slopes(self) -> str:
        sample, words = self.problem.sample, []
        if not self.unique:
            words.append("With so many levels these effects are one solution of many: only a row's sum has a meaning.")
        elif self.n_redundant:
            zeros = listing((f"{side} {level}" for side, level in self.index[self.pinned]), 4)
            words.append(f"{counted(self.n_redundant, 'effect')} could move without changing the fit.")
            words += [f"So these are set to 0, and the others are measured against them: {zeros}."] * bool(zeros)
        if sample.intercept_sides:
            variables = dict.fromkeys(name for effects in sample.effects.values() for name in effects.slopes)
            words.append(f"The intercepts hold where the regressors and {listing(variables)} are zero.")
        return " ".join([*words, "A slope is NaN where its group's rows do not identify it."])

    def describe(self) -> str:
        """The normalisation in words."""
        if self.problem.bases:
            return self._describe_slopes()
        titles = list(self.index.get_level_values("side").unique())
        if len(titles) == 1:
            return f"There is no intercept: each {titles[0]}'s effect is its index where all regressors are zero."
        by_category, first = self.index.nlevels == 3, self.index[self.pinned].get_level_values("level")
        holder = "the units' effects" if titles[0] == UNIT else f"the effects of {titles[0]}"
        if not self.unique:
            fixed = (
                "With so many levels in three or more sets these effects are one solution of many, and only their sum "
                f"in a row has a meaning. {len(first):,} are set to 0"
            )
        elif len(titles) > 2:
            fixed = f"{len(first):,} effects are redundant, so the first that can be are 0"
        elif first.nunique() == 1:
            fixed = f"The effect{'s' * by_category} of {titles[1]} {first[0]} {'are' if by_category else 'is'} 0"
        else:
            parts = "For each category, in each" if by_category else f"In each of the panel's {len(first)}"
            fixed = (
                f"{parts} connected part{'' if by_category else 's'}, the first {titles[1]} with a finite effect has 0"
            )
        return f"{fixed}, and {holder} hold the intercept."
