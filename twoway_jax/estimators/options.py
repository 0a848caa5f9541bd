"""What a user asked for, checked, and the recipe that follows once the data are known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from twoway_jax.core.autoregression import Autoregression
from twoway_jax.core.corrections import USES_CROSS_TIME
from twoway_jax.core.density import Target
from twoway_jax.core.layout import UNIT
from twoway_jax.errors import TwowayError, check_choice
from twoway_jax.estimators.estimate import METHODS, Recipe
from twoway_jax.estimators.jackknife import Splitting
from twoway_jax.estimators.problem import Problem
from twoway_jax.families import Family
from twoway_jax.families.outcomes import OUTCOMES
from twoway_jax.samplers.settings import MH, Sampler, check_count

CORRECTIONS = ("auto", "SE", "PE", "SE+AC", "GE-1", "GE-2", "AR", "flat", "SML", "PML")
DEFAULT_SPLITS = 5
_SYNONYMS = {"SML": "SE", "PML": "PE"}
_LONG_PANEL = 30

Vcov = str | Mapping[str, str]


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`, but for the data. See there."""

    formula: str
    family: Family
    method: str = "penalty"
    correction: str = "auto"
    bandwidth: int | None = None
    vcov: Vcov = "model"
    sampler: Sampler = MH()
    seed: int = 0
    effects: str | None = None
    offset: Any = None
    weights: Any = None
    expected: bool = False
    time_step: float | str | None = None
    base: Any = None
    first_cutoff: float | None = None
    splits: int | None = None
    functions: Mapping[str, Callable[..., Any]] | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("correction", self.correction, CORRECTIONS)
        check_count("seed", self.seed, 0)
        for name, least in (("bandwidth", 0), ("splits", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        if not isinstance(self.expected, bool | np.bool_):
            raise TwowayError(f"`expected` must be True or False, not {self.expected!r}.")
        self._only_for("correction", self.correction != "auto", "penalty", "posterior")
        self._only_for("bandwidth", bool(self.bandwidth), "penalty", "posterior", "analytical")
        self._only_for("expected", self.expected, "penalty", "posterior", "analytical")
        self._only_for("sampler", self.sampler != MH(), "posterior")
        self._only_for("splits", self.splits is not None, "jackknife")
        if self.first_cutoff is not None:
            if not OUTCOMES[self.family.outcome].has_cutoffs:
                raise TwowayError(f"`first_cutoff` is for ordered outcomes, and {self.family.name!r} has no cutoffs.")
            if not isinstance(self.first_cutoff, Real) or not np.isfinite(self.first_cutoff):
                raise TwowayError(f"`first_cutoff` must be a finite number, not {self.first_cutoff!r}.")

    def _only_for(self, option: str, given: bool, *methods: str) -> None:
        if given and self.method not in methods:
            raise TwowayError(
                f"`{option}` has no meaning for method={self.method!r}: leave it out, or use {' or '.join(methods)}."
            )


def _autoregression(problem: Problem) -> Autoregression | None:
    """None unless the model is linear and normal, and the outcome's past enters through plain lags alone."""
    model, lags = problem.model, problem.outcome_lags
    if model.family.error_scale is None or not lags or len(lags) < len(problem.dynamic_columns):
        return None
    scale = problem.names.index(model.family.error_scale, len(problem.terms))
    return Autoregression(tuple(lags.items()), scale, int(np.asarray(problem.panel.layout.times).max()))


def default_bandwidth(problem: Problem) -> int:
    if not problem.dynamic_columns or UNIT not in problem.sample.sides:
        return 0
    return 1 if problem.median_length < _LONG_PANEL else 2


def _automatic(problem: Problem, bandwidth: int) -> str:
    if _autoregression(problem):
        return "AR"
    if not problem.model.canonical:
        return "GE-1"
    if bandwidth == 0:
        return "SE"
    return "SE+AC" if problem.median_length < _LONG_PANEL else "PE"


def _check_correction(options: Options, problem: Problem, correction: str) -> None:
    name = options.family.name
    if correction in ("SE", "PE") and not problem.model.canonical:
        raise TwowayError(
            f"The correction {options.correction!r} does not suit the family {name!r}: it removes the bias only in "
            "one-parameter exponential families (logit, Poisson, multinomial logit). Use GE-1, GE-2 or SE+AC."
        )
    if correction == "AR" and not _autoregression(problem):
        raise TwowayError(
            f"The correction 'AR' does not suit this {name!r} model: it needs a Gaussian family, with the outcome's "
            "past entering through plain lags such as lag(y) and in no other way. Use correction='auto'."
        )
    if options.expected and options.method != "analytical" and correction in ("flat", "AR"):
        raise TwowayError(f"`expected` has no meaning for the correction {correction!r}, which takes no expectation.")
    if options.expected and not problem.model.has_law:
        raise TwowayError(
            f"expected=True needs the outcome's law, which the family {name!r} does not give: "
            "add its `quadrature`, or for a discrete outcome make exp(loglik) sum to one."
        )


def _check_bandwidth(problem: Problem, bandwidth: int) -> None:
    sample = problem.sample
    if UNIT not in sample.sides:
        raise TwowayError("`bandwidth` has no meaning without unit effects: only they have cross-time terms.")
    if sample.calendar is None:
        raise TwowayError(f"A bandwidth needs the order of the periods. {sample.calendar_problem}")
    if bandwidth > (span := int(sample.calendar[-1] - sample.calendar[0])):
        raise TwowayError(f"The bandwidth is {bandwidth}, but no two periods are more than {span} steps apart.")


def make_recipe(options: Options, problem: Problem) -> Recipe:
    """Settle `auto` and the defaults, and refuse what does not suit the model."""
    method, sample = options.method, problem.sample
    bandwidth = default_bandwidth(problem) if options.bandwidth is None else int(options.bandwidth)
    correction = "flat"
    if method in ("penalty", "posterior"):
        correction = _SYNONYMS.get(options.correction, options.correction)
        correction = _automatic(problem, bandwidth) if correction == "auto" else correction
    _check_correction(options, problem, correction)
    if method != "analytical" and correction not in (*USES_CROSS_TIME, "SE+AC"):
        if options.bandwidth:
            raise TwowayError(
                f"`bandwidth` has no meaning for the correction {correction!r}, which has no cross-time term: "
                "leave it out, or use PE, SE+AC, GE-1 or GE-2."
            )
        bandwidth = 0
    if bandwidth:
        _check_bandwidth(problem, bandwidth)

    splitting = None
    if method == "jackknife":
        if UNIT in sample.sides and sample.calendar is None and sample.time_name is not None:
            raise TwowayError(f"The jackknife halves the periods, so it needs their order. {sample.calendar_problem}")
        if options.splits is not None and sample.sides == (UNIT,):
            raise TwowayError("`splits` has no meaning without time effects: only they call for halves of the units.")
        splitting = Splitting(problem.model, int(options.splits or DEFAULT_SPLITS), sample.time_name is None)
    # An exponential family's curvature is its own expectation, and SE reads nothing else.
    expected = (
        bool(options.expected) and method != "analytical" and not (correction == "SE" and problem.model.canonical)
    )
    autoregression = _autoregression(problem) if correction == "AR" else None
    target = Target(problem.model, correction, bandwidth, expected, autoregression=autoregression)
    return Recipe(method, target, options.sampler if method == "posterior" else None, splitting)
