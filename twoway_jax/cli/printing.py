"""What `twoway-jax fit` prints: paragraphs of text, or JSON."""

import json
import math
from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.result import Fit
from twoway_jax.cli.options import labels_of
from twoway_jax.cli.results import Results
from twoway_jax.reporting.summary import estimates_grid, facts_text, notes_text


def as_text(results: Results) -> Iterator[str]:
    arguments, is_single = results.arguments, len(results.fits) == 1
    if is_single:
        yield results.summary(results.fits[0], arguments.ape).to_text()
        if labels_of(arguments):
            results.table(arguments.ape)  # refuses a label that nothing shows
    else:
        yield results.table(arguments.ape).to_text()
        yield from filter(None, [notes_text(results.notes())])
    for column, fit in zip(results.names, results.fits, strict=True):
        for name, argument, found in results.further(fit):
            title = found.name if isinstance(found, pd.Series) else name.replace("_", " ").capitalize()
            title = f"{'' if is_single else column + ' '}{title}{f' of {argument}' if argument else ''}"
            if isinstance(found, pd.Series):
                yield f"{title}\n{facts_text({str(key): _short(value) for key, value in found.items()})}"
            elif name != "long_run":
                yield f"{title}\n{found.to_string(float_format=_short)}"
            elif is_single:  # else it is in the table
                yield estimates_grid(title, found, labels_of(arguments), arguments.digits).to_text()


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def as_json(results: Results) -> Iterator[str]:
    """One object, or for several formulas a list of them."""
    objects = [_object(results, fit) for fit in results.fits]
    yield json.dumps(objects[0] if len(objects) == 1 else objects, allow_nan=False)


def _object(results: Results, fit: Fit) -> dict[str, Any]:
    effects = results.effects(fit)
    ape = None if effects is None else effects["Estimate"]
    found = {"coef": _plain(fit.coef()), "se": _plain(fit.se()), "ape": _plain(ape), "nobs": fit.nobs}
    for name, argument, value in results.further(fit):
        if argument is None:
            found[name] = _plain(value)
        else:
            found.setdefault(name, {})[argument] = _plain(value)
    return found


def _plain(value: Any) -> Any:
    """Tables nest by column and then by each level of the index. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, pd.Series | pd.DataFrame):
        nested: dict[str, Any] = {}
        for key, entry in value.items():
            holder, (*outer, last) = nested, key if isinstance(key, tuple) else (key,)
            for part in outer:
                holder = holder.setdefault(str(part), {})
            holder[str(last)] = _plain(entry)
        return nested
    if isinstance(value, bool | Integral | np.bool_):
        return np.asarray(value).item()
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    return None if value is None else str(value)
