"""How the sets of effects hang together, and so how J's corner is best solved."""

import numpy as np

from twoway_jax.errors import TwowayError, listing
from twoway_jax.runtime.devices import Devices
from twoway_jax.sample.sample import Sample

ALWAYS_FACTORED = 1_200  # effects in the corner
MOST_FACTORED = 10_000  # levels; that factor takes 0.8 GB, and seconds a step
# Conjugate gradients need a few iterations for each link in the longest chain of groups that share rows.
_SHORT_CHAIN, _LONGEST_CHAIN = 40, 1_000


def _longest_chain(sample: Sample, sides: tuple[str, ...]) -> int:
    """How many links part the best-linked group from the farthest that it reaches."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    long, *others = (sample.effects[side] for side in sides)
    starts = np.cumsum([len(one.labels) for one in (long, *others)])
    ends = np.concatenate([start + one.codes for start, one in zip(starts, others, strict=False)])
    graph = sparse.csr_array((np.ones(len(ends)), (np.tile(long.codes, len(others)), ends)), (starts[-1], starts[-1]))
    order, before = breadth_first_order(graph, int(np.bincount(ends).argmax()), directed=False)
    group, length = order[-1], 0
    while before[group] >= 0 and length <= _LONGEST_CHAIN:
        group, length = before[group], length + 1
    return length


def must_iterate(sample: Sample, sides: tuple[str, ...], sizes: dict[str, int], dim: int, devices: Devices) -> bool:
    """Whether conjugate gradients take the place of the corner's factor. `sides` has the longest first."""
    n_levels = sum(sizes[side] for side in sides[1:])
    if dim * n_levels <= ALWAYS_FACTORED:
        return False
    chain = int(devices.from_each_host(_longest_chain(sample, sides)).max())
    if n_levels > MOST_FACTORED and chain > _LONGEST_CHAIN:
        raise TwowayError(
            f"The effects of {listing(sample.effects[side].name for side in sides)} hang together only through "
            f"chains of over {_LONGEST_CHAIN:,} groups, and beside the largest set they have {n_levels:,} levels. So "
            f"weak a linkage is fitted with up to {MOST_FACTORED:,}: use coarser sets, or fit the parts one by one."
        )
    return n_levels > MOST_FACTORED or chain <= _SHORT_CHAIN
