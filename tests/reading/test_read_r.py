"""R's files: those that R itself wrote, which the rdata package ships, and others spelled out here byte by byte."""

import gzip
import struct

import numpy as np
import pandas as pd
import pytest
import rdata
from panel_files import save_r

from twoway_jax import TwowayError, read
from twoway_jax.reading.labels import windows_text
from twoway_jax.reading.r_stream import parse

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

WRITTEN_BY_R = sorted(rdata.TESTDATA_PATH.rglob("*.rd[sa]"))
NULL, NA = 254, -(2**31)


def integers(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def string(text):
    raw = text.encode() if isinstance(text, str) else text
    return integers(9, -1) if text is None else integers(9, len(raw)) + raw


def pairs(items):
    tagged = [integers(2 | 1 << 10, 1) + string(name) + item for name, item in items.items()]
    return b"".join(tagged) + integers(NULL)


def vector(values, classes=None, **attributes):
    """An array is a vector of numbers, a list one of text, and a tuple a list of objects that are serialized."""
    if isinstance(values, np.ndarray):
        kind, body = (14, values.astype(">f8")) if values.dtype.kind == "f" else (13, values.astype(">i4"))
        body = body.tobytes()
    else:
        kind, body = (19, b"".join(values)) if isinstance(values, tuple) else (16, b"".join(map(string, values)))
    attributes |= {"class": classes} if classes else {}
    tail = pairs({name: value if isinstance(value, bytes) else vector(value) for name, value in attributes.items()})
    return integers(kind | bool(attributes) << 9, len(values)) + body + (tail if attributes else b"")


def frame_of(**columns):
    return vector(tuple(columns.values()), ["data.frame"], names=list(columns))


@pytest.fixture
def read_r(tmp_path):
    def write_and_read(stored, **options):
        workspace = isinstance(stored, dict)
        start = b"RDX2\n" * workspace + b"X\n" + integers(2, 0x40300, 0x20300)
        (tmp_path / "a.RData").write_bytes(start + (pairs(stored) if workspace else stored))
        return read(tmp_path / "a.RData", **options)

    return write_and_read


PANEL = frame_of(id=vector(np.array([1, 2])), x=vector(np.array([0.5, 1.5])))
PANEL_VALUES = {"id": [1, 2], "x": [0.5, 1.5]}


def cells(column):
    return column.astype(object).where(column.notna(), None).tolist()


def test_frames_that_r_wrote_agree_with_another_reader():
    paths = [path for path in WRITTEN_BY_R if path.name.startswith("test_dataframe") and path.suffix == ".rds"]
    assert paths
    for path in paths:
        ours, theirs = read(path), rdata.read_rds(path)
        assert {name: cells(ours[name]) for name in ours} == {name: cells(theirs[name]) for name in theirs}, path


def test_every_kind_of_object_that_r_wrote_is_walked_to_its_end():
    assert len(WRITTEN_BY_R) > 20
    for path in WRITTEN_BY_R:
        parse(unpacked(path), None, windows_text)


def unpacked(path):
    content = path.read_bytes()
    return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content


def test_a_frame_is_found_behind_every_kind_of_object_that_r_wrote(read_r):
    streams = [content for content in map(unpacked, WRITTEN_BY_R) if content.startswith(b"X\n")]
    assert streams
    for content in streams:
        header = 14 if content[5] == 2 else 18 + content[17]
        both = vector((content[header:], PANEL), names=["other", "panel"])
        assert read_r(both, object_name="panel").to_dict("list") == PANEL_VALUES


def test_a_workspace_with_other_objects(read_r):
    promise = integers(5 | 1 << 10, 253, 252, NULL)
    others = {
        "raw": integers(24, 3) + b"abc",
        "function_of_base": integers(3 | 1 << 10, 250, NULL, NULL),
        "environment": integers(4, 0, 253) + pairs({"argument": promise}) + integers(NULL, NULL),
        "package": integers(248, 0, 1) + string("package:stats"),
        "weak_reference": integers(23),
        "latin1": vector([b"K\xf6ln"]),
    } | {f"number{count}": vector(np.array([count])) for count in range(2000)}
    frame = read_r(others | {"panel": PANEL})
    assert frame.to_dict("list") == PANEL_VALUES and not frame.attrs


def test_the_columns_choose_among_several_frames(read_r):
    workspace = {"codes": frame_of(id=vector(np.array([1]))), "panel": PANEL, "note": vector(["two frames"])}
    frame = read_r(workspace, wanted=["ID", "x", "log"])
    assert frame.to_dict("list") == PANEL_VALUES
    assert frame.attrs["notes"] == ("The data frame 'panel' was read, and not 'codes'.",)
    assert len(read_r(workspace, object_name="codes", wanted=["x"])) == 1
    for wanted in ([], ["id"]):
        with pytest.raises(TwowayError, match=r"several data frames \(codes, panel\).*object_name="):
            read_r(workspace, wanted=wanted)
    with pytest.raises(TwowayError, match="no data frame 'note'"):
        read_r(workspace, object_name="note")


def test_factors_keep_their_levels_and_missing_values(tmp_path):
    health = pd.Categorical(["good", None, "poor"], categories=["poor", "good"], ordered=True)
    columns = {"health": health, "kids": pd.array([1, None, 3], dtype="Int32"), "id": ["007", None, "7"]}
    save_r(pd.DataFrame(columns), tmp_path / "a.rds", classes=["tbl_df", "tbl", "data.frame"])
    frame = read(tmp_path / "a.rds")
    assert frame["health"].cat.codes.tolist() == [1, -1, 0]
    assert frame["health"].cat.categories.tolist() == ["poor", "good"]
    assert cells(frame["id"]) == ["007", None, "7"]
    np.testing.assert_array_equal(frame["kids"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("classes", "stored", "expected"),
    [
        (["Date"], [11323.5, np.inf], "2001-01-01"),
        (["Date"], [-171_605.0, np.nan], "1500-03-01"),
        (["IDate", "Date"], [11323, NA], "2001-01-01"),
        (["POSIXct", "POSIXt"], [86400.0, np.nan], "1970-01-02"),
        (["yearmon"], [2001 + 1 / 12, np.nan], "2001-02-01"),
        (["yearqtr"], [2001.75, np.nan], "2001-10-01"),
        (["yearmonth", "vctrs_vctr"], [11323.0, np.nan], "2001-01-01"),
    ],
)
def test_dates(read_r, classes, stored, expected):
    column = read_r(frame_of(t=vector(np.array(stored), classes)))["t"]
    np.testing.assert_array_equal(column, np.array([expected, "NaT"], dtype="M8[D]"))


def times_in(zone, clock, named):
    seconds = (clock.tz_localize(zone) if clock.tz is None else clock).as_unit("s").asi8.astype(float)
    return frame_of(t=vector(seconds, ["POSIXct", "POSIXt"], tzone=[zone if named else ""]))


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("step", ["D", "MS", "YS"])
@pytest.mark.parametrize(
    "zone", ["Europe/London", "Europe/Berlin", "America/Los_Angeles", "Asia/Kolkata", "Pacific/Auckland", "US/Hawaii"]
)
def test_local_midnights_are_their_dates(read_r, zone, step, named):
    days = pd.date_range("2003-01-01", "2005-01-01", freq=step)
    assert read_r(times_in(zone, days, named))["t"].tolist() == days.tolist()


@pytest.mark.parametrize("named", [True, False])
def test_hours_stay_evenly_spaced_when_summer_time_ends(read_r, named):
    hours = pd.date_range("2021-10-31", periods=6, freq="h", tz="Europe/Berlin")
    assert set(read_r(times_in("Europe/Berlin", hours, named))["t"].diff()[1:]) == {pd.Timedelta(hours=1)}


def test_times_that_are_broken_down(read_r):
    parts = {"sec": 30.0, "min": 5, "hour": 9, "mday": 3, "mon": 1, "year": 101}
    column = vector(tuple(vector(np.array([part])) for part in parts.values()), ["POSIXlt"], names=list(parts))
    assert read_r(frame_of(t=column))["t"][0] == pd.Timestamp("2001-02-03 09:05:30")


def test_long_integers(read_r):
    stored = np.array([2**60 + 1, -(2**63), -1]).view(np.float64)
    assert cells(read_r(frame_of(id=vector(stored, ["integer64"])))["id"]) == [2**60 + 1, None, -1]


def test_missing_codes_and_labels_of_haven(read_r):
    classes, labels = ["haven_labelled_spss", "haven_labelled"], vector(np.array([1.0, 2]), names=["poor", "good"])
    declared = {"na_values": np.array([-9.0]), "na_range": np.array([97, np.inf])}
    stored = frame_of(
        health=vector(np.array([2, -9, 98, 1]), classes, labels=labels, **declared),
        job=vector(["a", "DK", None, "b"], classes, na_values=["DK"]),
    )
    assert cells(read_r(stored)["health"]) == [2, None, None, 1]
    assert cells(read_r(stored)["job"]) == ["a", None, None, "b"]
    assert cells(read_r(stored, value_labels=True)["health"]) == ["good", None, None, "poor"]


def compact(form, state, **attributes):
    described = integers(238, 2, 1) + string(form) + integers(NULL)
    return described + state + pairs({name: vector(value) for name, value in attributes.items()})


def test_columns_that_came_through_arrow(read_r):
    stored = frame_of(
        x=compact("arrow::array_dbl_vector", vector(np.array([0.5, np.nan]))),
        id=compact("arrow::array_string_vector", vector(["a", None])),
        day=compact("arrow::array_int_vector", vector(np.array([1, NA])), **{"class": ["Date"]}),
        job=compact("arrow::array_factor", vector(np.array([2, NA])), levels=["u", "v"], **{"class": ["factor"]}),
    )
    frame = read_r(stored)
    assert frame.iloc[0].tolist() == [0.5, "a", pd.Timestamp("1970-01-02"), "v"] and frame.iloc[1].isna().all()


ZEROS, HOURS = np.zeros(2), np.array([8.0, 7.0])
UNREADABLE = {
    "Period": vector(ZEROS, vector(["Period"], package=["lubridate"]), hour=HOURS),
    "nanotime": vector(np.array([1, 2]).view(np.float64), vector(["nanotime"], package=["nanotime"])),
    "clock_year_month": vector((vector(np.array([2001, 2002])), vector(np.array([1, 1]))), ["clock_year_month"]),
    "in_parts": vector(ZEROS, ["in_parts"], hour=HOURS),
    "bit": vector(np.array([3]), ["bit"]),
    "bigz": integers(24 | 1 << 9, 3) + b"abc" + pairs({"class": vector(["bigz"])}),
    "special form": compact("mapped_file", vector(["/data/x.bin"])),
}


@pytest.mark.parametrize("kind", UNREADABLE)
def test_a_column_of_another_class_is_left_out_with_a_note(kind, read_r):
    stored = frame_of(id=vector(np.array([1, 2])), odd=UNREADABLE[kind], x=vector(np.array([0.5, 1.5])))
    frame = read_r(stored)
    assert frame.to_dict("list") == PANEL_VALUES
    assert "'odd'" in frame.attrs["notes"][0] and kind in frame.attrs["notes"][0]
    assert not read_r(stored, wanted=["id", "x"]).attrs
    with pytest.raises(TwowayError, match=f"'odd' .*{kind}.*convert it"):
        read_r(stored, wanted=["odd"])


def test_a_plain_vector_under_an_unknown_class_is_read_with_a_note(read_r):
    frame = read_r(frame_of(share=vector(HOURS, ["percent"]), wait=vector(HOURS, ["difftime"], units=["days"])))
    assert frame.to_dict("list") == {"share": [8, 7], "wait": [8, 7]}
    assert [note.split(",")[0] for note in frame.attrs["notes"]] == ["Column 'share' has the R class 'percent'"]


def test_vectors_in_short_form(read_r):
    counted = compact("compact_intseq", vector(np.array([2.0, 2001, 1])))
    spelled = compact("deferred_string", integers(2) + vector(np.array([7, NA])) + vector(np.array([0])))
    frame = read_r(frame_of(year=counted, id=spelled))
    assert (cells(frame["year"]), cells(frame["id"])) == ([2001, 2002], ["7", None])


def test_a_matrix_column_bars_only_a_model_that_uses_it(read_r):
    scaled, wide = (vector(np.arange(2.0 * width), dim=np.array([2, width])) for width in (1, 2))
    stored = frame_of(x=scaled, powers=wide)
    assert read_r(stored, wanted=["x"]).to_dict("list") == {"x": [0, 1]}
    assert "'powers' is a matrix" in read_r(stored).attrs["notes"][0]
    with pytest.raises(TwowayError, match="'powers' is a matrix"):
        read_r(stored, wanted=["powers"])


@pytest.mark.parametrize("mark", [0, 1 << 14, 1 << 15], ids=["native", "latin1", "wrongly utf8"])
def test_text_from_windows(mark, read_r):
    raw = "Škoda’s 5 €".encode("cp1252")
    frame = read_r(frame_of(firm=integers(16, 1, 9 | mark, len(raw)) + raw))
    assert frame["firm"][0] == "Škoda’s 5 €"
    assert ("cp1252" in "".join(frame.attrs.get("notes", ()))) == (mark != 1 << 14)


def test_text_in_another_encoding(read_r):
    stored = frame_of(town=vector(["Łódź".encode("cp1250")]))
    assert read_r(stored, encoding="windows_1250")["town"][0] == "Łódź"
    with pytest.raises(TwowayError, match="set encoding="):
        read_r(stored, encoding="utf-8")
