import numpy as np
import pandas as pd
import pytest
from small_panel import small_panel

from twoway_jax.conventions import Conventions
from twoway_jax.sample.prepare import prepare

PANEL = small_panel().assign(
    treated=lambda d: d.id % 2,
    group=lambda d: np.where(d.treated, "treated", "control"),
    rel=lambda d: np.where(d.treated, d.year - 2004 - d.id // 6 % 3, -1000),
    relevelled=lambda d: pd.Categorical(d.year, [2005, 2001, 2002, 2003, 2004, 2006, 2007, 2008]),
)
YEARS = [year for year in range(2001, 2009) if year != 2005]
BY_HAND = [PANEL.treated * (PANEL.year == year) for year in YEARS]


def design(terms, frame=PANEL, **options):
    return prepare(f"y ~ {terms} | id + year", frame, outcome="binary", **options)


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("i(year, treated, ref=2005)", "year::2006:treated"),
        ("i(year, treated, 2005)", "year::2006:treated"),
        ("i(year, ref=2005):treated", "year::2006:treated"),
        ("i(year, group, ref=2005, ref2='control')", "year::2006:group::treated"),
        ("C(year, Treatment(2005)):treated", "C(year, Treatment(2005))[T.2006]:treated"),
        ("treated:C(year, Treatment(reference=2005))", "treated:C(year, Treatment(reference=2005))[T.2006]"),
        ("C(year, Treatment(2005)):group", "C(year, Treatment(2005))[T.2006]:group[T.treated]"),
        ("C(year, Treatment(2005))*treated", "C(year, Treatment(2005))[T.2006]:treated"),
        ("relevelled:treated", "relevelled[T.2006]:treated"),
    ],
)
def test_an_event_study_keeps_its_reference(terms, name):
    sample = design(terms)
    (event,) = sample.design.events()
    assert (list(event.terms), event.references, event.terms[2006]) == (YEARS, (2005,), name)
    assert event.positions == {year: year for year in range(2001, 2009)}
    columns = [sample.terms.index(term) for term in event.terms.values()]
    np.testing.assert_array_equal(sample.x[columns], BY_HAND)
    assert len(sample.terms) == len(YEARS) or "*" in terms
    np.testing.assert_array_equal(sample.design.rows_of(PANEL[:3]).x, sample.x[:, :3])
    change = {change.label: change for change in sample.design.changes()}[name]
    assert (list(change.columns), change.low.any(), change.high[:, 0].tolist()) == (
        columns,
        False,
        [0, 0, 0, 0, 1, 0, 0],
    )


def test_an_event_term_has_no_other_partial_effects():
    sample = design("x + i(year, treated, ref=2005)")
    assert [change.label for change in sample.design.changes()] == list(sample.terms)


def test_the_first_release_kept_every_year():
    assert (
        len(design("C(year, Treatment(2005)):treated", conventions=Conventions(references_in_products=False)).terms)
        == 8
    )


def test_a_reference_with_a_column_is_noted_and_is_the_first_to_go():
    sample = design("C(year, Treatment(2005)):age + x")
    assert sample.terms[sample.design.precedence()[-1]] == "C(year, Treatment(2005))[2005]:age"
    assert "its reference gets a coefficient too" in sample.notes[0]


@pytest.mark.parametrize(
    ("code", "terms"),
    [
        (-1000, "i(rel, ref=[-1, -1000])"),
        (-1000, "i(rel, ref=c(-1000, -1))"),
        (-1000, "i(rel, ref=-1)"),
        (np.inf, "i(rel, ref=[-1.0, np.inf])"),
        (-np.inf, "i(rel, ref=c(-1, -Inf))"),
    ],
)
def test_never_treated_units_are_no_period(code, terms):
    frame = PANEL.assign(rel=PANEL.rel.replace(-1000, code))
    sample = design(terms, frame)
    (event,) = sample.design.events()
    assert (list(event.terms), event.references) == ([-5, -4, -3, -2, 0, 1, 2, 3, 4], (-1,))
    np.testing.assert_array_equal(sample.x[sample.terms.index("rel::-2")], frame.rel == -2)
    assert [change.label for change in sample.design.changes()] == list(sample.terms)
    np.testing.assert_array_equal(sample.design.rows_of(frame).x, sample.x)


def test_never_treated_units_without_a_code_are_noted():
    assert "never-treated" in design("i(rel, ref=-1)", PANEL.assign(rel=PANEL.rel.replace(-1000, np.nan))).notes[0]


def test_levels_of_i():
    assert design("i(region)").terms == ("region::north", "region::south")
    assert design("i(region, x)").terms == ("region::east:x", "region::north:x", "region::south:x")
    assert design("i(year, treated, keep=2006:2007)").terms == ("year::2006:treated", "year::2007:treated")
    assert design("i(region, ref='south')").design.events() == []


def test_periods_may_be_dates_or_text():
    dated = PANEL.assign(year=pd.to_datetime(PANEL.year.astype(str)))
    (event,) = design("i(year, treated, ref='2005-01-01')", dated).design.events()
    assert event.terms[pd.Timestamp("2006")] == "year::2006-01-01:treated"
    waves = PANEL.assign(year="wave" + (PANEL.year - 1995).astype(str))
    (event,) = design("i(year, treated, ref='wave10')", waves).design.events()
    assert list(event.positions.values()) == list(range(6, 14))
