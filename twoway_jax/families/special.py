"""Special functions that stay accurate, with their first four derivatives, far into the tails.

They stand in for JAX's own, which cost two to eight times as much on a CPU or lose the tails' derivatives.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_NORMAL_TAIL = -12.0
# Mills' ratio is (1 - 1/z^2 + 3/z^4 - ...) / |z|; at the switch the first term left out is below 1e-16.
_MILLS_SERIES = np.cumprod([1.0, *(-np.arange(1.0, 28.0, 2.0))])[::-1]
_STIRLING_SERIES = np.array([1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    total = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + float(coefficient)
    return total


def log_sigmoid(z: Array) -> Array:
    """ln(1 / (1 + exp(-z))). Both branches are analytic, so the derivatives are right at zero too."""
    negative = z < 0
    return jnp.where(negative, z, 0.0) - jnp.log1p(jnp.exp(jnp.where(negative, z, -z)))


def log_normal_cdf(z: Array) -> Array:
    """ln Φ(z)."""
    in_tail = z < _NORMAL_TAIL
    tail = jnp.where(in_tail, z, _NORMAL_TAIL)
    body = jnp.where(in_tail, 0.0, z)
    reciprocal = -1 / tail
    mills_ratio = reciprocal * _polynomial(_MILLS_SERIES, reciprocal**2)
    scaled_cdf = jnp.where(in_tail, mills_ratio, 0.5 * lax.erfc(-body * math.sqrt(0.5)))
    return jnp.log(scaled_cdf) - jnp.where(in_tail, 0.5 * tail**2 + _HALF_LOG_TWO_PI, 0.0)


def log_gamma(z: Array) -> Array:
    """ln Γ(z) for z > 0: Stirling's series at z + 8, less the eight factors between."""
    shifted = z + 8
    reciprocal = 1 / shifted
    pair = z * (z + 7)
    factors = pair * (pair + 6) * (pair + 10) * (pair + 12)
    series = reciprocal * _polynomial(_STIRLING_SERIES, reciprocal**2)
    return (shifted - 0.5) * jnp.log(shifted) - shifted + _HALF_LOG_TWO_PI + series - jnp.log(factors)
