"""However a file stores its periods, the lag of a row is the row before it."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from twoway_jax.sample.prepare import prepare

PERIODS = 6
PANEL = pd.DataFrame({"id": np.repeat([1.0, 2, 3], PERIODS), "y": np.random.default_rng(0).normal(size=3 * PERIODS)})
NEW_YEAR_WEEKS = ["2004-12-09", "2004-12-16", "2004-12-23", "2005-01-01", "2005-01-08", "2005-01-15"]
WEEKS_WITH_A_53RD = ["2003-12-17", "2003-12-24", "2003-12-31", "2004-01-01", "2004-01-08", "2004-01-15"]
MONTHS = np.arange("2003-10", "2004-04", dtype="M8[M]")


def days(dates, origin):
    return (np.array(dates, dtype="M8[D]") - np.datetime64(origin)).astype(float)


def assert_lags(path):
    sample = prepare("y ~ lag(y) | id + t", path, outcome="real")
    np.testing.assert_allclose(sample.x[0], PANEL.groupby("id")["y"].shift().dropna())
    return sample


@pytest.mark.parametrize(
    ("name", "shown_as", "counts"),
    [
        ("a.dta", "%tw", np.arange(2337, 2343)),
        ("a.dta", "%ty", np.arange(1500, 1506)),
        ("a.dta", "%tq", np.arange(-1843, -1837)),
        ("a.dta", "%th", np.arange(99, 105)),
        ("a.dta", "%td", days(np.arange("1500-02-26", "1500-03-04", dtype="M8[D]"), "1960-01-01")),
        ("a.sav", "MOYR8", 86_400 * days(MONTHS, "1582-10-14")),
        ("a.sav", "WKYR10", 86_400 * days(NEW_YEAR_WEEKS, "1582-10-14")),
        ("a.sav", "WKYR10", 86_400 * days(WEEKS_WITH_A_53RD, "1582-10-14")),
        ("a.xpt", "YEAR4.", days(np.arange("2001", "2007", dtype="M8[Y]"), "1960-01-01")),
    ],
)
def test_statistical_packages(name, shown_as, counts, tmp_path):
    write = {"a.dta": pyreadstat.write_dta, "a.sav": pyreadstat.write_sav, "a.xpt": pyreadstat.write_xport}[name]
    write(PANEL.assign(t=np.tile(counts, 3).astype(float)), str(tmp_path / name), variable_format={"t": shown_as})
    assert_lags(tmp_path / name)


def test_date_serials_on_the_sheet_after_a_page_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"wave": [1, 2], "size": [3, 3]}).to_excel(book, sheet_name="Read me", index=False)
        PANEL.assign(t=np.tile(days(MONTHS, "1899-12-30"), 3)).to_excel(book, sheet_name="data", index=False)
    assert "The sheet 'data' was read, and not 'Read me'." in assert_lags(tmp_path / "a.xlsx").notes
