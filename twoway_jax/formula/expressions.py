"""From text to an expression's tree. Each part must be allowed, and Python never executes it."""

import ast
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from twoway_jax.errors import TwowayError, suggestion
from twoway_jax.formula import limits
from twoway_jax.formula.names import find_column, hide_backticks, matches, quote, show_backticks, unhidden
from twoway_jax.formula.spellings import function_hint
from twoway_jax.formula.trees import (
    BASES,
    FITTED,
    SHIFTS,
    SPELLINGS,
    Call,
    CohortCells,
    Constant,
    Functions,
    Node,
    Variable,
    arity,
    shifted,
    variables_in,
)

_INFINITY = ("inf", "Inf", "np.inf", "numpy.inf")
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%", ast.FloorDiv: "//"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=", ast.In: "in"},
    **{ast.BitAnd: "&", ast.And: "&", ast.BitOr: "|", ast.Or: "|", ast.Invert: "~", ast.Not: "~", ast.USub: "negative"},
}


def column_named(word: str, columns: Collection[str]) -> Variable:
    """The column that a word names, or an error with the nearest name."""
    name = unhidden(word)
    return Variable(find_column(name, columns), text=name)


def parse_expression(text: str, columns: Collection[str], functions: Functions) -> Node:
    """The tree of one expression, which may use only the data's columns and the known functions."""
    source = " ".join(hide_backticks(text).splitlines()).strip()
    if len(source) > limits.MAX_FORMULA_LENGTH:
        raise TwowayError(f"An expression may have at most {limits.MAX_FORMULA_LENGTH:,} characters.")
    if source in columns or re.fullmatch(r"[^\W\d][\w.]*", source):
        return column_named(source, columns)
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise TwowayError(
            f"Cannot read {show_backticks(source)[:200]!r}. Check its brackets and operators, and put a column name "
            "that has spaces or symbols in backticks: `my column`."
        ) from None
    _check_nesting(tree)
    return _Translator(columns, functions).node(tree)


def _check_nesting(tree: ast.AST) -> None:
    level = [tree]
    for _ in range(limits.MAX_NESTING):
        level = [child for parent in level for child in ast.iter_child_nodes(parent)]
    if level:
        raise TwowayError(f"An expression is nested more than {limits.MAX_NESTING} deep. Compute it as a column.")


def _spelling(tree: ast.AST) -> str:
    return show_backticks(ast.unparse(tree))


def _refuse(tree: ast.AST) -> NoReturn:
    raise TwowayError(
        f"{_spelling(tree)!r} is not allowed in a formula, which may hold only columns, numbers, arithmetic, "
        "comparisons and known functions. Compute it as a column, or pass a function of your own in functions=."
    )


