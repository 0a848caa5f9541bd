from pathlib import Path

import pandas as pd
import pytest
from panels import FORMULA, fitted, simulated

import twoway_jax as tw
from twoway_jax import compare, study
from twoway_jax.simulation.config import plans_of, run, tables_of
from twoway_jax.simulation.sections import read_toml
from twoway_jax.simulation.studies import Runner

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
STUDY = """
[defaults]
family = "logit"
n_units = 60
n_periods = [10]

[[study]]
name = "Small"
dynamic = true
estimators.MLE = { method = "mle" }
"""
TABLE = f"""
[data]
file = "panel.csv"
rename.X = "x"

[[table]]
name = "Union"
formula = "{FORMULA}"
estimators.Corrected = {{ method = "analytical" }}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated().rename(columns={"x": "X"}).to_csv(tmp_path / "panel.csv", index=False)

    def write(text):
        (tmp_path / "mine.toml").write_text(text)
        return tmp_path / "mine.toml"

    return write


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_configurations_are_valid(path):
    config = read_toml(path)
    assert len(plans_of(config) if "study" in config else tables_of(config)) >= 2


def test_a_study_is_run_written_and_resumed(write, monkeypatch):
    text = run(write(STUDY), replications=25, progress=False)
    expected = study("logit", 60, 10, True, estimators={"MLE": {"method": "mle"}}, replications=25)
    assert f"Small, T = 10\n{expected}" in text
    written = pd.read_csv("results/mine/small-t-10.csv", index_col=[0, 1, 2])
    pd.testing.assert_frame_equal(written, expected.table(), check_index_type=False)
    monkeypatch.delattr(Runner, "run")
    assert run(write(STUDY), replications=25, progress=False) == text


def test_a_table_of_fits_is_the_comparison_of_them(write, tmp_path):
    text = run(write(TABLE), out=tmp_path / "out", progress=False)
    assert compare({"Corrected": fitted("logit", "analytical")}).to_text() in text
    assert (tmp_path / "out" / "report.txt").read_text().strip() in text


def test_a_table_takes_the_answers_and_their_options(write, tmp_path):
    keys = """
    ape = { variables = "x", change = [-1, 2] }
    margins = { at = { x = [0, 1] } }
    combine = ["x / lag_y", "2 * x"]
    exponentiate = true
    stats = ["mean"]
    wald_test = ["x = 1", { restrictions = "x = 2", vcov = "hetero" }]
    predict = { type = "link", se = true }
    plot = ["coef", { kind = "margins", at = { x = [0, 1] } }]
    """
    text, fit = run(write(TABLE + keys), out=tmp_path, progress=False), fitted("logit", "analytical")
    column = [fit, fit.margins({"x": [0, 1]}), fit.combine(["x / lag_y", "2 * x"])]
    shown = {"ape": {"variables": "x", "change": (-1, 2)}, "exponentiate": True, "stats": "mean"}
    assert compare({"Corrected": column}, **shown).to_text() in text
    assert f"{fit.wald_test('x = 2', 'hetero').statistic:.4g}" in text.split("Wald test of x = 2")[1]
    written = pd.read_csv(tmp_path / "union-predictions.csv")
    assert written["Std. Error"].mean() == pytest.approx(fit.predict(type="link", se=True)["Std. Error"].mean())
    assert {path.name for path in tmp_path.glob("*.png")} == {"union-corrected-coef.png", "union-corrected-margins.png"}


def test_a_missing_column_gets_its_stand_in_with_a_note(write):
    config = write(TABLE + '[data.stand_ins.lag_y]\nterm = "lag(y)"\nnote = "A year is lost."')
    assert "A year is lost." not in run(config, progress=False)
    # One more year, so that the panel keeps the shape whose programs are compiled.
    text = run(config, data=simulated(n_periods=11).drop(columns="lag_y"), progress=False)
    assert "lag(y)" in text and "Note: A year is lost." in text


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("title = ", {}, "not valid TOML"),
        ("title = 'x'", {}, "either"),
        ("titel = 'x'" + STUDY, {}, "Unknown key 'titel'"),
        ("study = 3", {}, r"\[\[study\]\]"),
        (STUDY + "n_unit = 3", {}, "'Small'.*Did you mean 'n_units'"),
        (STUDY + "n_periods = 2.5", {}, "`n_periods`.*2.5"),
        (STUDY + "n_periods = [9, 9]", {}, "one file"),
        (STUDY + "family = 3", {}, "`family` must be text"),
        (STUDY + "estimators.B = { method = 'mel' }", {}, "'B'.*'mel'"),
        (STUDY + "estimators.B = 'mle'", {}, "`B` must be a table"),
        (STUDY + "estimators.B = { method = 'posterior', sampler = { draw = 9 } }", {}, "Did you mean 'draws'"),
        (STUDY.replace('name = "Small"', ""), {}, "`name` is missing"),
        (STUDY, {"data": "panel.csv"}, "`data` has no meaning"),
        (TABLE, {"replications": 5}, "`replications` has no meaning"),
        (TABLE + "estimators.B = { bandwith = 1 }", {}, "Did you mean 'bandwidth'"),
        (TABLE + "long_run = 1", {}, "`long_run` must be true or false"),
        (TABLE + "margins = { att = 1 }", {}, "`margins`.*Did you mean 'at'"),
        (TABLE + "plot = { kind = 'coef', at = 1 }", {}, "`plot`.*Unknown key 'at'"),
        (TABLE.replace('file = "panel.csv"', ""), {}, "--data"),
    ],
)
def test_a_mistake_is_named(write, text, options, message):
    with pytest.raises(tw.TwowayError, match=f"mine.toml.*{message}"):
        run(write(text), progress=False, **options)


@pytest.mark.slow
def test_the_psid_with_bifes_columns_loses_a_year_and_says_so(shared, tmp_path):
    names = {new: old for old, new in read_toml(CONFIGS / "psid.toml")["data"]["rename"].items()}
    shared("psid.csv").drop(columns="lag_lfp").rename(columns=names).to_csv(tmp_path / "bife.csv", index=False)
    text = run(CONFIGS / "psid.toml", tmp_path / "bife.csv", tmp_path, progress=False)
    static, dynamic = text.split("\nDynamic\n")
    assert "-1.174" in static and "loses its first year" in dynamic and "loses" not in static
