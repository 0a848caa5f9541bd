import formulaic
import numpy as np
import pandas as pd
import pytest
from small_panel import small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare

PANEL = small_panel()


def design(terms, frame=PANEL, **options):
    return prepare(f"y ~ {terms} | id + year", frame, outcome="binary", **options)


@pytest.mark.parametrize(
    "terms",
    [
        "x + log(income) + I(age**2) + np.sqrt(age)",
        "region * x",
        "region:x",
        "region:choice",
        "region * C(kids)",
        "region / x",
        "region:choice:x + x",
        "(x + age + region)**2",
        "x * age - age",
        "C(region, Treatment('south')) + C(kids, Sum) + C(choice, contr.helmert)",
        "C(region, levels=['south', 'east', 'north'])",
        "bs(age, df=5) + cr(x, df=3):union",
        "poly(age, 2) + center(x) + scale(income)",
        "I(age > 40) + I((x > 0) & (kids == 1)) + {x / 2}",
    ],
)
def test_columns_and_names_are_formulaics(terms):
    expected = formulaic.model_matrix(terms, PANEL).drop(columns="Intercept")
    sample = design(terms)
    assert sorted(sample.terms) == sorted(expected.columns)
    np.testing.assert_allclose(sample.x.T, expected[list(sample.terms)].to_numpy(dtype=float), atol=1e-12)


def test_terms_keep_the_formulas_order_and_spelling():
    terms = design("x*union + lag(y,2) + I(age**2) + lag( y ) + x").terms
    assert terms == ("x", "union", "x:union", "lag(y, 2)", "I(age ** 2)", "lag(y)")


@pytest.mark.parametrize("terms", ["region", "region - 1", "0 + region", "1 + region", "-1 + region"])
def test_a_factor_always_loses_its_reference(terms):
    assert design(terms).terms == ("region[T.north]", "region[T.south]")


def test_levels_are_those_of_the_complete_rows():
    frame = PANEL.assign(x=PANEL.x.mask(PANEL.region == "east"), country="uk")
    assert design("x + region + country", frame).terms == ("x", "region[T.south]", "country[uk]")


@pytest.mark.parametrize("terms", ["1", "0", "-1"])
def test_no_regressors(terms):
    assert design(terms).x.shape == (0, len(PANEL))


def test_awkward_column_names():
    names = {"x": "net pay", "age": "net pay ~|2", "income": "hh.inc", "union": "class", "kids": 2020, "id": "the id"}
    sample = prepare(
        "y ~ `net pay` * class + log(`net pay ~|2`) + log(hh.inc) + `2020` | `the id` + year",
        PANEL.rename(columns=names),
        outcome="binary",
    )
    assert sample.terms == ("net pay", "class", "net pay:class", "log(`net pay ~|2`)", "log(hh.inc)", "2020")
    np.testing.assert_array_equal(sample.x[3:], [np.log(PANEL.age), np.log(PANEL.income), PANEL.kids])


def test_a_column_may_share_a_functions_name():
    np.testing.assert_array_equal(design("log(exp)", PANEL.assign(exp=PANEL.age)).x[0], np.log(PANEL.age))


def test_codes_that_look_like_numbers_can_be_marked_as_a_factor():
    frame = PANEL.assign(code=PANEL.kids.map({0: "1", 1: "2", 2: "2a"}))
    assert design("C(code)", frame).terms == ("C(code)[T.2]", "C(code)[T.2a]")


def test_comparisons_with_labels():
    sample = design("I(region == 'east') + I(region in ['east', 'south']) + I(1 < kids)")
    np.testing.assert_array_equal(sample.x, [PANEL.region == "east", PANEL.region != "north", PANEL.kids > 1])


def test_users_functions_must_be_passed_and_work_row_by_row():
    def cube(x):
        return x**3

    np.testing.assert_allclose(design("cube(x)", functions={"cube": cube}).x[0], PANEL.x**3)
    with pytest.raises(TwowayError, match="'cube' is not allowed"):
        design("cube(x)")
    with pytest.raises(TwowayError, match="depends on the other rows"):
        design("demean(x)", functions={"demean": lambda x: x - x.mean()})


