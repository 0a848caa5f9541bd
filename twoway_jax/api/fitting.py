"""`fit`, which reads as the list of steps."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from twoway_jax.api.notes import diagnosed
from twoway_jax.api.result import Fit
from twoway_jax.api.several import asks_for_several, fit_several
from twoway_jax.compatibility.refusals import require
from twoway_jax.compatibility.traits import Traits
from twoway_jax.covariances.choice import check_vcov, parse_vcov
from twoway_jax.errors import TwowayError, check_choice, warn
from twoway_jax.estimators.failure_causes import Failure
from twoway_jax.estimators.instruments.first_stage import fit_first_stage
from twoway_jax.estimators.instruments.result import check_identified, controlled, weakness
from twoway_jax.estimators.methods import compile_ahead, method_of, problem_for
from twoway_jax.families import Family, as_family
from twoway_jax.families.alternatives import Alternatives
from twoway_jax.preparation.first_fit import fit_mle
from twoway_jax.preparation.options import Options, Vcov
from twoway_jax.preparation.set_up import read_sample, warn_of_weights
from twoway_jax.runtime.compiled import in_float64
from twoway_jax.runtime.devices import ONE_DEVICE, DeviceChoice, Devices
from twoway_jax.runtime.progress import wants_progress
from twoway_jax.sample.sample import Sample
from twoway_jax.samplers.settings import Sampler, as_sampler


@in_float64
def fit(
    formula: str,
    data: Any,
    family: str | Family = "logit",
    method: str = "penalty",
    *,
    correction: str = "auto",
    bandwidth: int | None = None,
    vcov: Vcov = "model",
    sampler: str | Sampler = "mh",
    seed: int = 0,
    effects: str | None = None,
    unit: str | None = None,
    time: str | None = None,
    repeats: bool = False,
    trials: str | int | None = None,
    alternatives: Alternatives | None = None,
    censored: tuple[float | str | None, float | str | None] | None = None,
    predetermined: str | Sequence[str] | None = None,
    ridge: float | None = None,
    offset: Any = None,
    weights: Any = None,
    weights_type: str | None = None,
    expected: bool = False,
    time_step: float | str | None = None,
    base: Any = None,
    first_cutoff: float | None = None,
    splits: int | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    split: str | None = None,
    fsplit: str | None = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
    **unknown: Any,
) -> Fit | Any:
    """Fit a panel model with fixed effects, and remove the bias that they cause.

    Args:
        formula: such as "y ~ lag(y) + x | id + year". After the bar stand the sets of effects: a^b gives one to each
            combination, and id[year] a slope as well. did(cohort) is a staggered treatment. A third part names
            endogenous regressors and their instruments: "y ~ x | id + year | d ~ z".
        data: a pandas or polars frame, or the path of a file.
        family: logit, probit, cloglog, ologit, oprobit, mlogit, poisson, ztpoisson, negbin, gaussian, tobit, gamma,
            binomial, ppml, fractional, or a `Family`.
        method: "auto" takes the best for the panel at hand; or mle, penalty, posterior, analytical or jackknife; or,
            for short, wide panels, orthogonal (binary or categorical outcomes), conditional (the conditional logit) or
            differenced (counts and linear models with lags or predetermined regressors).
        correction: for a penalty or a posterior: auto, SE, PE, SE+AC, GE-1, GE-2, AR or flat.
        bandwidth: L, how many periods apart the cross-time terms reach. By default 0, or 1 or 2 in a dynamic model.
        vcov: "model", "hetero", {"CRV1": "id"}, {"CRV1": "id+year"}, the cluster jackknife {"CRV3": "state"},
            Driscoll-Kraay {"DK": 2}, Newey-West {"NW": 2}, {"Conley": 250, "lat": "lat", "lon": "lon"} in kilometres,
            {"dyadic": "origin+destination"}, or "posterior".
        sampler: "mh", "nuts", or an `MH` or `NUTS` with its settings.
        seed: for the chains, the jackknife's halves, and the orthogonal estimator's drawn paths.
        effects: "both", "unit" or "time". By default, all that the formula names.
        unit: what lags and cross-time terms go by, such as "id" or "origin^destination". By default the first set.
        time: the column that orders a unit's rows. By default the second set.
        repeats: allow several rows for one unit and period.
        trials: for the binomial, the column of each row's number of trials.
        alternatives: for the multinomial, regressors that vary by alternative and share one coefficient: a name ->
            its columns, one for each category in order.
        censored: for the tobit, its lower and upper limit, each a number, a column or None; by default (0, None).
        predetermined: the regressors that may respond to earlier outcomes.
        ridge: λ of the orthogonal estimator; by default 0.001.
        offset: a column, an expression such as "log(exposure)", or an array, added to the index.
        weights: a column, an expression or an array.
        weights_type: "fweights" if a weight of 2 counts two independent copies of a unit (of a row, where they vary
            within one); "aweights" if only their ratios matter, as with populations or survey weights. By default
            whole numbers count copies, with a warning.
        expected: use the curvature and the squared score expected under the MLE, not the observed ones.
        time_step: the time between periods, or "wave" to take the observed periods as consecutive.
        base: a multinomial outcome's base category.
        first_cutoff: where an ordered model's first cutoff is fixed; by default at 0.
        splits: how many random halvings of the units the jackknife averages; by default 5.
        functions: further functions that the formula may call, by name.
        split: a column; each of its values gets its own fit. With this, or with csw(), sw() or c(y1, y2) in the
            formula, the result is a `Fits`: a list of fits that prints as one table.
        fsplit: as `split`, with a fit to the full sample first.
        devices: spread the units over so many devices, "all", those of "cpu" or "gpu", or a list of them. Under
            jax.distributed, every process makes this call with the rows of its own units.
        progress: show a progress bar while sampling or solving. By default, in a terminal or a notebook.

    Raises:
        TwowayError: for input that cannot be fitted, and its subclass ConvergenceError for a search that failed.
    """
    given = {name: value for name, value in locals().items() if name in Options.__dataclass_fields__}
    if not isinstance(formula, str) and isinstance(data, str):
        raise TwowayError("The formula comes first, and then the data: fit('y ~ x | id + year', data).")
    for name in unknown:
        check_choice("option", name, list(inspect.signature(fit).parameters)[:-1])
    if asks_for_several(formula, functions, split, fsplit):
        return fit_several(fit, data=data, split=split, fsplit=fsplit, devices=devices, progress=progress, **given)
    given |= {"family": as_family(family), "sampler": as_sampler(sampler)}
    options, placed_on = Options(**given), Devices.of(devices)
    method_of(options)
    found = fit_sample(options, read_sample(options, data), placed_on, wants_progress(progress))
    return diagnosed(found, in_any_size=False)


def fit_sample(options: Options, sample: Sample, devices: Devices = ONE_DEVICE, progress: bool = False) -> Fit:
    """The steps of a fit, once the data are read."""
    chosen = method_of(options)
    parse_vcov(options.vcov, sample)
    if sample.endogenous_columns:
        require("a first stage", Traits.before_layout(sample, devices))
    stage = fit_first_stage(options, sample)
    problem = problem_for(options, sample if stage is None else stage.added_to(sample), devices=devices)
    planned = chosen.plan(options, problem)
    check_vcov(options.vcov, planned.traits, problem)
    compile_ahead(planned, problem)
    try:
        first = fit_mle(options, problem)
    except TwowayError as error:
        raise Failure.MLE.marked(error) from None
    check_identified(first.problem, stage)
    for caution in () if stage is None else weakness(stage.strength(stage.robust)):
        warn(caution)
    result, reason = chosen.run(options, first, progress)
    found = Fit(chosen.as_run(options, first, result), first, controlled(result, first, stage), reason)
    warn_of_weights(result.problem, result.method.corrects, found._covariance.is_robust)
    return found
