"""Reading `outcome ~ terms | unit + time`, which may end in `| endogenous ~ instruments`."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from twoway_jax.errors import TwowayError
from twoway_jax.formula import limits
from twoway_jax.formula.effect_sets import Key, Slopes, parse_sets
from twoway_jax.formula.expressions import least_width, parse_expression
from twoway_jax.formula.names import QUOTED, hide_backticks, outline, show_backticks, split_outside
from twoway_jax.formula.shorthands import spell_out_ranges
from twoway_jax.formula.spellings import habit_hint, stata_hint
from twoway_jax.formula.trees import Call, Functions, Node, Term, factors_in, is_call, newest_lags, variables_in, walk

EXAMPLE = "'y ~ x | id + year | d ~ z'"
_ONE_FACTOR = re.compile(r"[^\W\d][\w.]*(\(#*\))?")  # a name or a call, in an outline
_SHAPE = "Write the formula as 'y ~ x1 + x2 | unit + time', or with '| unit' for unit effects alone."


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


@dataclass(frozen=True)
class Formula:
    """A formula's text, read against the data's column names."""

    outcome: Node
    terms: tuple[Term, ...]
    sets: tuple[Key, ...]  # after the bar, as written
    slopes: dict[Key, Slopes] = field(default_factory=dict)  # of the sets that have any
    instruments: Instruments | None = None  # their endogenous terms are the first of `terms`

    @property
    def instrument_factors(self) -> list[Node]:
        """The expressions in the instruments, which a row needs though they are in no design column."""
        return factors_in(self.instruments.excluded if self.instruments else ())

    @property
    def slope_variables(self) -> list[Node]:
        """The expressions on which some set's groups have slopes."""
        return factors_in(slopes.variables for slopes in self.slopes.values())

    @property
    def factors(self) -> list[Node]:
        """The expressions in the terms, each once."""
        return factors_in(self.terms)

    @property
    def columns_of_levels(self) -> set[str]:
        """The columns that enter only through i(), and so may hold infinity as a code."""
        factors = [*self.factors, *self.instrument_factors]
        inside = [factor for factor in factors if is_call(factor, ("i",))]
        others = (factor for factor in factors if factor not in inside)
        outside = variables_in(self.outcome, *others, *self.slope_variables)
        return {variable.column for variable in variables_in(*inside)} - {variable.column for variable in outside}


def parse_formula(formula: str, columns: Collection[str], functions: Functions) -> Formula:
    """Read a formula, or say what is wrong with it and how other packages' spellings are written here."""
    if not isinstance(formula, str):
        raise TwowayError(f"The formula must be text, not {type(formula).__name__}. {_SHAPE}")
    if len(formula) > limits.MAX_FORMULA_LENGTH:
        raise TwowayError(f"A formula may have at most {limits.MAX_FORMULA_LENGTH:,} characters.")
    try:
        return _parse(formula, columns, functions)
    except TwowayError as error:
        if hint := habit_hint(" ".join(formula.split())):
            raise TwowayError(f"{hint} {error}") from None
        raise


def _parse(formula: str, columns: Collection[str], functions: Functions) -> Formula:
    sides = split_outside(" ".join(hide_backticks(formula).splitlines()), "~")
    parts = split_outside(sides[1], "|") if len(sides) > 1 else []
    has_instruments = len(sides) == 3 and len(parts) > 1
    if len(sides) != 2 + has_instruments or not sides[0]:
        raise TwowayError(f"The formula needs an outcome and one '~'. {_SHAPE}")
    if has_instruments and (len(parts) != 3 or len(split_outside(sides[2], "|")) > 1):
        raise TwowayError(f"With instruments, write the regressors, the fixed effects and then them, as in {EXAMPLE}.")
    if len(parts) != 2 + has_instruments or not parts[1]:
        raise TwowayError(f"The formula needs one '|', followed by the unit and time columns. {_SHAPE}")
    if not parts[0]:
        raise TwowayError("The formula has nothing between '~' and '|'. For no regressors, write 'y ~ 1 | ...'.")
    if len(split_outside(sides[0], "+")) > 1:
        raise TwowayError("A formula has one outcome. For a sum of columns, write I(a + b).")

    if hint := stata_hint(QUOTED.sub("", f"{sides[0]} ~ {parts[0]}"), columns):
        raise TwowayError(hint)

    outcome = parse_expression(sides[0], columns, functions)
    written, instruments = _terms(parts[0], columns, functions), None
    if has_instruments:
        endogenous, excluded = (_terms(text, columns, functions) for text in (parts[2], sides[2]))
        instruments = Instruments(dict(endogenous), dict(excluded), dict(written), show_backticks(parts[1]))
        written = endogenous + written
    terms = tuple(term for term, _ in written)
    factors = factors_in([*terms, *(instruments.excluded if instruments else ())])
    for node in (outcome, *factors):
        if not variables_in(node):
            raise TwowayError(f"{node.text!r} in the formula uses no column. Put a name like `2020` in backticks.")
    if (width := sum(math.prod(map(least_width, term)) for term in terms)) > limits.MAX_DESIGN_COLUMNS:
        raise TwowayError(f"The design has at least {width:,} columns; the limit is {limits.MAX_DESIGN_COLUMNS:,}.")
    parsed = Formula(outcome, terms, *parse_sets(parts[1], columns, functions), instruments)
    for factor in (*factors, *parsed.slope_variables):
        _check_not_outcome(factor, outcome)
    if instruments is not None:
        instruments.check()
    return parsed


