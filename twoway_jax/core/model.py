"""A family bound to one data set's sizes, with its one-row functions lifted to tables of rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.families.family import CUTOFFS, Family
from twoway_jax.families.outcomes import OUTCOMES, TRIALS, Limits, Outcome, end_of

Columns = dict[str, Array]


def over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lift a function of one row to arguments and results whose last two axes are the table of rows."""
    # Lines outside, columns inside: in the other order XLA computes on the transposed table.
    return jax.vmap(jax.vmap(function, in_axes=-1, out_axes=-1), in_axes=-2, out_axes=-2)


@dataclass(frozen=True)
class Model:
    """All that a compiled program needs to know of the likelihood. Equal models share compiled code."""

    family: Family
    support: int = 0  # how many values of a discrete outcome to sum over; 0 where no sum is needed
    extra_shapes: tuple[tuple[int, ...], ...] = ()
    first_cutoff: float = 0.0
    canonical: bool = False  # the curvature does not depend on the outcome, and there are no extra parameters
    summable: bool = False  # the outcome is discrete, and exp(ℓ) sums to one over its values
    curved: bool = True  # every row's curvature is positive, so that each H_g has a logarithm
    linear_score: bool = False  # of a quasi-likelihood: the score is linear in the outcome
    scale: float = 1.0  # what ℓ is divided by. A quasi-likelihood's is arbitrary, and tolerances need one near 1
    behaviour: str = ""  # a digest of what a user's functions computed when they were bound

    @property
    def outcome(self) -> Outcome:
        """What is known of the family's kind of outcome."""
        return OUTCOMES[self.family.outcome]

    @property
    def index_dim(self) -> int:
        """d, the length of a row's index."""
        return self.support - 1 if self.outcome.vector_index else 1

    @property
    def n_cutoffs(self) -> int:
        """How many cutoffs are estimated: all but the first."""
        return self.support - 2 if self.outcome.has_cutoffs else 0

    @property
    def extra_names(self) -> list[str]:
        """The names of the common parameters that follow the slopes: the cutoffs, then the family's."""
        names = [f"cut{k + 2}" for k in range(self.n_cutoffs)]
        for name, shape in zip(self.family.extra, self.extra_shapes, strict=True):
            names += [f"{name}{k + 1}" for k in range(shape[0])] if shape else [name]
        return names

    @property
    def n_extras(self) -> int:
        """m, how many common parameters follow the slopes."""
        return len(self.extra_names)

    @property
    def ends(self) -> Limits:
        """The outcomes that an index of minus and of plus infinity make certain. A name stands for a column of them."""
        if self.outcome.finite:
            return 0, self.support - 1
        return self.family.censored_at if self.outcome.ends == (None, None) else self.outcome.ends

    def end_of(self, y: Any, columns: Mapping[str, Any]) -> Any:
        """Which rows are at an end: -1 at the lowest outcome, 1 at the highest, 0 between. For a scalar index."""
        return end_of(self.ends, y, columns)

    @property
    def values(self) -> np.ndarray:
        """The values of a discrete outcome that its law is summed over."""
        return np.arange(int(self.outcome.positive), self.support, dtype=float)

    @property
    def has_mean(self) -> bool:
        """Whether the outcome's mean is given, or follows from its law."""
        return self.summable or self.family.mean is not None

    @property
    def has_law(self) -> bool:
        """Whether expectations over the outcome can be taken."""
        return self.summable or self.family.quadrature is not None

    @property
    def is_least_squares(self) -> bool:
        """Whether ℓ is quadratic in the index, and the only extra parameter is the errors' standard deviation."""
        return self.family.error_scale is not None and self.extra_shapes == ((),) and self.has_law

    def trials(self, columns: Mapping[str, Any]) -> Any:
        """How many single observations each row stands for. Its outcome times this is the one in the data."""
        return columns[TRIALS] if self.outcome.has_trials else 1.0

    def start(self, y: np.ndarray, n_terms: int) -> np.ndarray:
        """Starting values of the common parameters: the slopes, the cutoffs, the family's own."""
        cutoffs = np.zeros(0)
        if self.n_cutoffs:
            shares = np.cumsum(np.bincount(y.astype(int).ravel(), minlength=self.support) + 0.5)
            log_odds = np.log(shares[:-1] / (shares[-1] - shares[:-1]))
            cutoffs = self.first_cutoff + log_odds[1:] - log_odds[0]
        starts = [extra.start_for(y).ravel() for extra in self.family.extras.values()]
        return np.concatenate([np.zeros(self.index_dim * n_terms), cutoffs, *starts])

    def floors(self, n_common: int) -> np.ndarray:
        """(p,) where each common parameter may come to rest; minus infinity for most."""
        floors = [
            np.full(shape or 1, -np.inf if extra.floor is None else extra.floor)
            for extra, shape in zip(self.family.extras.values(), self.extra_shapes, strict=True)
        ]
        return np.concatenate([np.full(n_common - sum(map(len, floors)), -np.inf), *floors])

    def split(self, common: Array) -> tuple[Array, Array]:
        """The slopes (d, K) and the extra parameters (m,)."""
        n_slopes = len(common) - self.n_extras
        return common[:n_slopes].reshape(self.index_dim, n_slopes // self.index_dim), common[n_slopes:]

    def named(self, extras: Array) -> dict[str, Array]:
        """The extra parameters as the family's functions get them."""
        named, used = {}, self.n_cutoffs
        if self.outcome.has_cutoffs:
            named[CUTOFFS] = jnp.append(self.first_cutoff, extras[:used])
        for name, shape in zip(self.family.extra, self.extra_shapes, strict=True):
            size = shape[0] if shape else 1
            named[name] = extras[used : used + size].reshape(shape)
            used += size
        return named

    def admits(self, common: Array) -> Array:
        """Whether the extra parameters meet their constraints."""
        named = self.named(self.split(common)[1])
        met = [jnp.diff(named[CUTOFFS]) > 0] if self.outcome.has_cutoffs else []
        for name, extra in self.family.extras.items():
            values = jnp.ravel(named[name])
            met += [values > extra.bounds[0], values < extra.bounds[1]]
            met += [jnp.diff(values) > 0] if extra.constraint == "increasing" else []
        return jnp.concatenate(met).all() if met else jnp.array(True)

    def lift(self, function: Callable[..., Any], eta: Array, extras: Array, columns: Columns, *leading: Any) -> Any:
        """Apply one of the family's functions, `function(*leading, eta, extra)`, to every row."""
        named = self.named(extras)

        def one_row(index: Array, row: Columns, *first: Any) -> Any:
            return function(*first, index, named | row)

        return over_rows(one_row)(eta if self.outcome.vector_index else eta[0], columns, *leading)

    def loglik(self, y: Array, eta: Array, extras: Array, columns: Columns) -> Array:
        """ℓ (S, C), from the outcomes (S, C) or one for all rows, and the index (d, S, C)."""
        y = jnp.asarray(y).astype(jnp.int32 if self.outcome.labelled else eta.dtype)
        if y.ndim:
            rows = self.lift(self.family.loglik, eta, extras, columns, jnp.broadcast_to(y, eta.shape[1:]))
        else:  # spread over the rows, it would make the gradient of cuts[y] a slow scatter
            rows = self.lift(partial(self.family.loglik, y), eta, extras, columns)
        return rows if self.scale == 1 else rows / self.scale
