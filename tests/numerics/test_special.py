"""The special functions, against SciPy's."""

import jax
import numpy as np
from common import close
from scipy import special

from survjax.numerics.special import log_gamma, normal_quantile


def test_the_normal_quantile_as_far_as_a_million_rows_reach():
    tail = np.geomspace(1e-7, 0.5, 3000)
    chance = np.concatenate([tail, 1 - tail])
    close(normal_quantile(chance), special.ndtri(chance), 1e-9, 1e-15)


def test_log_gamma_and_its_derivatives():
    x = np.geomspace(1e-12, 1e6, 500)
    close(jax.jit(log_gamma)(x), special.gammaln(x), 1e-13, 1e-13)
    close(jax.jit(jax.vmap(jax.hessian(log_gamma)))(x), special.polygamma(1, x), 1e-13, 1e-13)


def test_log_gamma_keeps_its_digits_in_float32():
    """Kent-O'Quigley's objective holds twice this, and the solver allows it a noise of 32 units."""
    x = np.linspace(0.2, 1.5, 100_000, dtype=np.float32)
    error = np.abs(jax.jit(log_gamma)(x) - special.gammaln(x.astype(float)))
    assert error.max() < 12 * np.finfo(np.float32).eps
