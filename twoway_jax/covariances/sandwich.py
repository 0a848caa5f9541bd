"""Sandwich covariances from the rows' influences: robust, or clustered in any number of ways."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.core.layout import UNIT
from twoway_jax.covariances.covariance import Covariance, Fitted, HiddenSets, Influence
from twoway_jax.covariances.repair import Repair, semidefinite
from twoway_jax.errors import Caution, TwowayError, listing, warn
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import (
    ENOUGH_CLUSTERS,
    ENOUGH_CLUSTERS_FOR_A_TERM,
    ENOUGH_EFFECTIVE_CLUSTERS,
    FEWEST_CLUSTERS_FOR_A_TEST,
    HIDDEN_SHARE,
    MOST_POOLED_SHARE,
)

Kernel = Callable[[np.ndarray], np.ndarray]  # from the groups' sums (q, G) to their linked products (q, q)
_ROUNDING = 1e-14


class Term(NamedTuple):
    """One sum of squares over groups of rows."""

    codes: np.ndarray  # each row's group
    copies: np.ndarray  # how many independent copies each group stands for
    sign: float = 1.0
    kernel: Kernel | None = None  # None: the groups are independent

    @classmethod
    def of(
        cls, codes: np.ndarray, row_copies: np.ndarray | float = 1.0, sign: float = 1.0, kernel: Kernel | None = None
    ) -> "Term":
        """The term whose groups have the copies of their rows."""
        copies = np.ones(codes.max() + 1)
        copies[codes] = row_copies
        return cls(codes, copies, sign, kernel)

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """The rows' sums by group, scaled so that their squares add up over its copies."""
        return np.bincount(self.codes, rows) / np.sqrt(self.copies)

    def products(self, sums: np.ndarray) -> np.ndarray:
        """The term's value (q, q), from the groups' sums (q, G)."""
        return self.sign * (sums @ sums.T if self.kernel is None else self.kernel(sums))


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The codes of the combinations of two groupings."""
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]


def multiway_terms(groupings: list[np.ndarray], by_copy: list[bool], copies: np.ndarray) -> Iterator[Term]:
    """By inclusion and exclusion, each pair of rows that shares a group counts once. The groupings' own come first."""
    for size in range(1, len(groupings) + 1):
        for chosen in combinations(range(len(groupings)), size):
            codes = reduce(crossed, (groupings[place] for place in chosen))
            yield Term.of(codes, copies if any(by_copy[place] for place in chosen) else 1.0, (-1.0) ** (size + 1))


