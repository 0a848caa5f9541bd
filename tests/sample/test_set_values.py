from dataclasses import replace

import pytest
from small_panel import small_panel

from twoway_jax import TwowayError
from twoway_jax.sample.prepare import prepare
from twoway_jax.sample.set_values import points_of, rows_at


def picky(age):
    if (age < 0).any():
        raise ValueError("An age is negative. Mend it.")
    return age


@pytest.mark.parametrize(
    ("term", "cause_ends", "advice_starts"),
    [
        ("log(age)", "where age is -1.5", "Change the expression"),
        ("C(kids)", "has not seen: -1.5", "The fitted levels are"),
        ("bs(age, df=4)", "ill-conditioned bases", "Pass a value for"),
        ("picky(age)", "ValueError: An age is negative", "Mend it."),
    ],
)
def test_a_value_that_the_formula_cannot_take_has_its_cause_apart_from_the_advice(term, cause_ends, advice_starts):
    sample = prepare(f"y ~ {term} | id + year", small_panel(), outcome="binary", functions={"picky": picky})
    blueprint = sample.design.blueprint
    (point,) = points_of(blueprint, {"kids" if "kids" in term else "age": -1.5})
    with pytest.raises(TwowayError) as raised:
        rows_at(replace(blueprint, held=point.values), point.values)
    error = raised.value
    assert error.cause.endswith(cause_ends)
    assert error.advice.startswith(advice_starts)
    assert str(error) == f"{error.cause}. {error.advice}"
