import numpy as np
import pandas as pd
import pytest
from small_panel import lagged, small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare


def with_past(frame):
    return frame.assign(
        lag_y=lagged(frame, "y"),
        was_car=(lagged(frame, "choice") == "car") * 1,
        last_choice=lagged(frame, "choice"),
        log_visits=np.log1p(lagged(frame, "visits")),
        capped=lagged(frame, "visits").clip(upper=2),
        odd_power=lagged(frame, "visits") ** 0.3,
        lag_x=lagged(frame, "y") * frame.x,
        centred_x=(lagged(frame, "y") - 0.4) * frame.x,
        visits_x=np.log1p(lagged(frame, "visits")) * frame.x,
        wage_x=lagged(frame, "wage", 2) * frame.x,
    )


PANEL = with_past(small_panel(units=200))
PANEL["rating"] = pd.Categorical.from_codes(PANEL.grade - 1, ["poor", "fair", "good", "best"], ordered=True)


@pytest.mark.parametrize(
    ("formula", "kind", "order"),
    [
        ("y ~ x + lag(y) * region + lag(y, 2)", "binary", (1, 1, 1, 2)),
        ("y ~ lag_y + I(lag_y * x) + lag(lag_y)", "binary", (1, 1, 2)),
        ("grade ~ lag(grade) + I(lag(grade) >= 3):x + scale(lag(grade, 2))", "ordered", (1, 1, 2)),
        ("rating ~ I(lag(rating) >= 'good') + lag(rating, 2)", "ordered", (1, 2, 2, 2)),
        ("choice ~ lag(choice) * x", "categorical", (1, 1, 1, 1)),
        ("choice ~ was_car + last_choice:x + x", "categorical", (1, 1, 1)),
        ("visits ~ log(lag(visits) + 1):x + I(lag(visits) > 0) + sqrt(lag(visits)) + log_visits", "count", (1,) * 4),
        ("visits ~ log(maximum(lag(visits), 1)) + I(lag(visits) == 0):x + capped", "count", (1, 1, 1)),
        ("visits ~ C(minimum(lag(visits), 2)) + poly(lag(visits, 2), 2):x", "count", (1, 1, 2, 2)),
        ("wage ~ arcsinh(lag(wage)):x + log(lag(wage)) + I(lag(wage) > 1)", "real", (1, 1, 1)),
        ("y ~ x + lag_x + lag(lag_x)", "binary", (1, 2)),
        ("y ~ lag_y + lag_x", "binary", (1, 1)),
        ("visits ~ x + visits_x", "count", (1,)),
        ("wage ~ x + wage_x", "real", (2,)),
        ("wage ~ I(lag(wage) / 10) + I(lag(wage, 2)**2)", "real", (1, 2)),
        ("log(wage) ~ lag(log(wage)) * x", "real", (1, 1)),
    ],
)
def test_feedback_rebuilds_the_design_of_other_outcomes(formula, kind, order):
    sample = prepare(f"{formula} | id + year", PANEL, outcome=kind)
    feedback = sample.design.feedback()
    assert (feedback.columns, feedback.order) == (sample.dynamic_columns, order)

    shuffle = np.random.default_rng(0).permutation(len(sample.y))
    y, x = sample.y[shuffle], sample.x.copy()
    for j, column in enumerate(feedback.columns):
        earlier = y[feedback.source[j]]
        g = np.interp(earlier, feedback.knots, feedback.table[j])
        x[column] = np.where(feedback.source[j] >= 0, feedback.multiplier[j] * g, x[column])

    moved = np.arange(len(PANEL))
    moved[sample.rows] = sample.rows[shuffle]
    outcomes = ["y", "grade", "rating", "choice", "visits", "wage"]
    simulated = with_past(PANEL.assign(**{name: PANEL[name].array[moved] for name in outcomes}))
    np.testing.assert_allclose(
        x, sample.design.rows_of(simulated).x[:, sample.rows], atol=1e-5 if kind == "real" else 1e-12
    )


def test_a_static_model_has_no_feedback():
    feedback = prepare("y ~ x | id", PANEL, outcome="binary").design.feedback()
    assert (feedback.columns, feedback.source.shape, feedback.table.shape) == ((), (0, len(PANEL)), (0, 2))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lag(y):lag(y, 2)", {"outcome": "binary"}, "several earlier periods"),
        ("y ~ I(lag(y) + x)", {"outcome": "binary"}, "times other variables"),
        ("visits ~ C(lag(visits))", {"outcome": "count"}, "Bound the lag"),
        ("y ~ x + centred_x", {"outcome": "binary"}, "centred_x is built from earlier"),
        ("visits ~ odd_power", {"outcome": "count"}, "what odd_power is after larger"),
        ("I(visits > 1) ~ lag(visits)", {"outcome": "binary"}, "cannot be rebuilt"),
        ("visits ~ x", {"outcome": "count", "offset": "log1p(lag(visits))"}, "only regressors"),
    ],
)
def test_other_forms_are_refused(formula, options, message):
    with pytest.raises(TwowayError, match=f"cannot be simulated: .*{message}"):
        prepare(f"{formula} | id + year", PANEL, **options).design.feedback()
