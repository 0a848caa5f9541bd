"""Bias-corrected nonlinear panel models with individual and time fixed effects."""

from importlib import import_module
from typing import TYPE_CHECKING

from twoway_jax.api.comparing import compare
from twoway_jax.api.fitting import fit
from twoway_jax.api.result import Fit, load
from twoway_jax.api.several import Fits
from twoway_jax.core.quantities import Row
from twoway_jax.errors import ConvergenceError, Refusal, TwowayError, TwowayWarning, missing_attribute
from twoway_jax.families import Extra, Family
from twoway_jax.reading.files import read
from twoway_jax.reporting.labels import Latex
from twoway_jax.reporting.summary import Summary
from twoway_jax.reporting.tables import Comparison, escaped_for_latex
from twoway_jax.samplers.settings import MH, NUTS
from twoway_jax.version import __version__

_ON_FIRST_USE = {
    "check_family": "twoway_jax.simulation.family_check",
    "simulate": "twoway_jax.simulation.designs",
    "simulate_network": "twoway_jax.simulation.networks",
    "study": "twoway_jax.simulation.studies",
}

if TYPE_CHECKING:
    from twoway_jax.simulation.designs import simulate
    from twoway_jax.simulation.family_check import check_family
    from twoway_jax.simulation.networks import simulate_network
    from twoway_jax.simulation.studies import study
else:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise missing_attribute(import_module(__name__), "package", name)
        return getattr(import_module(_ON_FIRST_USE[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_ON_FIRST_USE})


__all__ = [
    "MH",
    "NUTS",
    "Comparison",
    "ConvergenceError",
    "Extra",
    "Family",
    "Fit",
    "Fits",
    "Latex",
    "Refusal",
    "Row",
    "Summary",
    "TwowayError",
    "TwowayWarning",
    "__version__",
    "check_family",
    "compare",
    "escaped_for_latex",
    "fit",
    "load",
    "read",
    "simulate",
    "simulate_network",
    "study",
]
