"""Studies with a NumPy generator, or with a statistic that JAX cannot trace."""

import functools
import os
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import survjax as sj
from survjax import scenarios as sc

COHORT = sc.Scenario(60, sc.Normal(), sc.Cox([0.5]), sc.TypeI(2.0))


def draw(rng, n=60, beta=0.5, end=2.0):
    x = rng.normal(size=n)
    time = rng.exponential(np.exp(-beta * x))
    return sj.from_arrays(np.minimum(time, end), time <= end, x)


def slope(data):
    return sj.cox(data).coef[0]


def mean_time(data):
    return float(np.mean(np.asarray(data.time)))


def fussy(data):
    if float(data.x[0, 0]) > 0.5:
        raise ValueError("<b>too large</b>")
    return mean_time(data)


def alone(statistic, study, runs):
    return [statistic(study.redraw(run)) for run in range(runs)]


def test_each_run_is_seeded_from_the_key_and_equals_its_own_fit():
    study = sj.simulate(slope, sc.from_numpy(draw), runs=20, key=3, chunk_size=8)
    assert not study.replay.looped
    assert_allclose(study.values, alone(slope, study, 20), rtol=1e-8)
    words = jax.random.key_data(jax.random.fold_in(jax.random.key(3), 7))
    assert_array_equal(study.redraw(7).time, draw(np.random.default_rng(np.asarray(words))).time)
    assert len(set(study.values)) == 20


def test_a_keyed_statistic_gets_the_same_key_on_every_route():
    def statistic(data, key):
        return jax.random.uniform(key)

    compiled = sj.simulate(statistic, COHORT, runs=5, keyed=True).values
    for batched in (None, False):
        study = sj.simulate(statistic, sc.from_numpy(draw), runs=5, keyed=True, batched=batched)
        assert_allclose(study.values, compiled)


def test_data_sets_may_differ_in_rows_ties_and_strata():
    def uneven(rng):
        n = 60 - (rng.random() < 0.4) - 5 * (rng.random() < 0.1)
        time = np.round(rng.exponential(size=n), rng.choice([1, 9])) + 0.01
        return sj.from_arrays(time, np.ones(n), rng.normal(size=n), strata=rng.random(n) < 0.04)

    def statistic(data):
        return jnp.stack([data.time.mean(), data.strata.max()])

    study = sj.simulate(statistic, sc.from_numpy(uneven), runs=40)
    assert_allclose(study.values, alone(statistic, study, 40))


def test_a_formula_in_the_generator_keeps_each_tables_own_knots():
    def from_table(rng):
        table = pd.DataFrame({"t": rng.exponential(size=60), "d": 1, "a": rng.normal(size=60)})
        return sj.from_formula("Surv(t, d) ~ ns(a, 2)", table)

    def statistic(data):
        return data.select("ns(a, 2)").x[0]

    study = sj.simulate(statistic, sc.from_numpy(from_table), runs=6)
    assert not study.replay.looped
    assert_allclose(study.values, alone(statistic, study, 6))


def test_a_generator_that_raises_fails_its_own_run():
    def sometimes(rng):
        if rng.random() < 0.3:
            raise RuntimeError("no luck")
        return draw(rng)

    study = sj.simulate(lambda data: data.event.all(), sc.from_numpy(sometimes), runs=20)
    assert 0 < study.failed < 20
    assert set(study.runs().failure) == {"", "RuntimeError: no luck"}


