"""A small network with three sets of effects, and dummy designs for any sets."""

import numpy as np
import pandas as pd
from panels import _draw

THREE = "o^year + d^year + o^d"
PAIRS = {"unit": "o^d", "time": "year"}


def network(family="logit", n_nodes=10, n_periods=6, seed=0):
    rng = np.random.default_rng(seed)
    o, d, year = (part.ravel() for part in np.indices((n_nodes, n_nodes, n_periods)))
    effects = (rng.normal(0, 0.3, (n_nodes, size)) for size in (n_periods, n_periods, n_nodes))
    index = sum(table[first, second] for table, first, second in zip(effects, (o, d, o), (year, year, d), strict=True))
    x, z = rng.normal(0, 0.8, (2, len(o))) + 0.3 * index
    y = _draw(family, 0.8 * x - 0.4 * z + index, rng)
    return (
        pd.DataFrame({"o": o, "d": d, "year": 2001 + year, "y": y, "x": x, "z": z})
        .query("o != d")
        .reset_index(drop=True)
    )


def with_sets(data, sets):
    """The data with a column for each interacted set, and the sets' names."""
    names = [name.strip() for name in sets.split("+")]
    return data.assign(
        **{name: data[name.split("^")].astype(str).agg("^".join, axis=1) for name in names if "^" in name}
    ), names
