"""Every format gives the clean panel, and what is special to the binary ones."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from panel_files import WRITERS, save_r

from twoway_jax.errors import TwowayError
from twoway_jax.reading.files import read
from twoway_jax.reading.frames import clean_column

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def panel():
    random = np.random.default_rng(0)
    ids, years = np.repeat([1, 2, 3, 4], 3), np.tile([2001, 2002, 2003], 4)
    return pd.DataFrame({"id": ids, "year": years, "y": random.integers(0, 2, 12), "x": random.normal(size=12)})


@pytest.mark.parametrize("kind", WRITERS)
def test_each_way_of_saving_gives_the_clean_panel(kind, panel, tmp_path):
    frame = read(WRITERS[kind](panel, tmp_path))
    assert len(frame) == 12 + kind.startswith("missing_as")
    frame = frame[clean_column(frame["x"]).notna()]
    assert pd.factorize(frame["id"])[0].tolist() == (panel["id"] - 1).tolist()
    assert (frame["year"].dt.year if kind.endswith("dates") else frame["year"]).tolist() == panel["year"].tolist()
    assert clean_column(frame["y"]).tolist() == panel["y"].tolist()
    np.testing.assert_allclose(frame["x"], panel["x"], rtol=1e-13)


@pytest.mark.parametrize("name", ["panel.dta", "panel.sav"])
def test_value_labels_keep_the_codes_and_their_order(name, tmp_path):
    frame = pd.DataFrame({"works": [1, 0, 1], "health": [3, 1, 2], "age": [30, 99, 41], "id": ["007", "", "7"]})
    labels = {"works": {0: "no", 1: "a job"}, "health": {1: "poor", 2: "fair", 3: "good"}, "age": {99: "99 or more"}}
    if name.endswith("dta"):
        frame.to_stata(tmp_path / name, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, str(tmp_path / name), variable_value_labels=labels)
    codes, labelled = read(tmp_path / name), read(tmp_path / name, value_labels=True)
    assert codes["health"].tolist() == [3, 1, 2]
    assert codes["id"].fillna("missing").tolist() == ["007", "missing", "7"]
    assert labelled["health"].tolist() == ["good", "poor", "fair"]
    assert labelled["health"].cat.categories.tolist() == ["poor", "fair", "good"]
    assert codes["works"].tolist() == labelled["works"].tolist() == [1, 0, 1]
    assert labelled["age"].tolist() == [30, 99, 41]


def test_parquet_keeps_long_ids_beside_a_missing_one(tmp_path):
    import polars as pl

    pl.DataFrame({"id": [2**60 + 1, None, 2**60 + 2]}).write_parquet(tmp_path / "ids.parquet")
    assert read(tmp_path / "ids.parquet")["id"].dropna().tolist() == [2**60 + 1, 2**60 + 2]


def test_excel_cells_keep_their_meaning(tmp_path):
    dates = pd.to_datetime(["2001-02-01", "2001-03-01", "2001-04-01"])
    cells = {"id": ["007", "7", 8], "x": [1.234, ".", 2], "when": dates, "typed": ["1,5", " 2", "NA"], "z": [1, "?", 3]}
    pd.DataFrame(cells).to_excel(tmp_path / "book.xlsx", index=False)
    frame = read(tmp_path / "book.xlsx")
    assert frame["id"].tolist() == ["007", "7", "8"]
    assert frame["when"].tolist() == dates.tolist()
    np.testing.assert_array_equal(frame[["x", "typed"]].T, [[1.234, np.nan, 2], [1.5, 2, np.nan]])
    with pytest.raises(TwowayError, match=r"'z' has '\?' in row 2"):
        clean_column(frame["z"])


def test_a_stored_number_is_not_read_by_the_decimal_mark_of_typed_text(tmp_path):
    pd.DataFrame({"typed": ["1,5", "2,5"], "x": [1.234, "7"]}).to_excel(tmp_path / "book.xlsx", index=False)
    assert read(tmp_path / "book.xlsx")["x"].tolist() == [1.234, 7]


def test_a_workbook_of_several_sheets_needs_a_choice(panel, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        panel.head(3).to_excel(book, sheet_name="women", index=False)
        panel.to_excel(book, sheet_name="everyone", index=False)
    assert [len(read(path, sheet=sheet)) for sheet in ("women", 2)] == [3, 12]
    with pytest.raises(TwowayError, match=r"several sheets \(women, everyone\).*sheet="):
        read(path)
    with pytest.raises(TwowayError, match="Did you mean 'women'"):
        read(path, sheet="woman")


def test_r_factors_keep_their_levels_and_missing_values(tmp_path):
    health = pd.Categorical(["good", None, "poor"], categories=["poor", "good"], ordered=True)
    columns = {"health": health, "kids": pd.array([1, None, 3], dtype="Int32"), "id": ["007", None, "7"]}
    save_r(pd.DataFrame(columns), tmp_path / "a.rds", classes=["tbl_df", "tbl", "data.frame"])
    frame = read(tmp_path / "a.rds")
    assert frame["health"].cat.codes.tolist() == [1, -1, 0]
    assert frame["health"].cat.categories.tolist() == ["poor", "good"]
    assert frame["id"].fillna("missing").tolist() == ["007", "missing", "7"]
    np.testing.assert_array_equal(frame["kids"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("r_class", "stored", "expected"),
    [
        ("Date", np.array([11323.0, np.nan]), pd.Timestamp("2001-01-01")),
        ("POSIXct", np.array([86400.0, np.nan]), pd.Timestamp("1970-01-02")),
        ("integer64", np.array([2**60 + 1, -(2**63)]).view(np.float64), 2**60 + 1),
    ],
)
def test_r_dates_and_long_integers(r_class, stored, expected, tmp_path):
    from rdata.conversion.to_r import build_r_list

    data = rdata.conversion.convert_python_to_r_data(pd.DataFrame({"value": stored}))
    column, convert = data.object.value[0], rdata.conversion.ConverterFromPythonToR()
    column.attributes = build_r_list([(convert.convert_to_r_sym("class"), convert.convert_to_r_object(r_class))])
    column.info.attributes = column.info.object = True
    rdata.unparser.unparse_file(tmp_path / "a.rds", data)
    values = read(tmp_path / "a.rds")["value"]
    assert values[0] == expected
    assert values.isna().tolist() == [False, True]


def test_a_file_that_r_itself_wrote():
    frame = read(str(rdata.TESTDATA_PATH / "test_dataframe.rda"))
    assert frame.to_dict("list") == {"class": ["a", "b", "b"], "value": [1, 2, 3]}


def test_an_rda_of_several_frames_needs_a_choice(panel, tmp_path):
    path = tmp_path / "both.RData"
    rdata.write_rda(path, {"small": panel.head(3), "large": panel, "note": "two frames"})
    assert len(read(path, object_name="small")) == 3
    with pytest.raises(TwowayError, match=r"several data frames \(small, large\).*object_name="):
        read(path)
    with pytest.raises(TwowayError, match="no data frame 'note'"):
        read(path, object_name="note")


@pytest.mark.parametrize(("kind", "library"), [("parquet", "pyarrow"), ("excel", "openpyxl"), ("spss", "pyreadstat")])
def test_a_missing_reader_says_how_to_install_it(kind, library, panel, tmp_path, monkeypatch):
    path = WRITERS[kind](panel, tmp_path)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(TwowayError, match=rf'needs {library}.*pip install "\.\[files\]"'):
        read(path)


@pytest.mark.filterwarnings("ignore:The xlrd engine is deprecated")
@pytest.mark.parametrize("extension", ["dta", "parquet", "xlsx", "xls", "rds", "sav", "sas7bdat", "xpt", "zip"])
def test_a_damaged_file_is_named(extension, tmp_path):
    path = tmp_path / f"panel.{extension}"
    path.write_text("id,year\n1,2001\n" * 40)
    with pytest.raises(TwowayError, match=f"panel.{extension}.*damaged"):
        read(path)


def test_paths_and_options_that_cannot_work(panel, tmp_path):
    path = WRITERS["stata"](panel, tmp_path)
    with pytest.raises(TwowayError, match="does not exist. Did you mean 'panel.dta'"):
        read(tmp_path / "panle.dta")
    with pytest.raises(TwowayError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(TwowayError, match="no use for separator"):
        read(path, separator=";")
    renamed = path.rename(tmp_path / "panel.backup")
    with pytest.raises(TwowayError, match="set format="):
        read(renamed)
    assert len(read(renamed, format="dta")) == 12
