"""The dyadic covariance (Fafchamps and Gubert 2007; Aronow, Samii and Assenova 2015)."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from twoway_jax.covariances.sandwich import Sandwich
from twoway_jax.covariances.terms import Term, crossed
from twoway_jax.errors import Caution, TwowayError
from twoway_jax.rules_of_thumb import ENOUGH_MEMBERS


def _products(lower: np.ndarray, upper: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Of the sums (q, G) of pairs with a member in common. A pair meets itself under both members, and counts once."""
    size, apart = upper.max() + 1, sums * (lower != upper)
    by_member = np.array(
        [np.bincount(lower, one, size) + np.bincount(upper, two) for one, two in zip(sums, apart, strict=True)]
    )
    return np.asarray(by_member @ by_member.T - apart @ apart.T)


@dataclass(frozen=True, eq=False)
class Dyadic(Sandwich):
    """Two rows are linked if their pairs share a member, in either role. `clusters` names the two members."""

    scales_up = False

    @property
    def label(self) -> str:
        return f"dyadic by {' and '.join(self.clusters)}"

    @property
    def described(self) -> str:
        return f"{self.label} ({self._members.max() + 1:,} members)"

    @cached_property
    def _ways(self) -> list[Term]:
        return [Term.of(self.codes_of(name)) for name in self.clusters]

    @cached_property
    def _members(self) -> np.ndarray:
        """(2, rows) each kept row's members, numbered alike in both roles."""
        sample, ways = self.problem.sample, self._ways
        examples = (sample.rows[self.problem.kept][np.unique(way.codes, return_index=True)[1]] for way in ways)
        first, second = map(sample.labels_of, self.clusters, examples)
        codes, labels = pd.factorize(np.append(first, second))
        if len(labels) == len(codes):
            raise TwowayError(
                f"The columns {' and '.join(map(repr, self.clusters))} have no label in common. Label each member "
                f'alike in both, or for two kinds of members write vcov={{"CRV1": "{"+".join(self.clusters)}"}}.'
            )
        return np.array([codes[ways[0].codes], codes[len(first) + ways[1].codes]])

    @cached_property
    def _terms(self) -> list[Term]:
        lower, upper = np.sort(self._members, axis=0)
        codes = crossed(lower, upper)
        example = np.unique(codes, return_index=True)[1]
        return [Term.of(codes, kernel=partial(_products, lower[example], upper[example]))]

    @property
    def _remedy(self) -> str:
        return f'That happens with few members: compare vcov={{"CRV1": "{"^".join(self.clusters)}"}}.'

    def _advice(self, name: str, term: str) -> str:
        return ""

    def _count_notes(self, term: str) -> list[str]:
        if (count := self._members.max() + 1) >= ENOUGH_MEMBERS:
            return []
        return [Caution(f"With only {count} members, dyadic standard errors are noisy and often too small.")]