@dataclass(frozen=True, eq=False)
class Sandwich(Covariance):
    """The sum of squares of the clusters' influences."""

    problem: Problem
    clusters: tuple[str, ...]  # none: each row is its own
    fitted: Fitted | None = None  # None: an indefinite matrix is left as it is
    is_robust = True
    scales_up: ClassVar[bool] = True  # each term by G / (G − 1)

    @property
    def label(self) -> str:
        return f"clustered by {' and '.join(self.clusters)}" if self.clusters else "heteroskedasticity-robust"

    @property
    def described(self) -> str:
        counts = " and ".join(f"{count:,}" for count in self.counts)
        return f"{self.label} ({counts} clusters)" if counts else self.label

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for name in self.clusters for column in self.problem.sample.columns_of(name))

    @cached_property
    def _copies(self) -> np.ndarray:
        """How many rows each kept row stands for."""
        return np.asarray(self.problem.sample.weights.copies[self.problem.kept])

    @property
    def _by_row(self) -> Term:
        return Term(np.arange(len(self._copies)), self._copies)

    def codes_of(self, name: str) -> np.ndarray:
        """Each kept row's cluster, numbered without gaps."""
        sample, kept = self.problem.sample, self.problem.kept
        if (codes := sample.codes_of(name)[kept]).min() < 0:
            raise TwowayError(f"The cluster column {name!r} is missing in row {sample.rows[kept][codes < 0][0] + 1}.")
        if codes.min() == codes.max():
            raise TwowayError(f"The column {name!r} has one value in the rows used: clustering needs at least two.")
        return pd.factorize(codes)[0]

    @cached_property
    def _by_copy(self) -> list[bool]:
        """A whole weight counts copies of a unit, and each copy is a cluster of its own."""
        sample = self.problem.sample
        return [sample.is_unit(name) and not sample.weights.vary_within_units for name in self.clusters]

    @cached_property
    def _terms(self) -> list[Term]:
        if not self.clusters:
            return [self._by_row]
        return list(multiway_terms([self.codes_of(name) for name in self.clusters], self._by_copy, self._copies))

    @cached_property
    def _n_groups(self) -> list[float]:
        return [float(self.problem.devices.total(term.copies.sum())) for term in self._terms]

    @cached_property
    def _ways(self) -> list[Term]:
        """The groups of each of `clusters`."""
        return self._terms[: len(self.clusters)]

    @cached_property
    def counts(self) -> list[int]:
        """How many clusters there are, each way."""
        return [round(float(self.problem.devices.total(way.copies.sum()))) for way in self._ways]

    def effective_counts(self, amounts: np.ndarray) -> list[float]:
        """Each way, how many equal clusters would spread the kept rows' amounts as evenly as these do."""
        total, sums = self.problem.devices.total, (way.sums(amounts) for way in self._ways)
        return [float(total(amounts.sum()) ** 2 / total(by_cluster @ by_cluster)) for by_cluster in sums]

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """The kept rows' weighted values, from the sample's (n,)."""
        weights = self.problem.sample.weights
        return (values * weights.values if weights.are_given else values)[self.problem.kept]

    def _sums(self, values: np.ndarray) -> list[np.ndarray]:
        rows = self.weighted(values)
        return [term.sums(rows) for term in self._terms]

    def _squares(self, sums: Iterable[list[np.ndarray]], influence: Influence) -> np.ndarray:
        """(q, q) from the sums of each estimate that has this influence."""
        by_term, total = map(np.array, zip(*sums, strict=True)), self.problem.devices.total
        squares = [
            (count / (count - 1) if self.scales_up else 1.0) * total(term.products(by_group))
            for term, count, by_group in zip(self._terms, self._n_groups, by_term, strict=False)
        ]
        return np.sum(squares, axis=0) if squares else np.zeros((0, 0))

    def _cancelling(self, side: str, codes: np.ndarray) -> float:
        """A group's scores sum to zero. What share of a side's noise is lost when they are summed by `codes`."""
        problem = self.problem
        groups = problem.codes(side)[problem.kept]
        sizes = problem.group_sizes(side) if side == UNIT else problem.devices.total(problem.group_sizes(side))
        cells = crossed(codes, groups)
        return float(problem.devices.total(np.sum(np.bincount(cells)[cells] / sizes[groups]))) / problem.n_kept

    @cached_property
    def _hidden(self) -> HiddenSets | None:
        """Whose noise the sums leave out: that of the sides whose groups lie mostly within clusters."""
        problem, sides = self.problem, self.problem.panel.layout.sides
        if self.clusters:
            ways = [(term.codes, term.codes.max() + 1) for term in self._ways]
            ways = [(codes, float(problem.devices.total(count))) for codes, count in ways]
            sides = tuple(
                side
                for side in sides
                if any(self._cancelling(side, codes) - 1 / count > HIDDEN_SHARE for codes, count in ways)
            )
        return HiddenSets(problem.model, sides, problem.sample.weights.count_copies) if sides else None

    @cached_property
    def _cells(self) -> tuple[Term, float]:
        """Where the hidden noise is measured, and the factor for what cancels even there.

        A cluster's rows of one period may share a shock, so they are summed, unless the effects would cancel that too.
        """
        problem, by_row = self.problem, self._by_row
        if not self.clusters:
            return by_row, self._n_groups[0] / (self._n_groups[0] - 1)
        codes = crossed(self._terms[-1].codes, problem.sample.period[problem.kept])
        if problem.devices.total(codes.max() + 1) == problem.n_kept:
            return by_row, 1.0
        lost = sum(
            self._cancelling(side, codes) - self._cancelling(side, by_row.codes) for side in problem.sample.sides
        )
        if lost > MOST_POOLED_SHARE:
            return by_row, 1.0
        return Term.of(codes, self._copies if any(self._by_copy) else 1.0), 1 / (1 - lost)

    def _with_hidden_noise(self, influence: Influence, hidden: HiddenSets) -> np.ndarray:
        """Of averages: the sandwich of what the clusters show, the effects' noise that they hide, and a cross term."""
        assert influence.effect_noise is not None
        (cells, scale), sums, rests, restored = self._cells, [], [], []
        for rows, noise in zip(influence.rows(), influence.effect_noise(hidden), strict=True):
            sums.append(self._sums(rows - noise.fitted))
            rests.append(cells.sums(self.weighted(rows - noise.fitted)))
            restored.append(cells.sums(self.weighted(noise.restored)))
        shown, by_cell, size = self._squares(sums, influence), np.array(rests + restored), len(sums)
        products = scale * self.problem.devices.total(cells.products(by_cell))
        # The cross term keeps the cells' correlation, so that each total is a variance.
        in_cells = np.diagonal(products)[:size]
        ratio = np.maximum(np.diagonal(shown), 0.0) / np.where(in_cells > 0, in_cells, np.inf)
        cross = np.sqrt(ratio)[:, None] * products[:size, size:]
        return np.asarray(shown + products[size:, size:] + cross + cross.T)

    def _unrepaired(self, influence: Influence) -> np.ndarray:
        if influence.effect_noise is None or self._hidden is None:
            return self._squares(map(self._sums, influence.rows()), influence)
        return self._with_hidden_noise(influence, self._hidden)

    @property
    def _may_be_indefinite(self) -> bool:
        return len(self.clusters) > 1

    @cached_property
    def _repair(self) -> Repair | None:
        """The coefficients' covariance before and after its repair, where one may be needed."""
        if self.fitted is None or not self._may_be_indefinite:
            return None
        influence = self.fitted.influence

        def robust_errors() -> np.ndarray:
            return np.array([np.linalg.norm(self._by_row.sums(self.weighted(rows))) for rows in influence.rows()])

        found = self._unrepaired(influence)
        return Repair(found, semidefinite(found, len(found) - self.problem.model.n_extras, robust_errors))

    def _repair_notes(self) -> list[str]:
        if self._repair is None or not self._repair.is_needed:
            return []
        repairs = self.problem.sample.conventions.repairs_covariances
        return [self._repair.note(self.problem.names, repairs, self._remedy)]

    def sampling(self, influence: Influence) -> np.ndarray:
        repair, repairs = self._repair, self.problem.sample.conventions.repairs_covariances
        if repair is None or self.fitted is None:
            found = self._unrepaired(influence)
        elif influence is self.fitted.influence:
            found = repair.after if repairs and not repair.leaves_no_variance else repair.before
            for note in self._repair_notes() if found is repair.after else ():
                if isinstance(note, Caution):  # `se(vcov=...)` shows no notes
                    warn(note)
        else:  # other estimates follow the coefficients' repair, so that none depends on what it is asked for with
            found = self._unrepaired(influence)
            if repairs and repair.is_needed:
                slopes = influence.slopes_on(self.fitted.influence)
                found = found + slopes @ (repair.after - repair.before) @ slopes.T
        if self._may_be_indefinite and np.any(np.diagonal(found) < -_ROUNDING * np.abs(found).max(initial=0.0)):
            raise TwowayError(f"These standard errors ({self.label}) give a negative variance. {self._remedy}")
        return found

    @property
    def _remedy(self) -> str:
        return "That happens with few clusters on one side: cluster by one of them."

    def _advice(self, name: str, term: str) -> str:
        return f'For a test, use wild_test("{term} = 0", cluster="{name}").'

    def _count_notes(self, term: str) -> list[str]:
        """On the covariance as a whole. `term` serves as an example."""
        notes: list[str] = []
        sizes = self.effective_counts(self.weighted(np.ones(len(self.problem.kept))))
        for name, count, effective in zip(self.clusters, self.counts, sizes, strict=True):
            if count < ENOUGH_CLUSTERS:
                fact = f"There are only {count} clusters of {name}"
            elif effective < ENOUGH_EFFECTIVE_CLUSTERS:
                fact = f"The {count:,} clusters of {name} are so unequal that they count as about {effective:.0f}"
            else:
                continue
            text = f"{fact}. With so few, clustered errors are noisy and often too small, and tests reject too often."
            brief = f"Few clusters of {name}: standard errors may be too small."
            notes.append(Caution(f"{text} {self._advice(name, term)}".strip(), brief))
        return notes

    def _term_notes(self, by_term: dict[str, list[float]]) -> list[str]:
        """Name the terms whose information lies in a few clusters, as that of a law in one state does."""
        notes: list[str] = []
        for way, (name, count) in enumerate(zip(self.clusters, self.counts, strict=True)):
            least = min(ENOUGH_CLUSTERS_FOR_A_TERM, count / 2)
            if not (few := sorted((sizes[way], term) for term, sizes in by_term.items() if sizes[way] < least)):
                continue
            (fewest, worst), terms = few[0], listing(term for _, term in few)
            sizes = listing(f"{size:.0f} for {term}" for size, term in few)
            advice = self._advice(name, worst)
            if fewest < FEWEST_CLUSTERS_FOR_A_TEST:
                advice = f"For {worst} they are too few for any test to be reliable."
            text = (
                f"Do not rely on the standard errors of {terms}, or of partial effects that rest on them. Of the "
                f"{count:,} clusters of {name}, few carry the information: in effect about {sizes}. Such standard "
                f"errors are often far too small. {advice}"
            )
            notes.append(
                Caution(text.strip(), f"Few clusters of {name} inform {terms}: standard errors may be too small.")
            )
        return notes

    def notes(self, shares: Iterable[tuple[str, np.ndarray]]) -> list[str]:
        names = self.problem.names
        if not names or not self.clusters:
            return []
        by_term = {term: self.effective_counts(rows[self.problem.kept]) for term, rows in shares}
        return [*self._count_notes(next(iter(by_term), names[0])), *self._term_notes(by_term), *self._repair_notes()]
