"""What a reader should know of a control function."""

from twoway_jax.errors import Caution, listing
from twoway_jax.estimators.instruments.first_stage import FirstStage
from twoway_jax.formula.trees import variables_in
from twoway_jax.problem.problem import Problem
from twoway_jax.rules_of_thumb import weak_instruments


def weakness(strength: dict[str, float]) -> list[Caution]:
    """The warning that the instruments are weak, if they are."""
    return weak_instruments(strength, "Look at `first_stage`, and use fewer, stronger instruments.")


def _two_valued(stage: FirstStage, problem: Problem) -> list[Caution]:
    def has_two_values(name: str) -> bool:
        values = problem.sample.x[problem.sample.terms.index(name)]
        return bool(((values == values.min()) | (values == values.max())).all())

    names = listing(name for name in stage.regressions if has_two_values(name))
    if problem.model.family.error_scale or not names:
        return []
    text = (
        f"{names} is binary, and in a nonlinear model a control function needs a continuous endogenous regressor: the "
        "estimates are an approximation, whose bias does not vanish in a large panel. The family 'gaussian' gives "
        "two-stage least squares, which holds for a binary one too."
    )
    return [Caution(text, f"{names} is binary, so the control function is only an approximation.")]


def _lagged(stage: FirstStage) -> list[Caution]:
    """The first stage's terms that hold an endogenous regressor of another period."""
    regressed, instruments = stage.problem, stage.instruments
    layout = regressed.sample.design.blueprint.layout
    endogenous = [{one.column for one in variables_in(*term)} for term in instruments.endogenous]
    lagged = [
        name
        for name, column in zip(regressed.term_names, regressed.terms, strict=True)
        if any(columns <= {one.column for one in variables_in(*layout.terms[column])} for columns in endogenous)
    ]
    text = (
        f"The first stage takes {listing(lagged)} to be strictly exogenous, and another period's value of an "
        "endogenous regressor is not, so the estimates are biased in a short panel. Give a lag an instrument too, as "
        "in d + lag(d) ~ z + lag(z), and do not use it as one."
    )
    return [Caution(text, f"The first stage takes {listing(lagged)} to be strictly exogenous.")] if lagged else []


def notes(stage: FirstStage, problem: Problem) -> list[str]:
    """What the residuals are, and what the first stage had to assume or leave out."""
    names, sample = listing(stage.regressions), problem.sample
    found: list[str] = [
        f"The model controls for the first stage's residual of {names}: see `first_stage`. Standard errors include "
        "the first stage's noise, and partial effects hold the residual fixed."
    ]
    if stage.lost:
        found.append(f"The first stage leaves out the instrument {listing(stage.lost)}.")
    if lags := listing(sample.terms[column] for column in sample.dynamic_columns):
        found.append(f"The first stage leaves out {lags}, which would bias it: {names} is taken not to respond to it.")
    return [*found, *_two_valued(stage, problem), *_lagged(stage)]
