"""Sorting rows, their ties, and the way back to the user's order."""

import jax
import numpy as np
import pytest
from common import close, data, sample

import survjax as sj


def test_many_rows_are_sorted_exactly():
    """Times of both signs that differ in their last bits only, and a design that takes a thread."""
    rng = np.random.default_rng(0)
    time = rng.choice([-3.0, 0.0, 1.0, 7.0], 70_000) * (1 + rng.integers(0, 999, 70_000) * 2.0**-52)
    event, x = rng.random(70_000) < 0.5, rng.normal(size=(70_000, 4))
    rows, order = sj.from_arrays(time, event, x, tie_tolerance=0).rows, np.lexsort((~event, time))
    for got, want in (rows.time, time), (rows.event, event), (rows.x, x):
        assert np.array_equal(np.asarray(got)[:70_000], want[order])
    assert np.array_equal(np.asarray(rows.place)[order], np.arange(70_000))


def test_rows_come_back_in_the_users_order():
    time, event, x = sample()
    rows = data(weights=np.arange(120) % 7, strata=np.arange(120) % 4).with_weights(
        np.arange(120)[::-1], weight_type="counts"
    )
    for got, want in (
        (rows.time, time),
        (rows.event, event),
        (rows.x, x),
        (rows.strata, np.arange(120) % 4),
    ):
        assert np.array_equal(got, want)
    assert np.array_equal(rows.weights, np.arange(120)[::-1])


def test_ties_follow_one_switchable_relative_rule():
    times = [0.1 + 0.2, 0.3, 1e-12, 2e-12, 1e9]
    assert len(np.unique(sj.from_arrays(times, np.ones(5)).time)) == 4
    assert len(np.unique(sj.from_arrays(times, np.ones(5), tie_tolerance=0).time)) == 5
    entered = sj.from_arrays([0.3, 1], [1, 1], start=[0, 0.7 - 0.4])
    close(sj.nelson_aalen(entered, [0.7 - 0.4]), [1.0])


@pytest.mark.slow
def test_traced_layout_matches_the_concrete_one():
    time, event, x = sample()
    columns = {
        "start": np.floor(time / 2),
        "strata": np.arange(120) % 3 * 5,
        "cluster": np.arange(120),
    }

    def statistic(time, event, columns):
        fit = sj.cox(sj.from_arrays(time, event, x, **columns))
        return fit.se, sj.rank_r2(fit).se

    for got, want in zip(
        jax.jit(statistic)(time, event + 1, columns), statistic(time, event, columns), strict=True
    ):
        close(got, want)


@pytest.mark.slow
def test_an_eager_gradient_reaches_the_times():
    time, event, x = sample()

    def total(time, start):
        rows = sj.from_arrays(time, event, x, start=start, cluster=np.arange(120))
        return (rows.time**2 - 3 * rows.start).sum()

    by_time, by_start = jax.grad(total, (0, 1))(time, np.floor(time / 2))
    close(by_time, 2 * time)
    close(by_start, np.full(120, -3.0))
