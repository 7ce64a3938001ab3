"""Wide matrices and large stacks of them, which are swept in parts."""

import jax
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax.numerics import linalg

RNG = np.random.default_rng(0)


def test_panels_find_the_inverse_and_the_singular_columns():
    z = RNG.normal(size=(200, 67)) * np.exp(RNG.normal(size=67))
    z[:, 3] = z[:, 2] + 1e-4 * z[:, 3]  # nearly singular, which must not hide the others
    z[:, 9], z[:, 40], z[:, 66] = z[:, 0] - z[:, 5], z[:, 2] + z[:, 3], z[:, 30:40].sum(1)
    inverse, singular = jax.jit(linalg.sweep)(z.T @ z, None, np.arange(67) == 50)
    assert np.flatnonzero(singular).tolist() == [9, 40, 50, 66]
    kept = z[:, ~singular]
    rounding = np.finfo(float).eps * np.linalg.cond(kept / kept.std(0)) ** 2  # of Z'Z itself
    close(z @ inverse @ z.T, kept @ np.linalg.pinv(kept), 0, rounding)
    assert not inverse[singular].any() and not inverse[:, singular].any()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "late"), [(500, 70, False), (6000, 20, True)])
def test_a_large_aalen_fit_is_one_regression_for_each_time(n, p, late):
    x, weight = RNG.normal(size=(n, p)), RNG.integers(1, 3, n)
    time, event = RNG.integers(1, 400, n), RNG.random(n) < 0.7
    start = time * RNG.random(n) * (RNG.random(n) < 0.3) * late
    fit = sj.aalen(sj.from_arrays(time, event, x, start=start if late else None, weights=weight))
    z, total, lost = np.column_stack([np.ones(n), x]) * weight[:, None] ** 0.5, 0, []
    for t in np.unique(time[event]):
        risk = (start < t) & (time >= t)
        if risk.sum() <= p:
            lost.append(t)
        else:
            total += np.linalg.lstsq(z[risk], (weight**0.5 * event * (time == t))[risk])[0]
    assert fit.rank_lost.tolist() == lost
    close(fit.cumulative([400])[0], total, 1e-6, 1e-7)
