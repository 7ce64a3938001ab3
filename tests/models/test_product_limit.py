"""The incidence by stretches of steps equals that taken step by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax.curves import IncidenceCurves
from survjax.curves.hazard_path import HazardPath
from survjax.data.risksets import Knots

STEPS, TIMES = 4096, np.array([0.6, 0.01, np.nan, -1.0, 2.0])


def cohort(columns, strata, spread):
    """Nelson-Aalen's steps for cohorts that die out, so that the last steps exceed 1 for some."""
    rng, size = np.random.default_rng(columns), STEPS // strata
    time = np.sort(rng.random((strata, size))).ravel()
    jump = np.eye(columns)[rng.integers(columns, size=STEPS)]
    jump /= np.tile(np.arange(size, 0, -1), strata)[:, None]
    knots = Knots(time, np.arange(STEPS), np.ones(STEPS, int), np.arange(STEPS) // size, strata)
    multipliers = np.exp(spread * rng.normal(size=(300, columns)))
    multipliers[0], multipliers[1] = 1e200, 0
    counted = tuple(c != 1 for c in range(columns))
    curves = IncidenceCurves(HazardPath(knots, jump), multipliers, np.arange(300) % strata, counted)
    return jax.tree.map(jnp.asarray, curves)


def plainly(curves):
    knots, jump, multipliers = jax.device_get(
        (curves.path.knots, curves.path.jump, curves.multipliers)
    )
    own = knots.stratum[:, None] == np.asarray(curves.stratum)[None]
    total, counted = (own * (part @ multipliers.T) for part in (jump, jump * curves.counted))
    left = np.vstack([np.ones(300), np.cumprod(np.maximum(1 - total, 0), 0)[:-1]])
    found = (left * counted / np.maximum(total, 1)).T @ (knots.time[:, None] <= TIMES)
    return np.where(np.isnan(TIMES), np.nan, found)


@pytest.mark.parametrize(
    ("columns", "strata"), [(2, 2), pytest.param(3, 1, marks=pytest.mark.slow)]
)
def test_it_is_accurate_for_any_risks_and_seldom_falls_back(columns, strata):
    chance = jax.jit(lambda curves: curves.chance(jnp.array(TIMES)))
    doubts = jax.jit(lambda c: c._by_stretches(jnp.array(TIMES[:2]), np.array(c.counted))[1])
    for spread in 1, 5:
        curves = cohort(columns, strata, spread)
        assert curves._suits_stretches(len(TIMES))
        np.testing.assert_allclose(chance(curves), plainly(curves), 1e-9, 1e-10)
        assert doubts(curves)[0] and doubts(curves).mean() < 0.02


@pytest.mark.slow
def test_its_gradient_is_that_of_the_steps():
    curves = cohort(2, 1, 1)

    def total(factors, count):
        path = HazardPath(curves.path.knots, curves.path.jump * factors[None, :2])
        multipliers = curves.multipliers[2:] ** factors[None, 2:]

        def chance(some):
            own = IncidenceCurves(path, some, 0 * curves.stratum[:count], (True, False))
            return own.chance(jnp.array([0.6]))

        return jax.lax.map(chance, multipliers[:256].reshape(-1, count, 2)).sum()

    gradient = jax.jit(jax.grad(total), static_argnums=1)
    close(gradient(np.ones(4), 256), gradient(np.ones(4), 128), 1e-7)  # few subjects go by steps


@pytest.mark.slow
def test_a_large_cohorts_incidence_is_the_true_one():
    rng, n = np.random.default_rng(0), 30_000
    x = rng.uniform(-1, 1, n)
    rates = np.column_stack([0.5 * np.exp(x), 0.3 * np.exp(-0.5 * x)])
    times = np.column_stack([rng.exponential(3, n), rng.exponential(1 / rates)])
    rows = sj.from_arrays(times.min(1), times.argmin(1), x, censored=0, causes=[1, 2])
    truth = rates[:, 0] / rates.sum(1) * -np.expm1(-rates.sum(1))
    close(sj.cause_specific(rows).incidence([1.0], cause=1)[:, 0], truth, 0, 0.02)
