import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import TABLE, Compilations, R, close, data, programs_for_a_new_count, python, sample
from scipy import stats

import survjax as sj
from survjax.backend import executables, program, sizes
from survjax.backend.engine import Engine
from survjax.backend.platforms import gpu_path
from survjax.replicate import runner


def weights(rows):
    return rows.weights


def skewed_mean(rows):
    return jnp.average(rows.time**2, weights=rows.weights)


@pytest.mark.slow
def test_a_replicate_is_the_fit_with_those_counts():
    rows = sj.from_formula("Surv(time, status) ~ a + b + g", TABLE)
    fit = sj.cox(rows)
    close(fit.refit(rows.with_weights(TABLE.drawn)).coef, R["cox"][1]["coef"], 1e-6)
    result = sj.bootstrap(
        lambda d: {"w": d.weights, "coef": fit.refit(d).coef}, rows, replicates=40
    )
    close(result.estimate["coef"], fit.coef)
    for counts, coef in zip(result.replicates["w"], result.replicates["coef"], strict=True):
        exact = sj.cox(rows.with_weights(counts))
        close((coef - exact.coef) / exact.se, np.zeros(4), 0, 1e-5)
    assert result.failed == 0 and result.se["coef"].shape == (4,) and "coef[3]" in repr(result)


def test_counts_are_multinomial_and_skip_weightless_rows():
    base = np.where(np.arange(120) < 20, 0, 2.0)
    counts = sj.bootstrap(weights, data(weights=base), replicates=4000).replicates / 2
    assert np.all(counts.sum(1) == 100) and np.all(counts[:, :20] == 0)
    observed = np.bincount(np.minimum(counts[:, 20:], 4).astype(int).ravel())
    chances = np.append(stats.binom.pmf(range(4), 100, 0.01), stats.binom.sf(3, 100, 0.01))
    assert stats.chisquare(observed, 400_000 * chances).pvalue > 1e-4
    assert np.abs(np.corrcoef(counts[:, 20:].T) - np.eye(100)).max() < 0.1
    assert abs(np.corrcoef(counts[1:, 20:].ravel(), counts[:-1, 20:].ravel())[0, 1]) < 0.01


@pytest.mark.parametrize("bayesian", [False, True])
def test_strata_and_clusters(bayesian):
    stratum, cluster = np.arange(120) // 40, np.arange(120) // 2
    drawn = sj.bootstrap(
        weights, data(strata=stratum, cluster=cluster), replicates=50, bayesian=bayesian
    ).replicates
    close(drawn.reshape(50, 3, 40).sum(2), 40)
    close(drawn[:, ::2], drawn[:, 1::2])
    assert (drawn > 0).all() == bayesian
    pooled = sj.bootstrap(
        weights, data(strata=stratum, cluster=cluster), replicates=50, by="row", bayesian=bayesian
    ).replicates
    assert pooled.reshape(50, 3, 40).sum(2).std() > 1 and (pooled[:, ::2] != pooled[:, 1::2]).any()
    spanning = sj.bootstrap(
        weights, data(strata=stratum, cluster=np.arange(120) % 60), replicates=50, bayesian=bayesian
    ).replicates
    close(spanning[:, :60], spanning[:, 60:])


def test_chunks_and_threads_change_nothing_and_a_second_call_compiles_nothing():
    want = sj.bootstrap(skewed_mean, data(), replicates=300, key=7).replicates
    for options in {"chunk_size": 7, "threads": 1}, {"chunk_size": 64, "threads": 5}:
        close(
            sj.bootstrap(
                skewed_mean, data(), replicates=300, key=jax.random.PRNGKey(7), **options
            ).replicates,
            want,
            1e-12,
        )
    with Compilations() as compiled:
        longer = sj.bootstrap(skewed_mean, data(), replicates=900, key=7)
        other = sj.bootstrap(skewed_mean, data(1), replicates=300, key=8)
    assert compiled.count == programs_for_a_new_count() and not np.allclose(other.replicates, want)
    close(longer.replicates[:300], want)


def test_a_rebound_variable_is_not_frozen():
    def statistic(rows):
        return factor * skewed_mean(rows)

    found = []
    for factor in 1.0, 2.0, np.array(3.0):
        found.append(sj.bootstrap(statistic, data(), replicates=5).estimate / factor)
    close(found, found[0])


def test_intervals_against_their_definitions():
    values = sample()[0] ** 2
    result = sj.bootstrap(skewed_mean, data(), replicates=999)
    drawn, estimate, z = result.replicates, values.mean(), stats.norm.ppf([0.05, 0.95])
    close(result.interval("percentile", 0.9), np.quantile(drawn, [0.05, 0.95]))
    close(result.interval("basic", 0.9), 2 * estimate - np.quantile(drawn, [0.95, 0.05]))
    close(result.interval("normal", 0.9), estimate + z * drawn.std(ddof=1))
    bias = stats.norm.ppf(stats.percentileofscore(drawn, result.estimate, "mean") / 100)
    for method, a in ("bc", 0), ("bca", stats.skew(values) / (6 * np.sqrt(120))):
        close(
            result.interval(method, 0.9),
            np.quantile(drawn, stats.norm.cdf(bias + (bias + z) / (1 - a * (bias + z)))),
        )


def test_the_grouped_jackknife_estimates_the_acceleration():
    from survjax.replicate.intervals import acceleration

    jackknife = sj.bootstrap(skewed_mean, data(n=3000), replicates=5).recipe.jackknife()
    assert len(jackknife) == 1000
    close(acceleration(jackknife), stats.skew(sample(n=3000)[0] ** 2) / (6 * np.sqrt(3000)), 0.2)


