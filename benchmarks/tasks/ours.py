"""twoway_jax, through its public interface."""

from typing import Any

# Cold times are taken after imports, however lazily the package loads these.
import formulaic  # noqa: F401
import jax  # noqa: F401
import pandas as pd

import twoway_jax as tw
from benchmarks import panels
from benchmarks.analyses import analyse
from benchmarks.stopwatch import Stopwatch


def _fit_with_errors(formula: str, frame: pd.DataFrame, options: dict[str, Any]) -> Any:
    fitted = tw.fit(formula, frame, progress=False, **options)
    fitted.se()
    return fitted


def fit(stopwatch: Stopwatch, panel: str, formula: str, **options: Any) -> dict[str, Any]:
    frame = panels.load(panel)
    fitted = stopwatch.repeat(lambda: _fit_with_errors(formula, frame, options))
    result = {"coef": fitted.coef().to_dict(), "se": fitted.se().to_dict(), "converged": bool(fitted.converged)}
    if options["method"] == "posterior":
        result["draws"] = fitted.to_arviz().posterior["coef"].to_numpy().tolist()
    return result


def ape(stopwatch: Stopwatch, panel: str, formula: str, **options: Any) -> dict[str, Any]:
    frame = panels.load(panel)
    # A new fit for each call, in case a fit remembers its APEs.
    table = stopwatch.repeat(lambda fitted: fitted.ape(), setup=lambda: (_fit_with_errors(formula, frame, options),))
    return {"ape": table["Estimate"].to_dict(), "se": table["Std. Error"].to_dict()}


def analysis(stopwatch: Stopwatch, panel: str, formula: str, **options: Any) -> dict[str, Any]:
    frame = panels.load(panel)
    stopwatch.repeat(lambda: analyse(formula, frame, **options))
    return {}


def prepare(stopwatch: Stopwatch, panel: str, formula: str) -> dict[str, Any]:
    from twoway_jax.panel.prepare import prepare as prepare_panel

    frame = panels.with_text_ids(panels.load(panel))
    stopwatch.repeat(lambda: prepare_panel(formula, frame, outcome="binary"))
    return {}


def study(stopwatch: Stopwatch, family: str, **options: Any) -> dict[str, Any]:
    table = stopwatch.repeat(lambda: tw.study(family, progress=False, **options).table())
    return {"table": table.to_string().splitlines()}
