"""What a study must not hide, and what it refuses at once."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax import scenarios as sc

FIXED = np.linspace(-1, 1, 20)


def mean_time(data):
    return data.time.mean() + data.x.mean()


def generator(time, x):
    return lambda key: sj.from_arrays(time(key), np.ones(20), x())


def by_key(key):
    return jax.random.exponential(key, (20,))


def test_data_that_repeat_get_a_warning_and_a_fixed_design_does_not():
    rng = np.random.default_rng(0)
    for draw, message in (
        (generator(lambda _: rng.exponential(size=20), lambda: FIXED), "state of its own"),
        (generator(by_key, lambda: rng.normal(size=20)), "state of its own"),
        (generator(lambda key: by_key(key) * rng.random(), lambda: FIXED), "state of its own"),
        (generator(lambda _: 2 + FIXED, lambda: FIXED), "does not use its key"),
    ):
        with pytest.warns(sj.SurvjaxWarning, match=message):
            sj.simulate(mean_time, draw, runs=8)
    assert np.std(sj.simulate(mean_time, generator(by_key, lambda: FIXED), runs=8).values) > 0.05


@pytest.mark.parametrize("lost", ["se", "limits"])
def test_lost_intervals_are_counted_on_their_row_and_on_the_page(lost):
    values = np.linspace(-1, 1, 40)
    half = np.where(np.arange(40) % 2, 9.0, np.nan)
    part = {"se": half} if lost == "se" else {"lower": -half, "upper": half}
    study = sj.Simulation({"estimate": {"value": values} | part, "plain": values}, 20, None)
    table = study.summary(0.0)
    assert table[table.no_interval > 0][["failed", "no_interval"]].values.tolist() == [[20, 20]]
    close(table["mean"].iloc[-1], 0)
    assert (study.runs(reasons=False).failure != "").sum() >= 20
    page = study.to_html(0.0)
    assert "No run failed" not in page and "20 runs failed to give an error or an interval" in page
    assert page.index("Performance of") < page.index("Failures") < page.index("<img")


def test_a_size_that_no_memory_holds_is_refused():
    law = sc.Scenario(50, sc.Normal(), sc.Cox([0.5]))
    with pytest.raises(sj.InputError, match="`most` may be at most"):
        sj.required_n(mean_time, law, at_least=1, most=10**9)


@pytest.mark.parametrize("baseline", [np.log1p, math.sqrt, lambda t: t if t < 1 else 2 * t - 1])
def test_a_baseline_that_cannot_be_compiled_gets_a_sentence(baseline):
    with pytest.raises(sj.InputError, match=r"`baseline` must be written with `jax\.numpy`"):
        sc.Scenario(50, sc.Normal(), sc.Cox([0.5], baseline))(0)


def test_so_does_a_varying_effect():
    with pytest.raises(sj.InputError, match="`varying` must be written"):
        sc.Scenario(50, sc.Uniform(), sc.Additive([0.5], varying=np.sqrt))(0)
    assert sc.Scenario(50, sc.Uniform(), sc.Additive([0.5], varying=jnp.sqrt)).n == 50
