"""The columns that a model rules out: next period's regressors, last period's index, its square, and a further lag.

No row is dropped for lack of a neighbouring period, so the model without these columns is the one that was fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twoway_jax.core.layout import PERIOD, UNIT
from twoway_jax.formula.trees import Node, Variable, shifted, variables_in
from twoway_jax.problem.problem import Problem
from twoway_jax.sample.design import Design
from twoway_jax.sample.feedback import Feedback
from twoway_jax.solvers.rank import net_of_effects

# Shares of a column's sum of squares, below which the rest is rounding:
_ABSORBED = 1e-13  # of the whole
_SPANNED = 1e-6  # of what the fixed effects leave
EXOGENEITY, SERIAL, FURTHER_LAG, LINK = "strict exogeneity", "serial correlation", "further lag", "link"
INDEX, SQUARE = "lag(index)", "index²"

_MOST_COLUMNS = 8  # of a factor or a basis: those that vary most stand for it
_LEAST_ROWS = 3  # in a unit, to tell a lag from the unit's effect


def residuals(problem: Problem, is_used: np.ndarray, given: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(c, n) what the fixed effects and the `given` columns (g, n) leave of `columns` (c, n) in the rows used.

    It is zero in the other rows, and throughout for a column that is spanned.
    """
    found, rows = np.zeros(columns.shape), np.flatnonzero(is_used)
    if not len(rows) or not len(columns):
        return found
    values = np.vstack([given, columns])
    net = net_of_effects(problem, values, is_used)[0][:, rows]
    net *= (net**2).mean(1, keepdims=True) > _ABSORBED * values.var(1, keepdims=True)
    regressors, within = np.split(net, [len(given)])
    regressors /= np.maximum(np.linalg.norm(regressors, axis=1, keepdims=True), np.finfo(float).tiny)
    left = within - np.linalg.lstsq(regressors.T, within.T, rcond=1e-7)[0].T @ regressors
    found[:, rows] = left * ((left**2).sum(1) > _SPANNED * (within**2).sum(1))[:, None]
    return found


def independent(columns: np.ndarray) -> np.ndarray:
    """(c,) which of the columns (c, n) the earlier ones do not span."""
    products = columns @ columns.T
    least, is_new = _SPANNED * np.diagonal(products), np.zeros(len(columns), bool)
    for place in range(len(columns)):
        if products[place, place] > least[place]:
            is_new[place] = True
            products = products - np.outer(products[place], products[place]) / products[place, place]
    return is_new


class Suspect(NamedTuple):
    """Columns that have no coefficient if an assumption holds."""

    check: str
    term: str
    values: np.ndarray  # (c, n)
    variables: tuple[str, ...] = ()  # what the advice names
    responds: bool = False  # to earlier outcomes, as a predetermined regressor does
    design: Design | None = None  # for columns that are built from earlier outcomes: one that can rebuild them


class NotMade(NamedTuple):
    """A check that cannot be made, and why, as a clause. An empty term stands for all."""

    check: str
    term: str
    reason: str


@dataclass(frozen=True)
class _FurtherLag(Design):
    """A design whose last columns are some dynamic ones a period earlier or, in a static model, the outcome's lag."""

    earlier: np.ndarray  # (n,) each row's predecessor, or -1
    sources: list[int]  # the dynamic columns
    table: np.ndarray  # (c, categories) in a static model, the columns after each outcome

    def feedback(self) -> Feedback:
        known, has_earlier = super().feedback(), self.earlier >= 0
        if places := [known.columns.index(column) for column in self.sources]:
            order, table = known.order[places[0]] + 1, known.table[places]
            multiplier, source = known.multiplier[places][:, self.earlier], known.source[places][:, self.earlier]
        else:
            order, table = 1, self.table
            multiplier, source = np.ones((len(table), len(self.earlier))), np.tile(self.earlier, (len(table), 1))
        n_columns = len(self.blueprint.layout.columns)
        return replace(
            known,
            columns=(*known.columns, *range(n_columns - len(table), n_columns)),
            order=(*known.order, *[order] * len(table)),
            multiplier=np.vstack([known.multiplier, multiplier]),
            source=np.vstack([known.source, np.where(has_earlier, source, -1)]),
            table=np.vstack([known.table, table]),
        )


