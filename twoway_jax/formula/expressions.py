"""Expressions as small trees. Text becomes a tree only if each part is allowed, and Python never executes it.

Lags move down to the columns, so `lag(log(x))` and `np.log(lag(x, 1))` are equal trees that differ in `text` alone.
"""

import ast
import keyword
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from twoway_jax.errors import TwowayError, suggestion
from twoway_jax.formula import limits
from twoway_jax.formula.functions import BASES, FITTED, SPELLINGS, arity

Functions = Mapping[str, Callable[..., Any]]

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_HIDDEN = re.compile(r"_quoted_((?:[0-9a-f]{2})*)_")
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%", ast.FloorDiv: "//"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=", ast.In: "in"},
    **{ast.BitAnd: "&", ast.And: "&", ast.BitOr: "|", ast.Or: "|", ast.Invert: "~", ast.Not: "~", ast.USub: "negative"},
}


@dataclass(frozen=True)
class Variable:
    """A column, `lag` periods earlier."""

    column: str
    lag: int = 0
    text: str = field(default="", compare=False)

    @property
    def name(self) -> str:
        return _lagged(_quote(self.column), self.lag) if self.lag else self.column


@dataclass(frozen=True)
class Constant:
    value: Any
    text: str = field(default="", compare=False)


@dataclass(frozen=True)
class Call:
    """A function or an operator. `supplied` marks a function that the user passed in."""

    function: str
    args: tuple["Node", ...]
    options: tuple[tuple[str, "Node"], ...] = ()
    supplied: bool = False
    text: str = field(default="", compare=False)

    @property
    def children(self) -> tuple["Node", ...]:
        return (*self.args, *(node for _, node in self.options))


Node = Variable | Constant | Call


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for child in node.children:
            yield from walk(child)


def variables_in(*nodes: Node) -> list[Variable]:
    """The variables behind some expressions, each once, in the order written."""
    return list(dict.fromkeys(part for node in nodes for part in walk(node) if isinstance(part, Variable)))


def shifted(node: Node, periods: int) -> Node:
    """The same expression, some periods earlier."""
    if isinstance(node, Constant):
        return node
    if isinstance(node, Variable):
        earlier = Variable(node.column, node.lag + periods)
        return replace(earlier, text=earlier.name)
    args = tuple(shifted(arg, periods) for arg in node.args)
    options = tuple((name, shifted(value, periods)) for name, value in node.options)
    return replace(node, args=args, options=options, text=_lagged(node.text, periods))


def hide_backticks(text: str) -> str:
    """Turn each name in backticks into an identifier that any parser accepts."""
    return QUOTED.sub(
        lambda m: f"_quoted_{m[0][1:-1].encode(errors='replace').hex()}_" if m[0][0] == "`" else m[0], text
    )


def show_backticks(text: str) -> str:
    return _HIDDEN.sub(lambda m: _quote(bytes.fromhex(m[1]).decode(errors="replace")), text)


def column_named(word: str, columns: Collection[str]) -> Variable:
    """The column that a word names, or an error with the nearest name."""
    hidden = _HIDDEN.fullmatch(word)
    name = bytes.fromhex(hidden[1]).decode(errors="replace") if hidden else word
    if name not in columns:
        raise TwowayError(f"The data have no column {name!r}.{_from_stata(name) or suggestion(name, columns)}")
    return Variable(name, text=name)


def _from_stata(name: str) -> str:
    """The nearest column to Stata's L.x is x, which would be another model."""
    if not (found := re.fullmatch(r"([LlDdi])(\d*)\.(\w+)", name)):
        return ""
    operator, order, column = found.groups()
    lag = f"lag({column}, {order})" if order else f"lag({column})"
    written = {"l": lag, "d": f"I({column} - {lag})", "i": f"C({column})"}[operator.lower()]
    return "" if order and operator.lower() != "l" else f" Write {written}."


def parse_expression(text: str, columns: Collection[str], functions: Functions) -> Node:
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


def _quote(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _lagged(text: str, periods: int) -> str:
    return f"lag({text})" if periods == 1 else f"lag({text}, {periods})"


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
            case ast.Name(id=name):
                if name not in self.columns and SPELLINGS.get(name, "").istitle() and len(name) > 1:
                    return Call(name, (), text=text)  # a contrast without brackets: C(x, Sum)
                return column_named(name, self.columns)
            case ast.Attribute() if text in self.columns:  # R's column names have dots
                return column_named(text, self.columns)
            case ast.Attribute() if text.startswith("contr.") and text in SPELLINGS:
                return Call(SPELLINGS[text], (), text=text)
            case ast.Constant(value=int() | float() | str() | None as value):
                return Constant(value, text)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                return Constant(-number, text)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.node(operand)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                parts = [self.node(item) for item in items]
                values = tuple(part.value for part in parts if isinstance(part, Constant))
                return Constant(values, text) if len(values) == len(parts) else _refuse(tree)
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

    def operation(self, tree: ast.expr, op: ast.AST, *operands: ast.expr) -> Call:
        if type(op) not in _OPERATORS:
            _refuse(tree)
        return Call(_OPERATORS[type(op)], tuple(self.node(operand) for operand in operands), text=_spelling(tree))

    def call(self, tree: ast.Call, text: str) -> Node:
        name = _spelling(tree.func)
        if name not in self.functions and name not in SPELLINGS:
            self.refuse_function(tree, name)
        if any(option.arg is None or option.arg.startswith("_") for option in tree.keywords):
            _refuse(tree)
        args = tuple(self.node(arg) for arg in tree.args)
        options = tuple((str(option.arg), self.node(option.value)) for option in tree.keywords)
        if name in self.functions:
            return Call(name, args, options, supplied=True, text=text)
        call = Call(SPELLINGS[name], args, options, text=text)
        if call.function == "lag":
            return _lag(call)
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
        if not re.fullmatch(r"(np\.|numpy\.)?[^\W_]\w*", name):
            _refuse(tree)
        known = [*self.functions, *(spelling for spelling in SPELLINGS if "." not in spelling)]
        hint = " Did you mean 'C'?" if name in ("factor", "i") else suggestion(name, known)
        raise TwowayError(
            f"The function {name!r} is not allowed in a formula.{hint} Known functions: {', '.join(known)}. "
            "From Python, pass your own in functions=."
        )


def _lag(call: Call) -> Node:
    match call.args, call.options:
        case (inner,), ():
            periods: Any = 1
        case ((inner, Constant(value=periods)), ()) | ((inner,), (("k", Constant(value=periods)),)):
            pass
        case _:
            periods = None
    if type(periods) is not int or not 1 <= periods <= limits.MAX_LAG:
        raise TwowayError(
            f"Cannot read {call.text!r}: write lag(x), or lag(x, k) with a whole k from 1 to {limits.MAX_LAG:,}."
        )
    return replace(shifted(inner, periods), text=call.text)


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
