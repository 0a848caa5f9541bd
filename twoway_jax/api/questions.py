"""A fit's answers asked for by name, as the command line and a configuration do, and how they print."""

import textwrap
from collections.abc import Iterable, Mapping
from inspect import Parameter, signature
from typing import Any, NamedTuple

import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.averages.question import AverageSettings
from twoway_jax.errors import TwowayError, check_choice
from twoway_jax.reporting.formats import LONG_RUN, title_of
from twoway_jax.reporting.labels import Labels
from twoway_jax.reporting.summary import LINE_WIDTH, estimates_grid, facts_text

IN_A_COLUMN = ("margins", "combine")  # `compare` takes their tables beside a fit
OF_COMPARE = ("ape", "att", "long_run")  # and computes these itself
BESIDE_A_TABLE = (
    *("first_stage", "instrument_tests", "check", "wald_test", "wild_test", "score_test", "pretrend_test"),
    *("sensitivity", "diagnostics", "cross_check", "describe"),
)


class Reply(NamedTuple):
    """What one question got."""

    name: str  # of the fit's method
    argument: str | None  # the restrictions of a test
    found: Any


def options_of(name: str) -> list[str]:
    """The keywords of the fit's method of that name."""
    if not callable(method := getattr(Fit, name, None)):
        return []
    parameters = list(signature(method).parameters.values())[1:]
    further = AverageSettings.__dataclass_fields__ if any(one.name == "settings" for one in parameters) else ()
    return [*(one.name for one in parameters if one.kind is not Parameter.VAR_KEYWORD), *further]


def ask(fit: Fit, name: str, options: Mapping[str, Any]) -> Reply:
    """Call the fit's method of that name, or read its attribute."""
    for option in options:
        check_choice(f"option of `{name}`", option, options_of(name))
    if not callable(method := getattr(fit, name)):
        if method is None:
            raise TwowayError(f"The fit of {fit.formula!r} has no {name.replace('_', ' ')}.")
        return Reply(name, None, method)
    try:
        signature(method).bind(**options)
    except TypeError as error:
        raise TwowayError(f"`{name}` is {error}.") from None
    return Reply(name, options.get("restrictions"), method(**options))


def applies(name: str, fit: Fit) -> bool:
    """False for a fit that lacks what the question is about, and so is passed over among several."""
    if name == "long_run":
        return bool(fit._result.problem.dynamic_columns)
    if name in ("first_stage", "instrument_tests"):
        return fit.first_stage is not None
    return name != "att" or fit._adoption is not None


def ask_each(fits: Mapping[str, Fit], name: str, options: Mapping[str, Any]) -> dict[str, Reply]:
    """The replies of those fits that a question applies to. If it applies to none, the first says why."""
    suited = {column: fit for column, fit in fits.items() if applies(name, fit)} or fits
    return {column: ask(fit, name, options) for column, fit in suited.items()}


def column_of(fit: Fit, questions: Iterable[tuple[str, Mapping[str, Any]]]) -> list[Any]:
    """A fit with the answers that stand in its column of a table."""
    return [fit, *(ask(fit, name, options).found for name, options in questions if name in IN_A_COLUMN)]


def reply_text(reply: Reply, column: str | None, labels: Labels, digits: int | None) -> str:
    """A reply under its title, which starts with the fit's `column` where there are several."""
    name, argument, found = reply
    title = name.replace("_", " ").capitalize()
    if is_estimates := isinstance(found, pd.DataFrame) and {"Estimate", "Std. Error"} <= set(found.columns):
        title = title_of(found, LONG_RUN if name == "long_run" else title)
    elif isinstance(found, pd.Series):
        title = str(found.name or title)
    title = " ".join(filter(None, [column, title, argument and f"of {argument}"]))
    if is_estimates:
        return estimates_grid(title, found, labels, digits).to_text()
    return f"{title}\n{_text(found)}"


def _text(found: Any) -> str:
    if isinstance(found, pd.Series):
        return facts_text({str(key): _short(value) for key, value in found.items()})
    if type(found) is pd.DataFrame:  # a table of checks prints itself, with what its failures mean
        return found.to_string(float_format=_short)
    if isinstance(found, Mapping):
        return "\n\n".join(f"{key}\n{_text(value)}" for key, value in found.items())
    if isinstance(found, str):
        return "\n".join(textwrap.fill(line, LINE_WIDTH) for line in found.splitlines())
    return str(found)


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def predictions(fits: Mapping[str, Fit], options: Mapping[str, Any]) -> pd.DataFrame:
    """Each row's prediction as one table, by model if there are several."""
    tables = {
        column: pd.DataFrame(ask(fit, "predict", options).found).rename_axis("row") for column, fit in fits.items()
    }
    return pd.concat(tables, names=["model"]) if len(tables) > 1 else next(iter(tables.values()))
