"""Bias-corrected nonlinear panel models with individual and time fixed effects."""

from twoway_jax.api import fit
from twoway_jax.core.quantities import Row
from twoway_jax.data.files import read
from twoway_jax.errors import ConvergenceError, TwowayError, TwowayWarning
from twoway_jax.families import Extra, Family
from twoway_jax.results.fit import Fit
from twoway_jax.results.storage import load
from twoway_jax.results.tables import compare
from twoway_jax.samplers.settings import MH, NUTS
from twoway_jax.simulation.designs import simulate
from twoway_jax.simulation.studies import study

__version__ = "0.1.0"
__all__ = [
    "MH",
    "NUTS",
    "ConvergenceError",
    "Extra",
    "Family",
    "Fit",
    "Row",
    "TwowayError",
    "TwowayWarning",
    "compare",
    "fit",
    "load",
    "read",
    "simulate",
    "study",
]
