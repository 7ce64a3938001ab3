"""The measures that interpolate in η, against their exact sums."""

import jax
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax.backend.tracing import no_shortcuts

pytestmark = pytest.mark.slow
N = 768


def arrays(kind):
    rng = np.random.default_rng(0)
    eta = {"normal": rng.normal(size=N), "wide": 10 * rng.normal(size=N)}
    eta |= {"skewed": rng.lognormal(0, 1.3, N), "discrete": 1.0 * rng.integers(0, 3, N)}
    true = rng.exponential(np.exp(-eta[kind]))
    limit = np.quantile(true, 0.9) * rng.exponential(size=N)
    return np.minimum(true, limit), true <= limit, eta[kind], rng.integers(0, 3, N) * 1.0


@pytest.mark.parametrize(
    ("model", "measure"),
    [(sj.cox, sj.time_r2), (sj.cox, sj.schemper_henderson), (sj.lin_ying, sj.time_r2)],
)
def test_values_and_gradients_are_the_exact_ones(model, measure):
    def along(h, time, event, x, weights):
        given = {"weights": weights * (1 + h * np.cos(np.arange(N))), "strata": np.arange(N) % 3}
        rows = sj.from_arrays(time, event, x + h * jax.numpy.sin(x), **given)
        return measure(model(rows)).value

    kinds = ("normal", "wide", "skewed", "discrete")
    batch = [np.stack(parts) for parts in zip(*map(arrays, kinds), strict=True)]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(np.zeros(4), *batch)
    with no_shortcuts(True):
        exact, up, down = (
            jax.jit(jax.vmap(along))(np.full(4, h), *batch) for h in (0.0, 1e-6, -1e-6)
        )
    close(values, exact, 0, 1e-6)
    assert np.any(values != exact)
    close(slopes, (up - down) / 2e-6, 1e-3, 1e-4)
