"""The functions that are written out for speed, against NumPy's and SciPy's."""

import jax
import numpy as np
from common import close
from scipy import special, stats

from survjax.numerics.elementary import log, normal_quantile
from survjax.numerics.special import log_gamma


def test_the_logarithm_to_the_last_digits():
    near_one = 1 + np.outer([-1, 1], np.geomspace(1e-16, 0.5, 500)).ravel()
    x = np.concatenate([np.geomspace(1e-307, 1e308, 5000), near_one, 2 ** np.arange(-2, 2, 0.5)])
    close(log(x), np.log(x), 1e-15, 0)
    edges = log(np.array([0.0, -0.0, np.inf, -1.0, -np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, -np.inf, np.inf, np.nan, np.nan, np.nan])
    close(jax.hessian(log)(4.0), -1 / 16)


def test_the_normal_quantile_into_the_far_tails():
    tail = np.geomspace(1e-16, 0.5, 3000)
    chance = np.concatenate([tail, 1 - tail, np.linspace(0.001, 0.999, 999)])
    close(normal_quantile(chance), special.ndtri(chance), 1e-13, 1e-15)
    close(jax.grad(normal_quantile)(0.9), 1 / stats.norm.pdf(special.ndtri(0.9)))
    assert np.isnan(normal_quantile(np.array([-0.1, 1.1, np.nan]))).all()


def test_log_gamma():
    x = np.geomspace(1e-12, 1e6, 500)
    close(jax.jit(log_gamma)(x), special.gammaln(x), 1e-13, 1e-13)
