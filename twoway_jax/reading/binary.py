"""Readers for Stata, SPSS, SAS and Parquet files, whose columns carry their own types."""

from collections.abc import Mapping
from importlib import import_module
from io import BytesIO
from typing import Any

import pandas as pd
from pandas.api import types

from twoway_jax.errors import TwowayError


def import_extra(library: str) -> Any:
    """Import a library of the `files` extra, or say how to install it."""
    try:
        return import_module(library)
    except ImportError as error:
        raise TwowayError(
            f'This format needs {library}. In your checkout of twoway-jax, run: pip install ".[files]"'
        ) from error


def read_parquet(content: bytes) -> pd.DataFrame:
    import_extra("pyarrow")
    # Without nullable types, long ids with a missing cell would pass through float64.
    return pd.read_parquet(BytesIO(content), engine="pyarrow", dtype_backend="numpy_nullable")


def read_stata(content: bytes, *, value_labels: bool = False) -> pd.DataFrame:
    with pd.read_stata(BytesIO(content), convert_categoricals=False, iterator=True) as reader:
        frame = _blank_text_as_missing(reader.read())
        if not value_labels:
            return frame
    # pandas has no public map from a column to its set of labels, and its own conversion refuses repeated labels.
    _, about = import_extra("pyreadstat").read_dta(BytesIO(content), metadataonly=True)
    return _with_labels(frame, about.variable_value_labels)


def read_spss(content: bytes, *, encoding: str | None = None, value_labels: bool = False) -> pd.DataFrame:
    frame, labels = _read_with_readstat("read_sav", content, encoding)
    return _with_labels(frame, labels) if value_labels else frame


def read_sas(content: bytes, *, encoding: str | None = None) -> pd.DataFrame:
    return _read_with_readstat("read_sas7bdat", content, encoding)[0]


def read_sas_transport(content: bytes, *, encoding: str | None = None) -> pd.DataFrame:
    return _read_with_readstat("read_xport", content, encoding)[0]


def _read_with_readstat(function: str, content: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict]:
    read = getattr(import_extra("pyreadstat"), function)
    frame, about = read(BytesIO(content), encoding=encoding, dates_as_pandas_datetime=True)
    return _blank_text_as_missing(frame), about.variable_value_labels


def _blank_text_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """These formats write missing text as "", which would otherwise be one more unit."""
    for name in frame.columns:
        if types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].mask(frame[name] == "")
    return frame


def _with_labels(frame: pd.DataFrame, labels_by_column: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Make ordered categoricals of the columns whose every value has a label, except for 0/1 indicators."""
    for name, labels in labels_by_column.items():
        positions, codes = pd.factorize(frame[name], sort=True)
        if set(codes) <= {0, 1} or not set(codes) <= set(labels):
            continue
        levels = [labels[code] for code in codes]
        if len(set(levels)) < len(levels):
            levels = [f"{level} ({code})" for level, code in zip(levels, codes, strict=True)]
        frame[name] = pd.Categorical.from_codes(positions, pd.Index(levels), ordered=True)
    return frame