def test_a_rare_level_that_drops_out_is_counted_and_spoils_nothing_else():
    time, event, x = sample()
    rare = np.isin(np.arange(120), np.flatnonzero(event & (time == 4))[:2])
    rows = sj.from_arrays(time, event, np.column_stack([x[:, 0], rare]))
    fit = sj.cox(rows)
    with pytest.warns(sj.SurvjaxWarning, match=r"\d+ of 100 replicates failed"):
        result = sj.bootstrap(lambda d: (d.weights, fit.refit(d).coef), rows, replicates=100)
    drawn, coef = result.replicates
    gone = drawn @ rare == 0
    assert result.failed == gone.sum() > 0 and np.array_equal(np.isnan(coef[:, 1]), gone)
    assert np.isfinite(coef[:, 0]).all()
    close(result.se[1][1], coef[~gone, 1].std(ddof=1))


def test_a_statistic_that_ignores_the_weights_gets_a_warning():
    with pytest.warns(sj.SurvjaxWarning, match="ignore the weights"):
        sj.bootstrap(lambda d: d.time.mean(), data(), replicates=10)


def test_running_out_of_memory_retries_with_smaller_chunks(monkeypatch):
    def moments(d):  # so wide that a CPU takes it in batches
        return (d.weights[None] * jnp.tile(d.x, 6).T) @ jnp.tile(d.x, 6)

    want = sj.bootstrap(moments, data(), replicates=50).replicates
    real, tried = program.Program.compile, []

    def compile_small(self, arguments, batch, size, devices):
        def exhausted(*_):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

        tried.append(batch)
        return exhausted if batch > 4 else real(self, arguments, batch, size, devices)

    monkeypatch.setattr(program.Program, "compile", compile_small)
    close(sj.bootstrap(moments, data(), replicates=50).replicates, want)
    assert tried[-2] > 4 >= tried[-1] == tried[-2] // 2


@pytest.mark.parametrize(
    "work, batches",
    [
        (lambda x: x[0] @ x.T @ x, [1, 1]),
        (lambda x: x[:, :8].T @ x[:, :8], [1, 1]),
        (lambda x: x.T @ x, [8, 8]),
        (lambda x: jnp.sort(x[:, 0]), [1, 8]),
    ],
)
def test_a_cpu_batches_only_what_calls_a_library(work, batches):
    traced = runner.program_for(lambda index: work(jnp.sin(index + jnp.ones((64, 12)))), {})
    assert [sizes.cpu_sizes(traced.summary, runs)[0] for runs in (4000, 20_000)] == batches


def test_chunks_follow_a_devices_memory():
    run = runner.program_for(lambda index: jnp.sin(index + jnp.arange(2.0**17)).sum(), {}).summary
    assert [sizes.gpu_batch(run, 5000, memory) for memory in (2**30, 2**34)] == [32, 512]
    assert sizes.gpu_batch(run, 10, 2**34) == 10


@pytest.mark.parametrize("memory", [2**28, 2**36])
def test_a_gpu_pads_by_under_a_quarter_with_few_sizes(memory):
    run = runner.program_for(lambda index: jnp.sin(index + jnp.arange(1024.0)).sum(), {}).summary
    runs = np.arange(1, 70_000, 8)
    batch = np.array([sizes.gpu_batch(run, int(count), memory) for count in runs])
    assert (batch * np.ceil(runs / batch) < 1.25 * runs).all() and len(set(batch)) < 50


@pytest.mark.cpu
def test_a_gpu_that_reports_no_memory_still_takes_batches():
    def task(index):
        return jnp.sin(index + jnp.arange(1024.0)).sum()

    with gpu_path(True):
        assert not (jax.devices()[0].memory_stats() or {}).get("bytes_limit")
        assert Engine(runner.program_for(task, {}), task, 2001, {}).batch == 2048
        found = runner.run(task, 30, identity=dict, chunk_size=13)
    close(found, np.sin(np.arange(30)[:, None] + np.arange(1024)).sum(1))


def test_chunks_follow_the_compiled_memory(monkeypatch):
    def task(index):
        return jnp.sort(jnp.sin(index + jnp.arange(2.0**12)))[7]

    limit = 2**24
    monkeypatch.setattr("survjax.backend.engine.memory_limit", lambda device: limit)
    with gpu_path(True):
        traced = runner.program_for(task, {})
        engine = Engine(traced, task, 5000, {})
        assert limit / 4 < executables.memory_of(engine.executable()) <= limit / 2
        # The compiler is asked once, since on a card its answer is slow.
        monkeypatch.delattr("survjax.backend.program.memory_of")
        assert Engine(runner.program_for(task, {}), task, 5000, {}).batch == engine.batch
    assert engine.batch >= 4 * sizes.gpu_batch(traced.summary, 5000, limit)


def test_progress_bar(capsys):
    sj.bootstrap(skewed_mean, data(), replicates=20, progress=True)
    assert "/21" in capsys.readouterr().err


@pytest.mark.slow
def test_ctrl_c_stops_a_long_run():
    code = """if True:
        import signal, survjax as sj
        from common import data
        from replicate.test_bootstrap import skewed_mean
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sj.bootstrap(skewed_mean, data(n=3000), replicates=5)
        print("ready", flush=True)
        try:
            sj.bootstrap(skewed_mean, data(n=3000), replicates=50_000_000)
        except KeyboardInterrupt:
            print("stopped")
    """
    with python(code, wait=False) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped\n"
        finally:
            process.kill()
