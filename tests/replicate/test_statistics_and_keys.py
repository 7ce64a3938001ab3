"""A user's function is read afresh, and a key gives the same draws in any chunks."""

import jax
import numpy as np
import pytest
from common import close, data

import survjax as sj
from survjax import scenarios as sc


def test_a_statistic_is_read_again_at_every_call():
    class Settings:
        factor = 1.0

    options, array = {"factor": 1.0}, np.ones(3)
    statistics = [
        lambda d: options["factor"] * (d.weights @ d.time),
        lambda d: sum([Settings.factor * w @ d.time for w in [d.weights]]),
        lambda d: (array * (d.weights @ d.time)).mean(),
        lambda d: jax.lax.fori_loop(0, 1, lambda _, s: s * options["factor"], d.weights @ d.time),
    ]
    before = [sj.bootstrap(statistic, data(), replicates=20) for statistic in statistics]
    options["factor"] = Settings.factor = array[:] = 2.0
    for statistic, old in zip(statistics, before, strict=True):
        new = sj.bootstrap(statistic, data(), replicates=20)
        close(new.replicates, 2 * old.replicates)
        close(new.recipe.jackknife(), 2 * old.recipe.jackknife())


@pytest.mark.slow
def test_a_baseline_is_read_again_at_every_call():
    options = {"rate": 1.0}
    scenario = sc.Scenario(64, sc.Normal(), sc.Cox([0.5], baseline=lambda t: options["rate"] * t))
    fit = sj.lin_ying(data())

    def hazard(time):
        return options["rate"] + 0 * time

    def total(rows):
        return rows.time.sum()

    def figures():
        return scenario(0).time, sj.simulate(total, scenario, runs=3).values

    before = figures()
    sj.covariate_r2(fit, baseline=hazard)
    options["rate"] = 4.0
    for new, old in zip(figures(), before, strict=True):
        close(4 * new, old)
    close(sj.covariate_r2(fit, baseline=hazard).value, sj.covariate_r2(fit, baseline=4.0).value)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_rbg_keys_do_not_depend_on_the_chunks(kind):
    key, scenario = jax.random.key(3, impl=kind), sc.Scenario(64, sc.Normal(), sc.Cox([0.5]))

    def total(rows):
        return rows.weights @ rows.time

    for run in (
        lambda **options: sj.simulate(total, scenario, runs=9, key=key, **options).values,
        lambda **o: (
            sj.bootstrap(total, data(), replicates=9, key=key, bayesian=True, **o).replicates
        ),
    ):
        close(run(chunk_size=1), run(chunk_size=4))