@dataclass(frozen=True)
class _Translator:
    columns: Collection[str]
    functions: Functions

    def node(self, tree: ast.expr) -> Node:
        text = _spelling(tree)
        match tree:
            case ast.Name() | ast.Attribute() if self.is_infinity(tree):
                return Constant(math.inf, text)
            case ast.Name(id=name):
                if name not in self.columns and SPELLINGS.get(name, "").istitle() and len(name) > 1:
                    return Call(name, (), text=text)  # a contrast without brackets: C(x, Sum)
                return column_named(name, self.columns)
            case ast.Attribute() if matches(text, self.columns):  # R's column names have dots
                return column_named(text, self.columns)
            case ast.Attribute() if text.startswith("contr.") and text in SPELLINGS:
                return Call(SPELLINGS[text], (), text=text)
            case ast.Constant(value=int() | float() | str() | None as value):
                return Constant(value, text)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                return Constant(-number, text)
            case ast.UnaryOp(op=ast.USub(), operand=operand) if self.is_infinity(operand):
                return Constant(-math.inf, text)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.node(operand)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self.constants(tree, items)
            case ast.Call(func=ast.Name(id="c" | "range" as name), args=items, keywords=[]) if (
                name not in self.functions
            ):
                listed = self.constants(tree, items)
                return listed if name == "c" else _range(listed)
            case ast.BinOp(op=ast.BitXor()):
                raise TwowayError(f"In {text!r}, '^' is not a power. Write {text.replace('^', '**')} instead.")
            case ast.BinOp(left=left, op=op, right=right):
                return self.operation(tree, op, left, right)
            case ast.UnaryOp(op=op, operand=operand):
                return self.operation(tree, op, operand)
            case ast.BoolOp(op=op, values=[first, *rest]):
                return self.operation(tree, op, first, rest[0] if len(rest) == 1 else ast.BoolOp(op, rest))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self.operation(tree, op, left, right)
            case ast.Compare():
                raise TwowayError(f"Write {text!r} as comparisons in brackets, joined by & or |: (x > 1) & (x < 5).")
            case ast.Call():
                return self.call(tree, text)
        _refuse(tree)

    def is_infinity(self, tree: ast.expr) -> bool:
        return _spelling(tree) in _INFINITY and not matches(_spelling(tree), self.columns)

    def constants(self, tree: ast.expr, items: list[ast.expr]) -> Constant:
        """A flat list: c(-3:-1, -1000) holds a range."""
        values: list[object] = []
        for part in map(self.node, items):
            if not isinstance(part, Constant):
                _refuse(tree)
            values += part.value if isinstance(part.value, tuple) else [part.value]
        return Constant(tuple(values), _spelling(tree))

    def operation(self, tree: ast.expr, op: ast.AST, *operands: ast.expr) -> Call:
        if type(op) not in _OPERATORS:
            _refuse(tree)
        return Call(_OPERATORS[type(op)], tuple(map(self.argument, operands)), text=_spelling(tree))

    def argument(self, tree: ast.expr) -> Node:
        if isinstance(node := self.node(tree), CohortCells):
            raise TwowayError(f"{node.text} gives several columns, so it must be a term, or in a product with ':'.")
        return node

    def call(self, tree: ast.Call, text: str) -> Node:
        name = _spelling(tree.func)
        if name not in self.functions and name not in SPELLINGS:
            self.refuse_function(tree, name)
        if any(option.arg is None or option.arg.startswith("_") for option in tree.keywords):
            _refuse(tree)
        args = tuple(map(self.argument, tree.args))
        options = tuple((str(option.arg), self.argument(option.value)) for option in tree.keywords)
        if name in self.functions:
            return Call(name, args, options, supplied=True, text=text)
        call = Call(SPELLINGS[name], args, options, text=text)
        if call.function in SHIFTS:
            return _shift(call)
        if call.function == "i":
            return _levels(call)
        if call.function == "did":
            return _cells(call)
        count = 1 if call.function == "I" else arity(call.function)
        if count is not None and (len(args) != count or options):
            raise TwowayError(f"In {text!r}, {name}() takes {count} argument{'s' * (count > 1)} and no options.")
        if call.function in (*FITTED, "C") and not (args and variables_in(args[0])):
            raise TwowayError(f"In {text!r}, {name}() needs a column as its first argument.")
        if call.function in (*FITTED, "C") and variables_in(*call.children[1:]):
            raise TwowayError(f"In {text!r}, {name}() takes one column; its other arguments must be constants.")
        if call.function in BASES:
            _check_basis(call)
        return replace(args[0], text=text) if call.function == "I" else call

    def refuse_function(self, tree: ast.Call, name: str) -> NoReturn:
        if name == "offset":
            raise TwowayError("Give an offset as an option, such as offset='log(exposure)', not in the formula.")
        if hint := function_hint(name, _spelling(tree).removeprefix(name)):
            raise TwowayError(f"The function {name!r} is not allowed in a formula.{hint}")
        if not re.fullmatch(r"(np\.|numpy\.)?[^\W_]\w*", name):
            _refuse(tree)
        known = [*self.functions, *(spelling for spelling in SPELLINGS if "." not in spelling)]
        hint = suggestion(name, known)
        raise TwowayError(
            f"The function {name!r} is not allowed in a formula.{hint} Known functions: {', '.join(known)}. "
            "From Python, pass your own in functions=."
        )