@dataclass(frozen=True, eq=False)
class Suspects:
    """The columns to try in one fitted model."""

    problem: Problem
    slopes: np.ndarray  # (d, K) the estimates

    def _factors(self, column: int) -> list[Node]:
        return self.problem.sample.design.blueprint.layout.factors([column])

    @cached_property
    def _earlier(self) -> np.ndarray:
        return self.problem.sample.earlier_rows(1)

    @cached_property
    def _no_order(self) -> str:
        """Why a row has no next and no last period; empty if it has."""
        sample = self.problem.sample
        if sample.calendar is None and sample.time_name is None and len(sample.sides) > 2:
            return 'the model has no time column. Name it and the unit, as in unit="origin^destination", time="year"'
        if sample.calendar is None:
            return f"the periods have no known order. {sample.calendar_problem}".removesuffix(".")
        if sample.repeats or sample.design.blueprint.history.index.has_repeats:
            return (
                f"{sample.unit_name} has several rows in one period. Name with unit= and time= the columns that tell "
                "the rows apart"
            )
        return "" if (self._earlier >= 0).any() else f"no {sample.unit_name} has rows in two consecutive periods"

    @cached_property
    def _regressors(self) -> list[int]:
        """The design columns that are neither built from earlier outcomes nor instrumented."""
        sample = self.problem.sample
        others = {*sample.dynamic_columns, *sample.endogenous_columns, *sample.added_columns}
        return [column for column in self.problem.terms.tolist() if column not in others]

    @cached_property
    def _exogenous(self) -> list[int]:
        return [column for column in self._regressors if column not in self.problem.sample.predetermined_columns]

    def _index(self, columns: list[int]) -> np.ndarray:
        """(d, n) these columns' part of the index."""
        return np.asarray(self.slopes[:, np.isin(self.problem.terms, columns)] @ self.problem.sample.x[columns])

    def _at(self, neighbours: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values (c, n) in each row's neighbour, less what this period's regressors predict; else zero."""
        return residuals(self.problem, neighbours >= 0, self.problem.sample.x[self._exogenous], values[:, neighbours])

    def _may_respond(self, variable: Variable) -> bool:
        """False for a trait, a trend such as age, and what is the same for every unit in a period."""
        values = self.problem.sample.design.blueprint.evaluator.column(variable)
        values, has_earlier = np.asarray(getattr(values, "codes", values), float), self._earlier >= 0
        with np.errstate(invalid="ignore"):  # infinity can be a code
            changes = np.nan_to_num(values - values[self._earlier])[has_earlier]
        return not (np.allclose(changes, changes[0], atol=0) or self.problem.is_constant_within(PERIOD, values))

    def _by_term(self, columns: list[int], periods: int = 0) -> dict[str, list[int]]:
        """The columns of each of the formula's terms, under its name so many periods earlier."""
        found: dict[tuple[Node, ...], list[int]] = {}
        for column in columns:
            found.setdefault(tuple(self._factors(column)), []).append(column)

        def name(factors: tuple[Node, ...], members: list[int]) -> str:
            if len(members) == 1 and not periods:
                return self.problem.sample.terms[members[0]]
            # i(year, treated) has `treated` as a second factor, and spells it already.
            written = (factor for factor in factors if f", {factor.text}" not in factors[0].text)
            return ":".join((shifted(factor, periods) if periods else factor).text for factor in written)

        return {name(*item): item[1] for item in found.items()}

    def _variables(self, columns: list[int]) -> tuple[str, ...]:
        found = variables_in(*self._factors(columns[0]))
        return tuple(dict.fromkeys(variable.column for variable in found if self._may_respond(variable)))

    @cached_property
    def _event_terms(self) -> set[str]:
        design = self.problem.sample.design
        cells = () if design.adoption is None else design.adoption.cells.index
        return {*cells, *(name for event in design.events() for name in event.terms.values())}

    def _why_no_lead(self, columns: list[int]) -> str:
        sample = self.problem.sample
        if columns[0] in sample.predetermined_columns:
            return "it is declared predetermined, so it may respond to earlier outcomes"
        if columns[0] in sample.endogenous_columns:
            return "it has instruments"
        may_respond, is_product = self._variables(columns), len(self._factors(columns[0])) > 1
        if (may_respond or is_product) and any(sample.terms[column] in self._event_terms for column in columns):
            return "it times a treatment: call .pretrend_test() to test for anticipation"
        return "" if may_respond else "it moves with time alone, so it cannot respond to the outcome"

    def leads(self) -> Iterator[Suspect | NotMade]:
        """Each regressor in the next period."""
        sample = self.problem.sample
        if reason := self._no_order or ("" if UNIT in sample.sides else "only unit effects call for it"):
            yield NotMade(EXOGENEITY, "", reason)
            return
        terms = self._by_term(sorted({*self._regressors, *sample.endogenous_columns} & {*self.problem.terms.tolist()}))
        reasons = {term: self._why_no_lead(columns) for term, columns in terms.items()}
        tried = [column for term, columns in terms.items() if not reasons[term] for column in columns]
        later = self.problem.sample.earlier_rows(-1)
        leads = dict(zip(tried, self._at(later, sample.x[tried]), strict=True))
        for term, columns in terms.items():
            if reasons[term]:
                yield NotMade(EXOGENEITY, term, reasons[term])
            elif self._is_too_short(later, 2):
                yield NotMade(EXOGENEITY, term, "it needs three consecutive periods")
            else:
                values = sorted((leads[column] for column in columns), key=lambda lead: -lead @ lead)
                yield Suspect(EXOGENEITY, term, np.array(values[:_MOST_COLUMNS]), self._variables(columns))
        for name in (sample.terms[column] for column in range(len(sample.terms)) if column not in self.problem.terms):
            yield NotMade(EXOGENEITY, name, "the fit dropped it")

    def _is_too_short(self, neighbours: np.ndarray, least: int) -> bool:
        """Whether no unit has so many rows with a neighbour."""
        problem = self.problem
        return bool(np.bincount(problem.sample.unit, problem.kept & (neighbours >= 0)).max() < least)

    def lagged_index(self) -> Suspect | NotMade:
        """The regressors' part of last period's index, which offsets the outcome's lag if the errors are correlated."""
        if not self.problem.dynamic_columns:
            return NotMade(SERIAL, "", "the model has no lagged outcome to be mistaken for it: see the further lag")
        if self._no_order or self._is_too_short(self._earlier, 2):
            return NotMade(SERIAL, "", self._no_order or "it needs three consecutive periods beside the first lag's")
        moving = [column for column in self._regressors if self._variables([column])]
        if not moving:
            return NotMade(SERIAL, "", "it needs a regressor that varies from unit to unit over time")
        index = self._index(moving)
        terms = tuple(term for term in self._by_term(moving, 1) if term not in self.problem.sample.terms)
        if set(moving) <= set(self._exogenous):
            return Suspect(SERIAL, INDEX, self._at(self._earlier, index), terms)
        # A unit's mean of a predetermined column would bring in later outcomes.
        return Suspect(SERIAL, INDEX, np.where(self._earlier >= 0, index[:, self._earlier], index), terms, True)

    def square(self) -> Suspect | NotMade:
        """The square of the exogenous regressors' part of the index. Estimated effects would bring in the outcome."""
        if not self._exogenous:
            return NotMade(LINK, "", "it needs a strictly exogenous regressor")
        index = self._index(self._exogenous)
        return Suspect(LINK, SQUARE, (index - index.mean(1, keepdims=True)) ** 2)

    def _deepest_lags(self) -> list[int]:
        """The dynamic columns that look furthest back, without their products with other variables if possible."""
        blueprint, ranks = self.problem.sample.design.blueprint, {}
        for column in self.problem.terms[self.problem.dynamic_columns].tolist():
            past = blueprint.earlier_outcomes(*self._factors(column))
            ranks[column] = max(past.values(), default=1), len(past) == len(variables_in(*self._factors(column)))
        return [column for column, rank in ranks.items() if rank == max(ranks.values())]

    def _guess(self, lagged: np.ndarray) -> np.ndarray:
        """(c, n) a lag's prediction from what a row is conditioned on, so that filling it in adds little noise."""
        sample, has_earlier = self.problem.sample, self._earlier >= 0
        sizes = np.bincount(sample.unit)
        means = [(np.bincount(sample.unit, sample.x[column]) / sizes)[sample.unit] for column in self._exogenous]
        known = np.vstack([np.ones(len(sample.y)), sample.x[[*self._regressors, *sample.dynamic_columns]], *means])
        known /= np.maximum(np.linalg.norm(known, axis=1, keepdims=True), np.finfo(float).tiny)
        return np.asarray(np.linalg.lstsq(known.T[has_earlier], lagged.T[has_earlier], rcond=1e-7)[0].T @ known)

    def further_lag(self) -> Suspect | NotMade:
        """The outcome one period further back than the model looks."""
        problem, sample, model = self.problem, self.problem.sample, self.problem.model
        if self._no_order or self._is_too_short(self._earlier, _LEAST_ROWS):
            beside = " beside the lags'" if problem.dynamic_columns else ""
            return NotMade(FURTHER_LAG, "", self._no_order or f"it needs four consecutive periods{beside}")
        sources, codes = self._deepest_lags()[:_MOST_COLUMNS], np.arange(model.support, dtype=float)
        table = np.eye(len(codes))[1:] if model.outcome.vector_index else codes[None]
        term = shifted(sample.design.blueprint.formula.outcome, 1).text
        if sources:
            term, values = " + ".join(self._by_term(sources, 1)), sample.x[sources]
        elif model.outcome.finite:
            values = table[:, sample.y.astype(int)]
        elif problem.link == "log":
            term, values = f"log1p({term})", np.log1p(sample.y)[None]
        else:
            values = sample.y[None]
        values = np.where(self._earlier >= 0, values[:, self._earlier], self._guess(values[:, self._earlier]))
        design = _FurtherLag(sample.design.blueprint, sample.design.labels, self._earlier, sources, table)
        return Suspect(FURTHER_LAG, term, values, design=design)
