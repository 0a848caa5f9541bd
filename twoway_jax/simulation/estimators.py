"""The estimators of a study, as users write them: `tw.fit`'s options, and a few more."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from twoway_jax.averages.settings import AverageSettings
from twoway_jax.errors import TwowayError, check_choice
from twoway_jax.estimators.bootstrap.replications import check_sizes
from twoway_jax.estimators.methods import CHOICES, method_of
from twoway_jax.families import as_family
from twoway_jax.inference.averaging import check_settings
from twoway_jax.preparation.options import Options
from twoway_jax.samplers.settings import MH, NUTS, Sampler
from twoway_jax.simulation.scenario import Scenario

_FIT_OPTIONS = ("method", "correction", "bandwidth", "vcov", "sampler", "seed", "expected", "splits", "ridge")
_MODEL_OPTIONS = ("formula", "family", "predetermined")  # in place of the design's own
_FURTHER_OPTIONS = ("bootstrap", "iterations", "bias_rows")
_SHORT_CHAINS = {"mh": MH(chains=1, warmup=40, draws=150), "nuts": NUTS(chains=1, warmup=100, draws=100)}
DEFAULT_ESTIMATORS: dict[str, dict[str, Any]] = {"Uncorrected": {"method": "mle"}, "Penalty": {"method": "penalty"}}


def _fixed_length(sampler: str | Sampler) -> Sampler:
    if not isinstance(sampler, MH | NUTS):
        check_choice("sampler", sampler, _SHORT_CHAINS)
        return _SHORT_CHAINS[str(sampler)]
    if sampler.draws is None or sampler.keep_effects:
        raise TwowayError(
            "A study's chains have one fixed length and keep no effects: set `draws`, not `keep_effects`."
        )
    return sampler


@dataclass(frozen=True)
class StudiedEstimator:
    """The options of a fit, and of the bootstrap that may follow it."""

    options: Options
    bias_rows: str = "all"
    bootstrap: int = 0
    iterations: int = 1
    model: str = ""  # how its model departs from the design's

    @classmethod
    def of(cls, scenario: Scenario, given: Mapping[str, Any]) -> "StudiedEstimator":
        """The estimator that a user's options describe, on the scenario's model unless they name another."""
        for name in given:
            check_choice("option", name, _FIT_OPTIONS + _FURTHER_OPTIONS + _MODEL_OPTIONS)
        settings = {name: given[name] for name in _FIT_OPTIONS if name in given}
        check_choice("method", given.get("method", Options.method), CHOICES)
        if CHOICES[given.get("method", Options.method)].samples or "sampler" in given:
            settings["sampler"] = _fixed_length(given.get("sampler", "mh"))
        model = {name: given[name] for name in _MODEL_OPTIONS if name in given}
        settings = {"formula": scenario.formula} | scenario.options | settings | model
        settings["family"] = as_family(settings["family"])
        options = Options(**settings)
        bias_rows = given.get("bias_rows", "all")
        check_settings(method_of(options), AverageSettings(bias_rows=bias_rows))
        if "bootstrap" not in given:
            if "iterations" in given:
                raise TwowayError("`iterations` has no meaning without `bootstrap`.")
            return cls(options, bias_rows, model=str(model or ""))
        if "vcov" in given:
            raise TwowayError("`vcov` has no meaning beside `bootstrap`, which gives the standard errors.")
        check_sizes(given["bootstrap"], given.get("iterations", 1), "bootstrap")
        return cls(options, bias_rows, int(given["bootstrap"]), int(given.get("iterations", 1)), str(model or ""))

    def describe(self) -> dict[str, str]:
        """All that its results depend on."""
        settings = {name: getattr(self.options, name) for name in _FIT_OPTIONS}
        settings |= {name: getattr(self, name) for name in _FURTHER_OPTIONS}
        return {name: str(value) for name, value in settings.items()} | ({"model": self.model} if self.model else {})


def about(label: str, error: TwowayError) -> TwowayError:
    """The same error, with the estimator that it concerns."""
    return TwowayError(f"In the estimator {label!r}: {error}")


def read_estimators(scenario: Scenario, estimators: Any) -> dict[str, StudiedEstimator]:
    """A study's `estimators`, checked, by label."""
    example = '{"Penalty": {"method": "penalty"}}'
    if not isinstance(estimators, Mapping) or not estimators:
        raise TwowayError(f"`estimators` must map labels to options, as in {example}, not {estimators!r}.")
    studied = {}
    for label, given in estimators.items():
        if not isinstance(label, str) or not isinstance(given, Mapping):
            raise TwowayError(f"`estimators` must map labels to options, as in {example}, not {label!r} to {given!r}.")
        try:
            studied[label] = StudiedEstimator.of(scenario, given)
        except TwowayError as error:
            raise about(label, error) from None
    return studied