def test_a_generator_with_its_own_random_state_is_named():
    stray = np.random.default_rng(0)
    with pytest.warns(sj.SurvjaxWarning, match="random state of its own"):
        sj.simulate(mean_time, sc.from_numpy(lambda rng: draw(stray)), runs=2)
    with pytest.warns(sj.SurvjaxWarning, match="every run the same data"):
        sj.simulate(mean_time, sc.from_numpy(lambda rng: COHORT(0)), runs=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sc.from_numpy(lambda rng: np.ones(3))(0), "must return SurvivalData"),
        (lambda: sc.from_numpy(lambda rng, n: draw(rng, n))(0), "no default"),
        (lambda: sc.from_numpy(lambda rng: draw(rng), n=9), "must take an argument `n`"),
        (lambda: sc.from_numpy(draw, no_such=1), "no_such"),
        (lambda: jax.jit(sc.from_numpy(draw))(jax.random.key(0)), "cannot be traced"),
        (lambda: sj.population_value(slope, lambda key: COHORT(key)), "number of subjects"),
    ],
)
def test_bad_generators_are_refused(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def jax_draw(key, size=40):
    return sj.from_arrays(jax.random.exponential(key, (size,)), jnp.ones(size))


@pytest.mark.parametrize("own", [jax_draw, sc.from_numpy(draw, n=40, beta=0.0, end=np.inf)])
def test_own_generators_are_resized(own):
    true = sj.population_value(lambda data: data.time.mean(), own, n=4000, cohorts=4)
    assert abs(true.value - 1) < 4 / np.sqrt(16_000)

    # The sum of n unit exponentials has the mean n, which no other size gives.
    needed = sj.required_n(lambda data: data.time.sum(), own, at_least=50, runs=100)
    assert abs(needed.n - 50) <= 3


def test_a_population_value_says_that_the_censoring_stays():
    with pytest.warns(sj.SurvjaxWarning, match="cannot be taken off"):
        kept = sj.population_value(mean_time, sc.from_numpy(draw), n=200, cohorts=2)
    meant = sj.population_value(mean_time, sc.from_numpy(draw), n=200, cohorts=2, censored=True)
    assert kept.value == meant.value


def test_a_looped_criterion_may_be_a_chance_even_if_some_runs_fail():
    def criterion(data):
        if float(data.time[0]) > 4:
            raise ValueError
        return bool(np.asarray(data.time).sum() > 30)

    needed = sj.required_n(criterion, jax_draw, runs=100, least=20, most=80)
    assert abs(needed.n - next(n for n in range(99) if stats.gamma.sf(30, n) >= 0.8)) <= 4


def test_a_grid_resumes_from_its_checkpoint(tmp_path):
    drawn = []

    def counted(rng, n=60, beta=0.0):
        drawn.append(beta)
        return draw(rng, n, beta)

    cells = sc.grid(lambda beta: sc.from_numpy(counted, beta=beta), beta=[0.0, 1.0])
    statistics = {"compiled": lambda data: data.time.mean(), "looped": mean_time}
    first = sj.simulate(statistics, cells, runs=100, checkpoint=tmp_path)
    drawn.clear()
    again = sj.simulate(statistics, cells, runs=100, checkpoint=tmp_path)
    assert len(drawn) < 200  # the probes, and not the 400 runs
    assert_array_equal(again.values[1.0]["looped"], first.values[1.0]["looped"])
    assert_allclose(again.values[1.0]["compiled"], again.values[1.0]["looped"])
    assert_array_equal(again.redraw(3, beta=1.0).x, again.redraw(3, beta=0.0).x)


def test_an_exception_fails_one_statistic_of_one_run_and_is_kept():
    study = sj.simulate({"jax": lambda data: data.time.mean(), "own": fussy}, COHORT, runs=20)
    raised = np.array([study.redraw(run).x[0, 0] > 0.5 for run in range(20)])
    assert study.replay.looped == ("own",)
    assert study.failed == raised.sum() > 0
    assert_allclose(study.values["own"], np.where(raised, np.nan, study.values["jax"]))
    for kept in study, pickle.loads(pickle.dumps(study)):
        assert kept.failure(raised.argmax()) == "own: ValueError: <b>too large</b>"
    assert "<b>" not in study.to_html()


def test_a_fault_in_every_run_is_raised():
    with pytest.raises(AttributeError, match="no_such"):
        sj.simulate(lambda data: data.no_such, COHORT, runs=5)
    with pytest.raises(jax.errors.TracerArrayConversionError):
        sj.simulate(mean_time, COHORT, runs=5, batched=True)


@pytest.mark.parametrize("fallback", [np.nan, 0.0])
@pytest.mark.parametrize("scenario", [COHORT, sc.from_numpy(draw)])
def test_a_statistic_that_swallows_the_tracers_error_still_runs(fallback, scenario):
    def guarded(data):
        try:
            return {"own": mean_time(data), "jax": data.time.mean()}
        except Exception:
            return {"own": fallback, "jax": data.time.mean()}

    values = sj.simulate(guarded, scenario, runs=4).values
    assert_allclose(values["own"], values["jax"])
    assert not sj.simulate(lambda data: (data.time.mean(), data.n), scenario, runs=4).replay.looped


def test_a_separated_fit_fails_in_a_loop_as_it_does_compiled():
    tiny = sc.Scenario(6, sc.Bernoulli(), sc.Cox([1.5]))
    compiled = sj.simulate(slope, tiny, runs=20)
    looped = sj.simulate(slope, tiny, runs=20, batched=False)
    assert compiled.failed > 0
    assert_allclose(looped.values, compiled.values, rtol=1e-6, atol=1e-9)


def test_a_loop_shows_progress_and_passes_on_each_warning_once(capsys):
    def noisy(data):
        warnings.warn("careful", RuntimeWarning, stacklevel=1)
        return mean_time(data)

    with pytest.warns(RuntimeWarning) as caught:
        sj.simulate(noisy, COHORT, runs=10, progress=True, batched=False)
    assert len(caught) == 1
    assert "/10" in capsys.readouterr().err


@pytest.mark.slow
def test_processes_share_a_loop():
    def statistic(data):
        return {"value": fussy(data), "process": os.getpid()}

    shared = sj.simulate(statistic, COHORT, runs=12, processes=2)
    single = sj.simulate(statistic, COHORT, runs=12)
    assert_array_equal(shared.values["value"], single.values["value"])
    assert os.getpid() not in shared.values["process"]
    assert shared.replay.reasons == single.replay.reasons
    drawn = functools.partial(sj.bootstrap, mean_time, COHORT(0), replicates=6)
    assert_array_equal(drawn(processes=2).replicates, drawn().replicates)


def test_the_page_states_the_design():
    def build(beta):
        return sc.Scenario(60, sc.Normal(), sc.Cox([beta]), sc.TypeI(2.0))

    study = sj.simulate(slope, sc.grid(build, beta=[0.25, 0.75]), runs=20, key=4321)
    for kept in study, pickle.loads(pickle.dumps(study)):
        page = kept.to_html(lambda beta: beta, aim="Is <Cox> unbiased?")
        wanted = ["Is &lt;Cox&gt;", "seed was 4321", "beta=[0.75]", "TypeI(", "sj.cox(data)"]
        wanted += ["beta (0.25, 0.75)", ">mean<", "0.2500 to 0.7500", "Performance measures"]
        assert [text for text in wanted if text not in page] == []
    assert "rng.exponential" in sj.simulate(slope, sc.from_numpy(draw), runs=2).to_html()


@pytest.mark.parametrize(
    ("part", "law"),
    [
        (sc.LogNormal(0.2, 0.5), stats.lognorm(0.5, scale=np.exp(0.2))),
        (sc.Skewed(2.8), stats.pearson3(2.8)),
        (sc.Skewed(-1.0), stats.pearson3(-1.0)),
        (sc.StudentT(3, 2.0), stats.t(3, scale=2)),
    ],
)
def test_skewed_and_heavy_tailed_covariates(part, law):
    x = np.asarray(part(jax.random.key(0), 4000))[:, 0]
    assert stats.kstest(x, law.cdf).pvalue > 0.001
    low, high = part.support()
    assert low <= x.min() <= x.max() <= high


def test_covariates_from_a_function():
    def both(key, n):
        z = jax.random.uniform(key, (n,))
        return jnp.column_stack([z, z**2])

    x = np.asarray(sc.Scenario(60, [both, sc.Normal()], sc.Cox([1, 0, 0.5]))(0).x)
    assert_allclose(x[:, 1], x[:, 0] ** 2)
    bounded = sc.Function(both, low=0, high=1)
    assert sc.Scenario(60, bounded, sc.Additive([0.5, -0.5]))(0).p == 2
    stray = np.random.default_rng(0)
    refused = {
        "from_numpy": lambda rng, n: rng.normal(size=n),
        "random state of its own": lambda key, n: stray.normal(size=n),
        "must be n rows": lambda key, n: jnp.ones((2, n)),
    }
    for message, function in refused.items():
        with pytest.raises(sj.InputError, match=message):
            sc.Scenario(60, function, sc.Cox([1.0]))