def _range(listed: Constant) -> Constant:
    try:
        numbers = range(*listed.value)
    except (TypeError, ValueError):
        raise TwowayError(f"Cannot read {listed.text!r}: range() takes whole numbers, as in range(1, 4).") from None
    if numbers[limits.MAX_DESIGN_COLUMNS :]:
        raise TwowayError(f"{listed.text!r} has more than {limits.MAX_DESIGN_COLUMNS:,} values.")
    return Constant(tuple(numbers), listed.text)


def _levels(call: Call) -> Call:
    """fixest's i(). With a second argument it is a product, which `parsing` takes apart."""
    args = (*call.args, *(node for name, node in call.options if name == "var"))
    options = tuple(option for option in call.options if option[0] != "var")
    if len(args) in (2, 3) and isinstance(args[-1], Constant):  # i(year, treated, 2005)
        args, options = args[:-1], (("ref", args[-1]), *options)
    allowed = ("ref", "keep", "ref2", "keep2")[: 2 * len(args)]
    names = {name for name, node in options if name in allowed and isinstance(node, Constant)}
    if len(args) not in (1, 2) or not all(map(variables_in, args)) or len(names) < len(options):
        raise TwowayError(
            f"Cannot read {call.text!r}. i() takes one or two columns, with ref= and keep= for the levels of the first "
            "and ref2= and keep2= for those of the second: i(year, treated, ref=2005), i(rel_year, ref=[-1, -1000]). "
            "To bin the ends, write i(maximum(rel_year, -5), ref=-1)."
        )
    return replace(call, args=args, options=options)


def _cells(call: Call) -> CohortCells:
    match call.args, call.options or (("control", Constant("notyet")),):
        case (Variable(column=first, lag=0),), (("control", Constant(value="notyet" | "never" as control)),):
            return CohortCells(f"did({quote(first)})", text=call.text, first=first, control=control)
    raise TwowayError(
        f"Cannot read {call.text!r}. did() takes the column with the period of each unit's first treatment, and finds "
        "the time after the |: did(first_treated). The controls are the not yet treated ('notyet'), or with "
        "did(first_treated, control='never') the never treated."
    )


def _shift(call: Call) -> Node:
    match call.args, call.options:
        case (inner,), ():
            periods: Any = 1
        case ((inner, Constant(value=periods)), ()) | ((inner,), (("k", Constant(value=periods)),)):
            pass
        case _:
            periods = None
    if type(periods) is not int or not 1 <= periods <= limits.MAX_LAG:
        name = call.function
        other = {"lag": " For a later period, write lead(x).", "lead": " For an earlier period, write lag(x)."}
        raise TwowayError(
            f"Cannot read {call.text!r}: write {name}(x), or {name}(x, k) with a whole k from 1 to {limits.MAX_LAG:,}; "
            f"among the regressors, k may be a range such as 1:3.{other.get(name, '')}"
        )
    if call.function == "diff":
        return Call("diff", (inner, shifted(inner, periods)), text=call.text)
    return replace(shifted(inner, periods if call.function == "lag" else -periods), text=call.text)


def _basis_sizes(call: Call) -> dict[str, float]:
    """The options of a spline or a polynomial that set its number of columns."""
    positional = {"poly": ("degree",), "bs": ("df", "knots", "degree")}.get(call.function, ("df", "knots"))
    given = dict(zip(positional, call.args[1:], strict=False)) | dict(call.options)
    values = {name: node.value for name, node in given.items() if name in positional and isinstance(node, Constant)}
    sizes = {name: len(value) if isinstance(value, tuple) else value for name, value in values.items()}
    return {name: size for name, size in sizes.items() if isinstance(size, int | float)}


def least_width(node: Node) -> float:
    """How many columns an expression gives at least, as far as its text shows."""
    if isinstance(node, Call) and not node.supplied and node.function in BASES:
        return max([1, *_basis_sizes(node).values()])
    return 1


def _check_basis(call: Call) -> None:
    if not all(isinstance(child, Constant) for child in call.children[1:]):
        raise TwowayError(f"In {call.text!r}, write the options as plain numbers or lists of numbers.")
    for option, size in _basis_sizes(call).items():
        if size > (most := limits.MAX_DEGREE if option == "degree" else limits.MAX_DESIGN_COLUMNS):
            raise TwowayError(f"In {call.text[:200]!r}, {option} is above the limit of {most:,}.")
