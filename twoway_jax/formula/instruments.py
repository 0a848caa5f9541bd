"""The third part of a formula, `d ~ z`: endogenous regressors and their instruments."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from twoway_jax.errors import TwowayError
from twoway_jax.formula.trees import Term, variables_in

EXAMPLE = "'y ~ x | id + year | d ~ z'"


@dataclass(frozen=True)
class Instruments:
    """What a formula says of its first stage. Each dict goes from a term to its text."""

    endogenous: dict[Term, str]
    excluded: dict[Term, str]  # the instruments
    others: dict[Term, str]  # the regressors before the first bar
    sets: str  # as written

    def is_endogenous(self, term: Term) -> bool:
        """Whether a term is built from an endogenous one, as d's square and its interactions are."""
        return any(set(variables_in(*one)) <= set(variables_in(*term)) for one in self.endogenous)

    def is_excluded(self, term: Term) -> bool:
        """Whether a term is one of the instruments."""
        return any(set(term) == set(one) for one in self.excluded)

    def first_stage(self, without: Collection[Term], further: Iterable[str]) -> str:
        """The text after the first stage's ~. It leaves out some regressors, and adds `further` ones."""
        exogenous = [text for term, text in self.others.items() if term not in without and not self.is_endogenous(term)]
        return f"{' + '.join([*exogenous, *further, *self.excluded.values()])} | {self.sets}"

    def check(self) -> None:
        """Refuse a term that has two roles."""
        if not self.endogenous or not self.excluded:
            raise TwowayError(f"The formula's third part needs a regressor and an instrument, as in {EXAMPLE}.")
        for term, text in self.excluded.items():
            if self.is_endogenous(term):
                raise TwowayError(f"{text} cannot be an instrument: it is built from an endogenous regressor.")
        for term, text in self.others.items():
            if any(set(term) == set(one) for one in self.endogenous):
                raise TwowayError(f"{text} has instruments, so write it only in the third part, as d is in {EXAMPLE}.")
            if self.is_excluded(term):
                raise TwowayError(
                    f"{text} is both a regressor and an instrument: write it once. An instrument must have no effect "
                    "of its own on the outcome, and the regressors enter the first stage without being named again."
                )
