"""Changes to a prepared sample: computed design columns, and those declared to respond to earlier outcomes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from twoway_jax.errors import TwowayError, listing, suggestion
from twoway_jax.formula.matrix import Piece
from twoway_jax.formula.trees import Added, Node, variables_in
from twoway_jax.formula.variables import Values
from twoway_jax.sample.sample import Sample


def with_columns(sample: Sample, columns: Mapping[str, np.ndarray]) -> Sample:
    """The sample with these columns (n,) after its own. They have no partial effect, and averages hold them fixed."""
    if taken := [name for name in columns if name in sample.terms]:
        raise TwowayError(f"The term {listing(taken)} has the name of another parameter: rename the column.")
    blueprint, x = sample.design.blueprint, np.vstack([sample.x, *columns.values()])
    values: dict[Node, Values] = {
        Added(name, text=name): row for name, row in zip(columns, x[len(sample.x) :], strict=True)
    }
    pieces = ((Piece(factor, factor.text),) for factor in values)
    layout = replace(blueprint.layout, columns=(*blueprint.layout.columns, *pieces))
    blueprint = replace(blueprint, layout=layout, evaluator=blueprint.evaluator.holding(values))
    return replace(sample, terms=layout.names, x=x, design=replace(sample.design, blueprint=blueprint))


def _columns_by_variable(sample: Sample) -> dict[str, list[int]]:
    """Each column of the data that a term uses -> the design columns that are built from it, or from its lags."""
    layout, found = sample.design.blueprint.layout, dict[str, list[int]]()
    for column in range(len(sample.terms)):
        for name in dict.fromkeys(variable.column for variable in variables_in(*layout.factors([column]))):
            found.setdefault(name, []).append(column)
    return found


def with_predetermined(sample: Sample, names: Iterable[str]) -> Sample:
    """Mark every column that is built from one of the named variables. A term's name stands for its variables."""
    by_variable, marked = _columns_by_variable(sample), set[int]()
    for name in names:
        if name in by_variable:
            marked.update(by_variable[name])
        elif name in sample.terms:
            marked.update(*(columns for columns in by_variable.values() if sample.terms.index(name) in columns))
        else:
            raise TwowayError(
                f"`predetermined` names {name!r}, which is not a regressor of the formula: choose from "
                f"{listing(by_variable, 12)}.{suggestion(name, by_variable)}"
            )
    return replace(sample, predetermined_columns=tuple(sorted(marked - set(sample.dynamic_columns))))
