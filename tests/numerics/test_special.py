"""The special functions, against SciPy's."""

import jax
import numpy as np
from common import close
from scipy import special

from survjax.numerics.special import log_gamma, normal_quantile, product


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


def test_a_products_derivatives():
    factors = np.linspace(0.3, 1, 7)
    for derivative in jax.grad, jax.hessian:
        expected = derivative(jax.numpy.prod)(factors)
        np.testing.assert_allclose(derivative(product)(factors), expected, atol=1e-14)
    np.testing.assert_array_equal(jax.grad(product)(np.append(factors, 0)), 0)
