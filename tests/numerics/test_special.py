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
