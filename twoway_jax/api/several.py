"""Several specifications or subsamples from one call to `fit`."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.api.comparing import compare
from twoway_jax.api.result import Fit
from twoway_jax.errors import TwowayError, TwowayWarning, counted, listing, warn
from twoway_jax.formula import limits
from twoway_jax.formula.matrix import spelled
from twoway_jax.formula.names import find_column
from twoway_jax.formula.shorthands import formulas_in
from twoway_jax.formula.variables import named_columns, plain
from twoway_jax.reading.files import as_frame
from twoway_jax.reporting.tables import Comparison

_WHOLE = "full sample"


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence[Fit]):
    """The fits of one call, by subsample and then by formula. Index it by position, or by one of its `names`."""

    _fits: dict[str, Fit]

    @property
    def names(self) -> list[str]:
        """The heads of their columns in a table: "(1)", "female = 0", or "(1) female = 0"."""
        return list(self._fits)

    def items(self) -> Iterator[tuple[str, Fit]]:
        """Each name with its fit."""
        return iter(self._fits.items())

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Fits(dict(list(self.items())[key]))
        if not isinstance(key, str):
            return list(self._fits.values())[key]
        if key not in self._fits:
            raise KeyError(f"No fit is named {key!r}: the names are {listing(map(repr, self._fits), 12)}.")
        return self._fits[key]

    def coef(self) -> pd.DataFrame:
        """The coefficients, with a column for each fit."""
        return pd.concat({name: fit.coef() for name, fit in self.items()}, axis=1)

    def se(self, vcov: Any = None) -> pd.DataFrame:
        """Their standard errors, likewise."""
        return pd.concat({name: fit.se(vcov) for name, fit in self.items()}, axis=1)

    def tidy(self, **options: Any) -> pd.DataFrame:
        """Each fit's `tidy` table, by (model, term)."""
        return pd.concat({name: fit.tidy(**options) for name, fit in self.items()}, names=["model"])

    def summary(self, ape: Any = False, **options: Any) -> Comparison:
        """The fits side by side. The options are those of `compare`."""
        return compare(self._fits, ape=ape, **options)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {fit!r}" for name, fit in self.items())

    def __str__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def headed(found: Mapping[str, Fit | Fits]) -> dict[str, Fit]:
    """Single fits by name, where the name of several goes before each of theirs."""
    return {
        f"{head} {name}".strip(): fit
        for head, one in found.items()
        for name, fit in (one.items() if isinstance(one, Fits) else [("", one)])
    }


def asks_for_several(formula: object, functions: object, split: object, fsplit: object) -> bool:
    """Whether these arguments of `fit` stand for more than one plain fit."""
    if not isinstance(formula, str):
        return False
    supplied = functions if isinstance(functions, Mapping) else ()
    return split is not None or fsplit is not None or formulas_in(formula, supplied) != [formula]


def fit_several(
    fit: Callable[..., Fit], formula: str, data: Any, split: Any = None, fsplit: Any = None, **options: Any
) -> Fits:
    """Call `fit` for each formula that `formula` stands for, in each subsample."""
    formulas = formulas_in(formula, options.get("functions") or ())
    frame = data if isinstance(data, pd.DataFrame) else as_frame(data)
    samples = _subsamples(frame, split, fsplit)
    if (count := len(formulas) * len(samples)) > limits.MAX_MODELS:
        raise TwowayError(f"This asks for {count:,} fits, and the limit is {limits.MAX_MODELS}. Split by fewer values.")
    fits = {}
    for sample, rows in samples.items():
        # An offset or weights may be given as one value for each row.
        of_rows = {name: _in_rows(options.get(name), rows) for name in ("offset", "weights")}
        for number, one in enumerate(formulas, 1):
            name = " ".join(filter(None, [f"({number})" * (len(formulas) > 1 or not sample), sample]))
            fits[name] = _named_fit(name, fit, one, _in_rows(frame, rows), **options | of_rows)
    return Fits(fits)


def _named_fit(name: str, fit: Callable[..., Fit], formula: str, data: Any, **options: Any) -> Fit:
    """One fit, whose errors and warnings say which it is."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TwowayWarning)
        try:
            found = fit(formula, data, **options)
        except TwowayError as error:
            raise type(error)(f"Model {name}, {formula!r}: {error}") from error
    for warning in caught:
        warn(f"Model {name}: {warning.message}", warning.category)
    return found


def _in_rows(values: Any, rows: np.ndarray | None) -> Any:
    if rows is None or np.shape(values)[:1] != rows.shape:
        return values
    return values.loc[rows] if isinstance(values, pd.Series | pd.DataFrame) else np.asarray(values)[rows]


def _subsamples(data: pd.DataFrame, split: Any, fsplit: Any) -> dict[str, np.ndarray | None]:
    """A name -> which rows; None for all."""
    if split is None and fsplit is None:
        return {"": None}
    if split is not None and fsplit is not None:
        raise TwowayError("Give `split` or `fsplit`, not both: `fsplit` adds the full sample to the subsamples.")
    option, given = ("split", split) if fsplit is None else ("fsplit", fsplit)
    if not isinstance(given, str):
        raise TwowayError(f"`{option}` must name one column, not {given!r:.60}.")
    frame = named_columns(as_frame(data))
    column = find_column(given.lstrip("~ ") if given not in frame else given, frame.columns)
    codes, levels = pd.factorize(frame[column], sort=True)
    if not 0 < len(levels) <= limits.MAX_MODELS:
        raise TwowayError(f"`{option}` needs a column with a few values, and {column!r} has {len(levels):,}.")
    if n_missing := int((codes < 0).sum()):
        message = f"{column!r} is missing in {counted(n_missing, 'row')}, which no subsample holds."
        warn(message)
    whole: dict[str, np.ndarray | None] = {} if fsplit is None else {_WHOLE: None}
    return whole | {f"{column} = {spelled(plain(level))}": codes == code for code, level in enumerate(levels)}
