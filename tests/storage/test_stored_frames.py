import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import twoway_jax as tw
from twoway_jax.storage import archive
from twoway_jax.storage.frames import pack_frame, unpack_frame


def reopened(frame, folder):
    archive.write(folder / "frame", {"frame": pack_frame(frame)})
    return unpack_frame(archive.read(folder / "frame")["frame"])


def test_values_and_types_survive(tmp_path):
    dates = pd.Series(pd.to_datetime(["2001-03-25 12:00", None, "2001-10-28 12:00"]))
    frame = pd.DataFrame(
        {
            "float32": np.array([0.1, np.nan, np.inf], np.float32),
            "uint64": np.array([2**64 - 1, 0, 1], np.uint64),
            "bool": [True, False, True],
            "Int64": pd.array([2**62 + 1, None, -1], "Int64"),
            "boolean": pd.array([True, None, False], "boolean"),
            "text": ["007", None, "Zoë\0"],
            "string": pd.array(["nan", None, ""], "string"),
            "no text": pd.array([None] * 3, "string"),
            "ordered": pd.Categorical(["low", None, "high"], ["low", "unused", "high"], ordered=True),
            "bins": pd.cut([1, 5, 9], [0, 4, 8]),
            "date": dates,
            "zoned": dates.dt.tz_localize("Europe/Paris"),
            "quarter": dates.dt.to_period("Q"),
            "span": dates - dates[0],
            "huge": [10**30, 10**30 + 1, None],
            "mixed": [1, "1", 1.5],
            "objects": [datetime.date(2001, 1, 1), Decimal("0.10"), pd.NA],
            "nested": [[1, (2, b"3")], {"$array": "0.npy"}, np.nan],
            2001: [1, 2, 3],
        }
    )
    pd.testing.assert_frame_equal(reopened(frame, tmp_path), frame, check_exact=True)


def test_arrow_columns_come_back_as_pandas_own(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"id": pd.array([2**62 + 1, None], "int64[pyarrow]")})
    pd.testing.assert_frame_equal(reopened(frame, tmp_path), frame.astype("Int64"), check_exact=True)


def test_a_column_of_other_objects_is_named():
    with pytest.raises(tw.TwowayError, match="'model' cannot be saved.*type object.*columns="):
        pack_frame(pd.DataFrame({"model": [object()]}))
