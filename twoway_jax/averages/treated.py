"""The effect on the treated: which rows it averages over, in which groups, and on which scale."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.averages.question import Question
from twoway_jax.averages.responses import Response
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.averaging import Averaging, Request
from twoway_jax.core.panel import Status
from twoway_jax.core.quantities import Treatment, TreatmentEffect
from twoway_jax.covariances.covariance import Covariance
from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.errors import Caution, TwowayError, counted, listing, suggestion
from twoway_jax.families.family import OBSERVED
from twoway_jax.formula.matrix import spelled
from twoway_jax.problem.problem import SEPARATES, Problem
from twoway_jax.rules_of_thumb import FEWEST_CLUSTERS_FOR_A_COHORT, FEWEST_TREATED_CLUSTERS
from twoway_jax.sample.adoption import Adoption
from twoway_jax.solvers.rank import residual_triangle

EVENT, TITLE = "event", "Effect on the treated"
_OF_CELLS = (EVENT, "cohort", "period")
_NEGLIGIBLE = 1e-6  # share of a column

Groups = dict[tuple[Any, ...], np.ndarray]  # a label -> which of the sample's rows (n,) it has


@dataclass(frozen=True, eq=False)
class Treated:
    """The cells of a fit's `did` term, and what the fit could estimate of them."""

    problem: Problem  # of the first fit, which settles what is identified
    adoption: Adoption

    @cached_property
    def cell(self) -> np.ndarray:
        """(n,) each row's position among the cells; -1 for a control."""
        return self.problem.sample.design.blueprint.evaluator.value(self.adoption.term).codes.astype(int) - 1

    def _in_rows(self, of_cells: Any) -> np.ndarray:
        """(n,) the rows of some cells that an average counts. A separated multinomial row has no known limit."""
        unknown = (self.problem.status == Status.SEPARATED) & self.problem.model.outcome.vector_index
        return np.append(of_cells, False)[self.cell] & self.problem.averaged & ~unknown

    @cached_property
    def columns(self) -> np.ndarray:
        """The places in the panel of the estimated columns that hold the term, alone or in a product."""
        columns = self.problem.sample.design.blueprint.layout.columns
        holds = [any(piece.factor == self.adoption.term for piece in columns[j]) for j in self.problem.terms]
        return np.flatnonzero(holds)

    @cached_property
    def is_measured(self) -> np.ndarray:
        """Which cells have a coefficient that sets them against the controls.

        Where a cohort's or a period's controls carry no information, its cells add up to a fixed effect. One of them
        is dropped, and the others are then measured against that one, which is no effect of the treatment.
        """
        problem, names = self.problem, self.adoption.cells.index
        is_estimated = ~names.isin(list(problem.dropped_terms))
        has_rows = problem.devices.total(np.bincount(self.cell[problem.kept] + 1, minlength=len(names) + 1))[1:] > 0
        collinear = [problem.sample.terms.index(name) for name in names[~is_estimated & has_rows]]
        if not collinear or not is_estimated.any():
            return is_estimated
        require("an effect on the treated whose cells lack controls", Traits(problem))
        terms, n_estimated = np.append(problem.terms, collinear), len(problem.terms)
        triangle = residual_triangle(problem, problem.sample.x[terms])[0]
        estimated, dropped = triangle[:, :n_estimated], triangle[:, n_estimated:]
        parts = np.linalg.lstsq(estimated, dropped)[0] * np.linalg.norm(estimated, axis=0)[:, None]
        sizes = np.sqrt(problem.sample.x[collinear][:, problem.kept].mean(1))
        spanning = np.array(problem.term_names)[(np.abs(parts) > _NEGLIGIBLE * sizes).any(1)]
        return is_estimated & ~names.isin(spanning)

    def notes(self) -> list[str]:
        """A warning on the treated rows whose effect cannot be had."""
        cells, problem = self.adoption.cells, self.problem
        is_treated = cells[EVENT].to_numpy() >= 0
        lost = is_treated & ~self.is_measured
        n_lost, n_treated = problem.devices.total(
            [np.append(one, False)[self.cell].sum() for one in (lost, is_treated)]
        )
        if not n_lost:
            return []
        share = f"{n_lost:,} of the {n_treated:,} treated rows"
        text = (
            f"The effect on the treated leaves out {share}: those of {counted(int(lost.sum()), 'cell')} without an "
            f"estimate against the controls ({listing(cells.index[lost], 3)})."
        )
        if any(problem.dropped_terms.get(name) == SEPARATES for name in cells.index[lost]):
            text += (
                " The outcome is at its bound throughout such a cell, or its controls, so these are the most extreme "
                "effects, and the rest may not stand for them. To keep them, merge small cohorts or use longer "
                "periods; or fit family='gaussian'."
            )
        return [Caution(text, f"The effect on the treated leaves out {share}, whose cells have no estimate.")]

    def groups(self, by: list[str], before: bool = False) -> Groups:
        """The measured rows in each combination of `by`'s values. Only a path by event has those before treatment.

        With `before`, those alone.
        """
        event = self.adoption.cells[EVENT].to_numpy()
        rows = self._in_rows(self.is_measured & (event < 0 if before else (event >= 0) | (EVENT in by)))
        if not self.problem.devices.total(rows.any()):
            which = "cell before the treatment" if before else "treated cell"
            raise TwowayError(f"No {which} has an estimate against the controls.", " ".join(self.notes()))
        if not by:
            return {(): rows}
        require("by", Traits(self.problem))
        places = np.flatnonzero(rows)
        keys = pd.DataFrame({name: self._values(name, places) for name in by})
        groups = {}
        for label, group in keys.groupby(by, observed=True):
            groups[label] = np.zeros(len(rows), bool)
            groups[label][places[group.index]] = True
        return groups

    def cautions(self, covariance: Covariance, by: Sequence[str] = ()) -> list[str]:
        """The warnings on the effects in the groups of `by`."""
        try:
            thin = self.with_few_clusters(self.groups(list(by)), covariance)
        except TwowayError:  # no cell has an estimate
            thin = []
        if not thin:
            return self.notes()
        labels = listing(("/".join(map(spelled, label)) for label in thin), 8)
        which = f" for {'/'.join(by)} {labels}" if by else ""
        text = (
            f"Do not rely on the standard errors of the effect on the treated{which}. Few treated units or clusters "
            "stand behind it for its number of cohorts, and robust or clustered standard errors then miss much of "
            "their noise."
        )
        return [*self.notes(), Caution(text, f"Few treated clusters{which}: the standard errors are too small.")]

    def with_few_clusters(self, groups: Groups, covariance: Covariance) -> list[tuple[Any, ...]]:
        """The groups whose robust standard errors miss much of the treated units' own noise.

        A cohort's residuals sum to zero in each of its cells, so a sandwich loses one cluster for each cohort.
        """
        problem, sample = self.problem, self.problem.sample
        if problem.devices.n_hosts > 1 or not isinstance(covariance, Sandwich):
            return []
        of_units = [name for name in covariance.clusters if self.adoption.time not in sample.columns_of(name)]
        ways = [sample.codes_of(name) for name in of_units] or [
            np.arange(len(sample.y)) if sample.repeats else sample.unit
        ]
        starts = self.adoption.starts[sample.rows]

        def are_few(rows: np.ndarray) -> bool:
            count = min(len(pd.unique(codes[rows])) for codes in ways)
            return count < max(FEWEST_TREATED_CLUSTERS, FEWEST_CLUSTERS_FOR_A_COHORT * len(pd.unique(starts[rows])))

        return [label for label, rows in groups.items() if are_few(rows & problem.kept)]

    def _values(self, name: str, rows: np.ndarray) -> pd.Series:
        sample = self.problem.sample
        if name in _OF_CELLS:
            return self.adoption.cells[name].iloc[self.cell[rows]].reset_index(drop=True)
        if name not in sample.frame:
            near = suggestion(name, [*_OF_CELLS, *sample.frame.columns])
            raise TwowayError(f"`by` takes 'event', 'cohort', 'period' or a column, and there is no {name!r}.{near}")
        values = sample.frame[name].iloc[sample.rows[rows]].reset_index(drop=True)
        if values.isna().any():
            row = sample.rows[rows[values.isna().argmax()]]
            raise TwowayError(f"The column {name!r} is missing in row {row + 1}: give that row a group.")
        return values

    def _categories(self, codes: Iterable[int]) -> dict[int, tuple[Any, ...]]:
        """What each of the outcome's categories adds to a label."""
        categories = self.problem.sample.categories or ()
        return {code: (categories[code],) if self.problem.model.outcome.labelled else () for code in codes}

    def on_outcome(self, groups: Groups, names: list[str], response: Response) -> Question:
        """The mean of G(η) − G(η − τ) in each group, for each category of an ordered or categorical outcome."""
        problem, requests = self.problem, []
        spec = Averaging(problem.model, TreatmentEffect(response.mean))
        for label, rows in groups.items():
            member = problem.devices.put(rows[problem.placement.source])
            for code, category in self._categories(response.categories).items():
                data = Treatment(self.columns, problem.centre[self.columns], np.int32(code))
                requests.append(Request((*label, *category), spec, data, member))
        title = TITLE if response.mean == OBSERVED else f"{TITLE} ({response.mean} outcome)"
        return Question(requests, names + ["outcome"] * problem.model.outcome.labelled, title)

    def on_index(self, groups: Groups) -> dict[tuple[Any, ...], np.ndarray]:
        """A label -> the weights (p,) that turn the coefficients into the mean of τ in its group."""
        problem, model, sample = self.problem, self.problem.model, self.problem.sample
        sizes = sample.weights.values * model.trials(sample.columns)
        # A multinomial has an index for each category but the base.
        indices = self._categories(range(1, model.support)).values() if model.outcome.vector_index else [()]
        weights = {}
        for label, rows in groups.items():
            design = sample.x[np.ix_(problem.terms[self.columns], rows)]
            means = problem.devices.total(design @ sizes[rows]) / problem.devices.total(sizes[rows].sum())
            for place, category in enumerate(indices):
                weights[*label, *category] = np.zeros(len(problem.names))
                weights[*label, *category][place * len(problem.terms) + self.columns] = means
        return weights
