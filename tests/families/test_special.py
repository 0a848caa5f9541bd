import jax
import numpy as np
from scipy.special import expit, log_expit

from twoway_jax.families.special import log_sigmoid


def test_the_log_sigmoid_and_its_slope_keep_their_digits_in_both_tails():
    z = np.concatenate([np.linspace(-50, 50, 10_001), [-700, 700]])
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_sigmoid)))(z)
    np.testing.assert_allclose(value, log_expit(z), rtol=2e-15)
    np.testing.assert_allclose(slope, expit(-z), rtol=2e-15)