@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "I(__import__('pathlib').Path('{path}').touch())",
        "np.save('{path}', x)",
        "I(x.to_csv('{path}'))",
        "I(x.__class__)",
        "I((lambda: x)())",
        "I([v for v in x])",
        "I(x[0])",
        "I(f'{{x}}')",
        "I((z := x))",
        "log(*x)",
        "center(x, _state=1)",
    ],
)
def test_no_part_of_a_formula_runs_code(code, tmp_path):
    code = code.format(path=(tmp_path / "made").as_posix())
    for formula, options in [
        (f"y ~ {code} | id", {}),
        (f"y ~ x * {code} | id", {}),
        (f"{code} ~ x | id", {}),
        ("y ~ x | id", {"offset": code}),
    ]:
        with pytest.raises(TwowayError, match="not allowed"):
            prepare(formula, PANEL, outcome="binary", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(x * 9**9**9)", "infinite"),
        ("I(x + 'a' * 9999999999)", "numbers"),
        ("bs(x, df=1000000000)", "limit"),
        ("poly(x, 100000)", "limit"),
        ("bs(x, df=600) + cr(age, 600)", "at least 1,200 columns"),
        ("*".join(f"I(x + {k})" for k in range(30)), "too many terms"),
        ("(x + age)**999999999999", "too many terms"),
        ("I(" + "-" * 100 + "x)", "nested"),
        ("(" * 3000 + "x" + ")" * 3000 + " + x^2", "power|Cannot read"),
        ("poly(kids, 3)", "below the 3 distinct values"),
        ("C(wage):C(age)", "limit is 1,000"),
        ("x^2", r"Write I\(x\*\*2\)"),
        ("age + log(age)**2", r"Write I\(log\(age\)\*\*2\)"),
        ("I(x^2)", r"Write x \*\* 2"),
        ("incme", "no column 'incme'. Did you mean 'income'"),
        ("log(Agee)", "Did you mean 'age'"),
        ("I(x * PANEL)", "no column 'PANEL'"),
        ("lg(age)", "Did you mean 'l"),
        ("log(age, 10)", "takes 1 argument"),
        ("log(region)", "holds labels"),
        ("I(region == 'suoth')", "Did you mean 'south'"),
        ("I(region > 'east')", "ordered categorical"),
        ("C(region, Treatment('west'))", "reference 'west'"),
        ("C(region, levels=['east'])", "leave out north, south"),
        ("offset(x)", "as an option"),
        ("lag(x, -1)", "whole k"),
        ("lag(x, 1.5)", "whole k"),
        ("y + x", r"Did you mean lag\(y\)"),
        ("x + 2", "Cannot read|uses no column"),
        ("x +", "Cannot read"),
        ("x age", "Cannot read"),
        ("log(x", "brackets"),
        (".", "Name each regressor"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_terms_name_their_cause(terms, message):
    with pytest.raises(TwowayError, match=message):
        design(terms)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", r"one '\|'"),
        ("x | id", "one '~'"),
        ("y ~ | id", "y ~ 1"),
        ("y + x ~ age | id", "one outcome"),
        ("y ~ x | id + id", "two different"),
        ("y ~ x | id + yaer", "Did you mean 'year'"),
        ("y ~ x | id + year | x ~ age", "only in the third part"),
        ("y ~ x | id + year | id", 'vcov={"CRV1": "id"}'),
        ("y ~ x | id + year | 0 | id", 'vcov={"CRV1": "id"}'),
        ("y ~ x + (1|id)", r"not random: write y ~ x \| id"),
        ("y ~ x | id + year, vce(robust)", "Options are arguments"),
        ("y ~ x if year > 2003 | id + year", r'query\("year > 2003"\)'),
        ("c(y, union) ~ x | id", "one outcome"),
        ("diff(y) ~ y | id + year", "also among the regressors"),
        ("y ~ x | i.id + i.year", "Write id"),
        (None, "must be text"),
    ],
)
def test_bad_shapes_name_their_cause(formula, message):
    with pytest.raises(TwowayError, match=message):
        prepare(formula, PANEL, outcome="binary")


def test_dates_are_not_silently_a_factor():
    with pytest.raises(TwowayError, match="holds times"):
        design("day", PANEL.assign(day=pd.to_datetime(PANEL.year.astype(str))))