def _terms(text: str, columns: Collection[str], functions: Functions) -> list[tuple[Term, str]]:
    """The terms of a sum, each with a text that a formula reads as that term."""
    return [
        (
            tuple(factor for piece in term for factor in _factors(parse_expression(piece, columns, functions))),
            show_backticks(":".join(one if _ONE_FACTOR.fullmatch(outline(one)) else f"I({one})" for one in term)),
        )
        for term in (_expand(spell_out_ranges(text, functions)) if text else ())
    ]


def _factors(node: Node) -> tuple[Node, ...]:
    """i(year, treated) is the product of year's levels and treated."""
    if not (is_call(node, ("i",)) and len(node.args) == 2):
        return (node,)
    (first, second), options = node.args, dict(node.options)
    of_second = tuple((name[:-1], options.pop(name)) for name in ("ref2", "keep2") if name in options)
    if is_call(second, ("C",)) and len(second.children) == 1:
        second = Call("i", second.args, of_second, text=node.text)
    elif of_second:
        second = Call("i", (second,), of_second, text=node.text)
    return replace(node, args=(first,), options=tuple(options.items())), second


def _check_not_outcome(factor: Node, outcome: Node) -> None:
    behind, used = variables_in(outcome), variables_in(factor)
    if any(is_call(part, ("diff",)) and set(behind) <= set(variables_in(part)) for part in walk(factor)):
        raise TwowayError(
            f"{factor.text} contains the outcome {outcome.text!r}, so it cannot be a regressor. For the previous "
            f"change, write lag({factor.text})."
        )
    newest = newest_lags(outcome)
    is_change = len(newest) == 1 and any(is_call(part, ("diff",)) for part in walk(outcome))
    if (len(behind) == 1 or is_change) and behind[0] in used:
        name = behind[0].name
        raise TwowayError(f"The outcome {name!r} is also among the regressors. Did you mean lag({name})?")
    if newest.keys() <= {v.column for v in used if v.lag < min(newest.get(v.column, 0), 0)}:
        raise TwowayError(
            f"{factor.text} holds a later value of the outcome {outcome.text!r}. That value depends on this period's "
            "error, so the likelihood would be wrong, and no correction removes that bias. Use lags of the outcome, or "
            "leads of the regressors."
        )


def _expand(text: str) -> list[tuple[str, ...]]:
    """Each term's factors, without the intercept."""
    pieces = [piece for piece in split_outside(text, "+") if piece not in ("0", "1")]
    if all(_ONE_FACTOR.fullmatch(outline(piece)) for piece in pieces):
        # A plain sum needs no algebra, which saves importing formulaic.
        by_spelling = {piece if QUOTED.search(piece) else piece.replace(" ", ""): piece for piece in pieces}
        return [(piece,) for piece in by_spelling.values()]

    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(include_intercept=False, feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        _count_terms(parser.get_ast(text))
        terms = [tuple(factor.expr for factor in term.factors) for term in parser.get_terms(text).root]
    except (FormulaicError, SyntaxError, RecursionError, MemoryError) as error:
        reason = str(error).partition("\n")[0]
        raise TwowayError(show_backticks(f"Cannot read the terms {text[:200]!r}: {reason}")) from None
    return [term for term in terms if term != ("1",)]


def _count_terms(tree: Any) -> int:
    """Bound the number of terms before formulaic expands them, and catch powers that it would silently ignore."""
    if not hasattr(tree, "operator"):
        return 1
    symbol = tree.operator.symbol
    if symbol == ".":
        raise TwowayError("'.' does not stand for the other columns here. Name each regressor.")
    counts = [_count_terms(arg) for arg in tree.args]
    count = sum(counts)
    if symbol in ("^", "**"):
        base, power = (show_backticks(getattr(arg, "token", "x")) for arg in tree.args)
        if counts[0] == 1 or not power.isdecimal():
            raise TwowayError(
                f"In a formula, {base}{symbol}{power} is not a power but an interaction of {base} with itself. "
                f"Write I({base}**{power})."
            )
        count = counts[0] ** min(int(power[:9]), 64)
    elif symbol in (":", "*"):
        count = counts[0] * counts[1] + (count if symbol == "*" else 0)
    if count > limits.MAX_EXPANDED_TERMS:
        raise TwowayError(
            f"The formula's interactions expand to too many terms: the limit is {limits.MAX_DESIGN_COLUMNS:,} design "
            "columns. List the interactions that you need."
        )
    return count
