"""Design columns that are computed for a sample, and are no term of its formula."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from twoway_jax.errors import TwowayError, listing
from twoway_jax.formula.coding import Piece
from twoway_jax.formula.trees import Added, Node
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
