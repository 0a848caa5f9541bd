"""The averages that one call of a user stands for: their options, and the rows that they run over."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.averaging import Request
from twoway_jax.errors import TwowayError, check_choice, check_flag, suggestion
from twoway_jax.problem.problem import Problem

By = str | Iterable[str] | None


@dataclass(frozen=True)
class AverageSettings:
    """How an average is corrected, and what its standard error allows for. See `Fit.ape`."""

    posterior: str = "plug-in"
    population: bool = False
    bias_rows: str = "all"

    @classmethod
    def of(cls, settings: dict[str, Any], *others: str) -> "AverageSettings":
        """From a call's leftover keywords. `others` are its further options, for the message about a mistyped one."""
        for name in settings:
            check_choice("option", name, (*others, *cls.__dataclass_fields__, "by", "contrast", "vcov", "level"))
        return cls(**settings)

    def __post_init__(self) -> None:
        check_choice("posterior", self.posterior, ("plug-in", "mean"))
        check_choice("bias_rows", self.bias_rows, ("all", "kept"))
        check_flag("population", self.population)


class Question(NamedTuple):
    """The rows of a table that is yet to be computed."""

    requests: list[Request]
    names: list[str]  # of the parts of each request's label
    title: str  # what the estimates are, such as "Average elasticity"
    left_out: tuple[tuple[str, str], ...] = ()  # the variables that get no row, each with the reason


def count_rows(problem: Problem, requests: list[Request]) -> list[int]:
    """How many rows each request averages over."""
    counts = {}
    for key, member in {id(request.member): request.member for request in requests}.items():
        rows = problem.averaged & (True if member is None else problem.placement.rows(member))
        counts[key] = int(problem.devices.total(np.count_nonzero(rows)))
    return [counts[id(request.member)] for request in requests]


def _groups_of(problem: Problem, column: Any) -> tuple[np.ndarray, list[Any]]:
    """Each averaged row's position (n,) among a column's sorted values, and those values."""
    sample, averaged = problem.sample, problem.averaged
    if not isinstance(column, str):
        raise TwowayError(f"`by` must name one column, or be a list of names, not {column!r:.60}.")
    if column not in sample.frame:
        raise TwowayError(f"`by` must name a column, and there is no {column!r}.{suggestion(column, sample.frame)}")
    values = sample.frame[column].iloc[sample.rows]
    codes = pd.factorize(values.where(averaged), sort=True)[0]
    if (unknown := averaged & (codes < 0)).any():
        row = sample.rows[unknown][0] + 1
        raise TwowayError(f"The column {column!r} is missing in row {row}: give that row a group.")
    seen, firsts = np.unique(codes, return_index=True)
    return codes, values.iloc[firsts[seen >= 0]].tolist()


def grouped(problem: Problem, by: By, question: Question) -> Question:
    """Repeat each request for each value of the column `by`, or each combination of several, that has rows."""
    require("by", Traits(problem))
    columns = list(by) if isinstance(by, list | tuple) and by else [by]
    codes, values = zip(*(_groups_of(problem, column) for column in columns), strict=True)
    if len(set(columns)) < len(columns):
        raise TwowayError(f"`by` names a column twice: {columns!r}.")
    shape, averaged = [len(one) for one in values], problem.averaged
    cell = np.where(averaged, np.ravel_multi_index(codes, shape, mode="clip"), -1)
    table = cell[problem.placement.source]
    groups = {
        tuple(one[code] for one, code in zip(values, np.unravel_index(place, shape), strict=True)): table == place
        for place in np.unique(cell[averaged])
    }
    requests = []
    for request in question.requests:
        for labels, in_group in groups.items():
            member = in_group if request.member is None else in_group & request.member
            if request.member is None or count_rows(problem, [request._replace(member=member)])[0]:
                requests.append(request._replace(label=(*request.label, *labels), member=member))
    names = [f"observed {column}" if column in question.names else str(column) for column in columns]
    return question._replace(requests=requests, names=[*question.names, *names])
