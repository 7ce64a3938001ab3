"""The GPU's path, run on a CPU, gives the CPU's values in both precisions."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROOT, close, data, sample
from contract import MODELS, results

import survjax as sj
from bench.device import difference
from survjax import scenarios as sc
from survjax.backend import loops, platforms
from survjax.backend.platforms import by_platform, gpu_path
from survjax.curves import product_limit
from survjax.curves.hazard_path import HazardPath
from survjax.curves.paths import ProportionalCurves
from survjax.data.risksets import Knots
from survjax.numerics import quantiles, ranks, scans

slow = pytest.mark.slow
TOLERANCES = {True: {"rtol": 1e-6, "atol": 1e-8}, False: {"rtol": 1e-3, "atol": 1e-5}}
each_precision = pytest.mark.parametrize("float64", [True, False], ids=["float64", "float32"])


def on_gpu_path(job, float64):
    with gpu_path(True), jax.enable_x64(float64):
        return jax.tree.map(np.asarray, job())


def same(got, want, float64):
    assert jax.tree.structure(got) == jax.tree.structure(want)
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(got), jax.tree.leaves(want), strict=True
    ):
        np.testing.assert_allclose(
            ours, theirs, equal_nan=False, err_msg=str(path), **TOLERANCES[float64]
        )


@pytest.mark.cpu
def test_the_switch_decides_and_jit_keeps_the_paths_apart():
    chosen = jax.jit(lambda: by_platform(cpu=lambda: 1, gpu=lambda: 2))
    assert chosen() == 1
    with gpu_path(True):
        assert chosen() == 2 and platforms.path_of(jax.devices()[0]) == "gpu"
    assert chosen() == 1


def test_only_the_switch_chooses_a_path():
    """No other file asks which platform it is on, but for the compiler's and LAPACK's own sake."""
    words = "platform_dependent", "default_backend", ".platform ==", ".platform !="
    sources = {path: path.read_text("utf-8") for path in (ROOT / "survjax").rglob("*.py")}
    asking = {path.name for path, text in sources.items() if any(w in text for w in words)}
    assert asking == {"platforms.py", "options.py", "lapack.py", "engine.py"}
    assert not any("jax._src" in text or "from jaxlib" in text for text in sources.values())


def test_a_users_program_gets_the_loops_of_the_device_that_it_is_lowered_for():
    def tripled(x):
        return loops.repeat_while(lambda x: x < 100, lambda x: 3 * x, x, 4)

    traced = jax.jit(tripled).trace(1)
    cpu, gpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert (cpu.count("stablehlo.while"), gpu.count("stablehlo.while")) == (1, 2)
    assert tripled(1) == on_gpu_path(lambda: tripled(1), True) == 243


def test_a_cumulative_weight_never_falls_and_stands_still_on_weightless_rows():
    rng = np.random.default_rng(0)
    weight = rng.lognormal(size=5000) * (rng.random(5000) < 0.5)
    summed, steady = on_gpu_path(
        lambda: jax.jit(lambda w: (scans.running_sum(w), scans.cumulative_weight(w)))(weight), False
    )
    assert (np.diff(summed) < 0).any()  # which is why a plain running sum will not do
    assert (np.diff(steady) >= 0).all() and not np.diff(steady)[weight[1:] == 0].any()
    close(steady, weight.cumsum(), 1e-5)


def test_the_highest_quantile_is_no_weightless_rows():
    weights = np.random.default_rng(0).lognormal(size=(50, 5000)) * (np.arange(5000) < 2500)
    highest = jax.vmap(lambda w: quantiles.quantiles(jnp.arange(5000.0), w, jnp.ones(1)))
    assert on_gpu_path(lambda: jax.jit(highest)(weights), False).max() <= 2499


def test_a_baseline_that_falls_by_rounding_does_not_overflow_at_an_extreme_score():
    rng = np.random.default_rng(0)
    time = np.arange(1.0, 501)
    jump = rng.random(500) * (rng.random(500) < 0.5) / 100
    first = np.flatnonzero(jump)[0]
    index = jnp.arange(500)
    path = HazardPath(Knots(time, index, 1 + 0 * index, 0 * index, 1), jump[:, None])
    curves = ProportionalCurves(path, jnp.array([200.0]), jnp.zeros(1, int))
    both = jax.jit(lambda c: (c.path.knots.cumulate(c.path.jump), c.moments(time[-1])))
    summed, moments = on_gpu_path(lambda: both(curves), True)
    assert (np.diff(summed[:, 0]) < 0).any()
    close(np.ravel(moments), [1, time[first], time[first] ** 2])  # all fail at the first step


@slow
def test_stretches_never_go_back():
    """Steps of zero, as the other rows of a tie have, are where a tree of sums can fall."""
    rng, n = np.random.default_rng(0), 100_000
    steps = (rng.random((100, n, 1)) < 0.2) / np.arange(n, 0, -1, dtype=np.float32)[:, None]
    stretch = jax.vmap(lambda own: product_limit.stretch_of(own, jnp.zeros(n, np.int32), 1))
    assert np.diff(on_gpu_path(lambda: jax.jit(stretch)(steps), False)).min() == 0


@slow
@each_precision
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:A frailty model takes each weight")
def test_every_model_and_measure(model, float64):
    job = functools.partial(results, model, *sample(), np.arange(120) % 3)
    same(on_gpu_path(job, float64), job(), float64)


@slow
@each_precision
def test_strata_clusters_late_entry_and_a_lasso(float64):
    def job():
        numbers = np.arange(120)
        fit = sj.cox(data(start=sample()[0] / 3, strata=numbers % 3, cluster=numbers))
        measures = [measure(fit) for measure in (sj.kent_oquigley, sj.rank_r2, sj.concordance)]
        return fit.se, [(m.value, m.se) for m in measures], sj.cox(data(), lasso=3.0).coef

    same(on_gpu_path(job, float64), job(), float64)


@slow
@each_precision
def test_a_large_cohort(float64):
    """Past this size a CPU sorts, counts pairs and sums in ways of its own."""

    def job():
        time, event, x = sample(n=ranks.MANY_ROWS + 500, ties=False)
        time = np.ceil(1000 * time)
        fit = sj.cox(sj.from_arrays(time, event, x))
        causes = sj.from_arrays(time, event * (1 + time % 2), x, censored=0, causes=[1, 2])
        incidence = sj.cause_specific(causes).incidence([900.0], cause=1)
        return fit.se, sj.concordance(fit).value, sj.royston_sauerbrei(fit).value, incidence

    same(on_gpu_path(job, float64), job(), float64)


def report():
    return sj.explain(sj.cox(data(strata=np.arange(120) % 3)), bootstrap=15).bootstrap.replicates


def study():
    law = sc.Scenario(120, sc.Normal(), sc.Cox([0.5]), sc.ExponentialCensoring(0.3))
    return sj.simulate(lambda d: sj.kent_oquigley(sj.cox(d)).value, law, runs=20).values


def validation():
    measures = sj.validate(sj.cox(data()), horizon=5.0, bootstrap=15).measures
    return {name: figures["value"] for name, figures in measures.items()}


@slow
@each_precision
@pytest.mark.parametrize("job", [report, study, validation])
@pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote")
def test_runs(job, float64):
    with jax.enable_x64(float64):  # each precision draws its own random numbers
        want = jax.tree.map(np.asarray, job())
    same(on_gpu_path(job, float64), want, float64)


def test_a_missing_value_on_one_side_is_a_difference():
    assert difference(np.array([np.nan, 3.0]), np.array([np.nan, 2.0])) == 0.5
    assert difference(np.array([np.nan, 2.0]), np.array([1.0, 2.0])) == np.inf


@slow
def test_the_device_benchmark_runs_a_part_and_saves_its_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("SURVJAX_GPU_PATH", "1")
    out = tmp_path / "rows.md"
    command = [sys.executable, "-m", "bench.device", "values", "fit", "--quick", "--out", out]
    printed = subprocess.check_output(command, cwd=ROOT, text=True)
    assert printed.startswith(out.read_text()) and "on the GPU's path" in printed
    jobs = [line.split(" | ")[0] for line in printed.splitlines() if line.startswith("|")]
    assert jobs[2:] == ["| `cox`", "| Cox fit, n = 1,000, p = 5"]
