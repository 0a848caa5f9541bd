"""Which of a model's means an answer is about, and what becomes of it in the rows whose fixed effects are infinite."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.core.binding import link_of
from twoway_jax.core.model import Columns, Model
from twoway_jax.core.quantities import FAR, PartialEffect
from twoway_jax.errors import TwowayError, counted, listing, warn
from twoway_jax.families.family import OBSERVED
from twoway_jax.formula.matrix import spelled
from twoway_jax.problem.problem import Problem
from twoway_jax.runtime.compiled import compiled

BOTH_ENDS = (-1, 1)


class Response(NamedTuple):
    """What `outcome=` chooses."""

    mean: str  # the outcome's own, or one of the family's further means
    categories: tuple[int, ...]  # the positions of those to report; (0,) for an outcome that has one mean

    @classmethod
    def of(cls, problem: Problem, outcome: Any, request: str) -> "Response":
        """From a mean's name, or from one or several categories of an ordered or categorical outcome."""
        if not problem.model.outcome.labelled:
            problem.model.family.check_mean_name(mean := OBSERVED if outcome is None else outcome)
            if mean == OBSERVED:
                require(request, Traits(problem))
            return cls(mean, (0,))
        require(request, Traits(problem))
        categories = problem.sample.categories or ()
        codes = {spelled(category): code for code, category in enumerate(categories)}
        several = isinstance(outcome, Iterable) and not isinstance(outcome, str)
        chosen = categories if outcome is None else list(outcome) if several else [outcome]
        found = [categories.index(one) if one in categories else codes.get(spelled(one), -1) for one in chosen]
        if not found or min(found) < 0:
            raise TwowayError(
                f"`outcome` must be among the categories of {problem.sample.outcome_name} ({listing(codes, 12)}), "
                f"not {outcome!r:.60}."
            )
        return cls(OBSERVED, tuple(dict.fromkeys(found)))

    def is_the_index(self, problem: Problem) -> bool:
        """Whether it is a further mean that never levels off, as a latent outcome's."""
        sample = problem.sample
        return self.mean != OBSERVED and link_of(problem.model, sample.y, sample.columns, self.mean) == "identity"

    def described(self, problem: Problem) -> str:
        """As in "hours" or "hours (latent)"."""
        return problem.sample.outcome_name + ("" if self.mean == OBSERVED else f" ({self.mean})")


@compiled
def _far_slopes(spec: tuple[Model, PartialEffect], extras: Array, columns: Columns, category: Array) -> Array:
    """(2, 2) a response's slope in the index at each of its ends: far out, and further still."""
    model, quantity = spec
    eta = jnp.broadcast_to(FAR * jnp.outer(jnp.array(BOTH_ENDS), jnp.array([0.8, 1.0])), (model.index_dim, 2, 2))
    columns = {name: jnp.broadcast_to(value, (2, 2)) for name, value in columns.items()}
    return jax.jvp(lambda at: quantity.response(model, at, extras, columns, category), (eta,), (jnp.ones_like(eta),))[1]  # type: ignore[no-any-return]


def unbounded_ends(problem: Problem, response: Response) -> tuple[int, ...]:
    """The ends of the index towards which the slope of the log mean has no limit. A probit's has none at -inf."""
    model, sample = problem.model, problem.sample
    if not model.outcome.unitless:  # no index is known to be far out
        return BOTH_ENDS
    spec, first_row = (
        (model, PartialEffect(scale="log", outcome=response.mean)),
        {n: v[0] for n, v in sample.columns.items()},
    )
    extras = model.split(np.asarray(problem.start.common))[1]  # type: ignore[arg-type]
    slopes = np.array([_far_slopes(spec, extras, first_row, np.int32(code)) for code in response.categories])
    settled = np.isclose(slopes[..., 0], slopes[..., 1], rtol=1e-6, atol=1e-6).all(0)
    return tuple(end for end, has_limit in zip(BOTH_ENDS, settled, strict=True) if not has_limit)


def rows_without_limit(problem: Problem, ends: tuple[int, ...], subject: str) -> np.ndarray:
    """(n,) the rows whose index is infinite at these ends, with a warning that the average leaves them out."""
    sample = problem.sample
    is_infinite = ~problem.kept & (problem.averaged)
    rows = is_infinite & np.isin(np.where(problem.model.end_of(sample.y, sample.columns) < 0, -1, 1), ends)
    if count := int(problem.devices.total(rows.sum())):
        warn(
            f"This average leaves out {counted(count, 'row')} with an infinite fixed effect or a perfectly predicted "
            f"outcome, where the {subject} is infinite. It describes the other rows, and not the whole sample."
        )
    return np.asarray(rows)
