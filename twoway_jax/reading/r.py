"""Read a data frame from R's .rds and .rda files."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twoway_jax.errors import TwowayError, listing, suggestion


@dataclass(frozen=True)
class _RFrame:
    """A data frame left unconverted, so that a flaw in one object does not bar the others in the file."""

    columns: Mapping[str, Any]
    attributes: Mapping[str, Any]


def read_r(content: bytes, *, encoding: str | None = None, object_name: str | None = None) -> pd.DataFrame:
    import rdata

    constructors: dict[str | bytes, Any] = {
        "data.frame": _RFrame,
        "factor": partial(_factor, ordered=False),
        "ordered": partial(_factor, ordered=True),
        "Date": partial(_instants, unit="D"),
        "POSIXct": partial(_instants, unit="s"),
        "integer64": _integer64,
    }
    with warnings.catch_warnings():
        # A class such as data.table or a tibble only wraps one that is listed above.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        try:
            stored = rdata.conversion.convert(
                parsed, constructors, default_encoding=encoding or parsed.extra.encoding or "utf-8"
            )
        except UserWarning as error:
            raise TwowayError("Its text is in another encoding: set encoding=, such as 'cp1252'.") from error
    return _to_pandas(_choose_frame(stored, object_name))


def _choose_frame(stored: Any, object_name: str | None) -> _RFrame:
    if isinstance(stored, _RFrame):
        if object_name is not None:
            raise TwowayError("It holds one data frame, without a name: leave out object_name.")
        return stored
    objects = stored if isinstance(stored, Mapping) else {}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _RFrame)}
    if not frames:
        raise TwowayError("It holds no data frame: save as.data.frame(x) from R.")
    if object_name is None:
        if len(frames) > 1:
            raise TwowayError(f"It holds several data frames ({listing(frames, 20)}): choose one with object_name=.")
        return next(iter(frames.values()))
    if object_name not in frames:
        hint = suggestion(object_name, frames)
        raise TwowayError(f"It holds no data frame {object_name!r}, only {listing(frames, 20)}.{hint}")
    return frames[object_name]


def _to_pandas(frame: _RFrame) -> pd.DataFrame:
    names = pd.Index([str(name) for name in frame.attributes.get("names", [])])
    if names.has_duplicates:
        raise TwowayError(f"More than one column is named {names[names.duplicated()][0]!r}: rename the repeats.")
    return pd.DataFrame({name: _column(name, frame.columns[name]) for name in names})


def _column(name: str, values: Any) -> Any:
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    values = np.asanyarray(values)
    if values.ndim == 0 or values.size != len(values):
        raise TwowayError(f"Column {name!r} is a matrix or a table: split it into plain columns in R.")
    values = values.ravel()  # scale() leaves a matrix of one column
    if np.ma.is_masked(values):
        return values.astype(np.float64).filled(np.nan)  # exact: R's integers have 32 bits
    if values.dtype.kind == "f":
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN, at which NumPy warns
    return np.asarray(values)


def _factor(codes: Any, attributes: Mapping[str, Any], *, ordered: bool) -> pd.Categorical:
    levels = pd.Categorical(list(map(_plain_text, attributes["levels"])))  # a level may itself be NA
    in_r_order = levels.set_categories(list(levels.dropna().unique()), ordered=ordered)
    return in_r_order.take(np.ma.filled(codes, 0) - 1, allow_fill=True)


def _plain_text(value: Any) -> str | None:
    return None if value is None else str(value)


def _instants(counts: Any, attributes: Mapping[str, Any], *, unit: str) -> Any:
    numbers = _column("", counts).astype(np.float64)
    instants = pd.to_datetime(np.where(np.isfinite(numbers), numbers, np.nan), unit=unit)
    zone = attributes.get("tzone", [""])[0]
    return (instants.tz_localize("UTC").tz_convert(str(zone)).tz_localize(None) if zone else instants).array


def _integer64(doubles: Any, attributes: Mapping[str, Any]) -> Any:
    """bit64 keeps long integers in the bits of doubles, with the smallest one for NA."""
    integers = np.array(doubles, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
