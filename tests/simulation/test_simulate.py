import jax
import jax.numpy as jnp
import numpy as np
import pytest
import study
from common import Compilations, close

import survjax as sj
from survjax import scenarios as sc


def test_run_i_uses_the_folded_key_and_a_grid_compiles_once():
    close(
        study.run()["slope"][17],
        study.statistic(study.SCENARIO(jax.random.fold_in(jax.random.key(3), 17)))["slope"],
    )
    grid = {
        beta: sc.Scenario(40, sc.Normal(), sc.Cox([beta]), sc.TypeI(2.0))
        for beta in (0.0, 0.7, 2.0)
    }
    with Compilations() as compiled:
        result = sj.simulate(study.statistic, grid, runs=200, key=3)
    assert compiled.count == 0
    close(result.values[0.7]["slope"], study.run()["slope"])
    table = result.summary(truth={0.0: 0, 0.7: -0.3, 2.0: -0.5})
    assert list(table.cell) == [0, 0, 0.7, 0.7, 2, 2] and list(table.truth)[2] == -0.3


def test_summary_against_numpy():
    def statistic(rows):
        x = rows.x[:, 0]
        mean = jnp.where(x[0] > 2, jnp.nan, x.mean())
        return {
            "mean": {"value": mean, "lower": mean - 0.31, "upper": mean + 0.31},
            "median": jnp.median(x),
            "curve": x[:2],
        }

    result = sj.simulate(statistic, study.SCENARIO, runs=2000)
    table = result.summary(0.0, reference="mean").set_index("statistic")
    mean, median = result.values["mean"]["value"], result.values["median"]
    good = np.isfinite(mean)
    mean, n, row = mean[good], good.sum(), table.loc["mean"]
    assert row.failed == result.failed == 2000 - n > 0 and "curve[1]" in table.index
    covered = np.abs(mean) <= 0.31
    close(
        row[["bias", "sd", "mse", "coverage"]].astype(float),
        [mean.mean(), mean.std(ddof=1), np.mean(mean**2), covered.mean()],
    )
    close(
        row[["mean_se", "mse_se", "coverage_se"]].astype(float),
        [v.std(ddof=1) / np.sqrt(n) for v in (mean, mean**2, covered)],
    )
    close(row.sd_se, row.sd / np.sqrt(2 * n), 0.1)
    close(table.efficiency["median"], np.mean(mean**2) / np.mean(median[good] ** 2))
    assert abs(table.efficiency["median"] - 2 / np.pi) < 0.03 + 3 * table.efficiency_se["median"]


@pytest.mark.slow
def test_a_bootstrap_inside_each_run():
    def mean(rows):
        return rows.weights @ rows.x[:, 0] / 40

    def statistic(rows, key):
        result = sj.bootstrap(mean, rows, replicates=199, key=key)
        return dict(
            zip(
                ("value", "lower", "upper"), (result.estimate, *result.interval("bca")), strict=True
            )
        )

    result = sj.simulate(statistic, study.SCENARIO, runs=300, keyed=True)
    assert 0.88 < result.summary(0.0).coverage[0] < 0.98
    key = jax.random.fold_in(jax.random.key(0), 5)
    close(
        result.values["lower"][5],
        statistic(study.SCENARIO(key), jax.random.fold_in(key, 2**31 - 1))["lower"],
    )


def test_a_statistic_may_hold_a_constant():
    draw = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.5]))
    study = sj.simulate(lambda d: (d.time.mean(), 0.25), draw, runs=2, chunk_size=1)
    assert study.values[1].tolist() == [0.25, 0.25]
