"""Intervals that allow for the fitting."""

import json

import jax
import numpy as np
import pytest
from common import MODELS, TABLE, close, data, sample
from scipy import optimize, stats

import survjax as sj
from survjax import scenarios as sc
from survjax.numerics.noncentral import noncentrality
from survjax.replicate.noncentral import Scale, from_replicates
from survjax.validation.differences import Compared
from survjax.validation.figure import Figure, Interval


def noisy(n=120, p=8, effect=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    true, limit = rng.exponential(np.exp(-effect * x[:, 0])), rng.exponential(2, n)
    return sj.from_arrays(np.minimum(true, limit), true <= limit, x)


def solved(x, df, chances=(0.975, 0.5, 0.025)):
    def excess(noncentrality, chance):
        return stats.ncx2.cdf(x, df, noncentrality) - chance

    return np.array(
        [
            optimize.brentq(excess, 1e-12, 2 * x + 99, (c,)) if excess(1e-12, c) > 0 else 0
            for c in chances
        ]
    )


@pytest.mark.parametrize("df", [0.3, 1.0, 7.5, 60.0])
def test_noncentrality_against_scipy(df):
    find = jax.jit(noncentrality)
    for x in 0.01, 3.0, 25.0, 120.0, 299.0:
        close(find(x, df, np.array([0.975, 0.5, 0.025])), solved(x, df), 1e-7, 1e-7)
    for x in 301.0, 1e4, 1e6:
        close(find(x, df, np.array([0.975, 0.5, 0.025])), solved(x, df), 2e-4)


def test_the_default_interval_follows_its_definition():
    fit = sj.cox(data())
    report = sj.explain(fit, bootstrap=200)
    for name, found in report.to_dict()["measures"].items():
        power, null = (
            (2, 0.5 * (name == "concordance")) if name in ("rank_r2", "concordance") else (1, 0)
        )
        u, drawn = (
            -np.log(1 - ((values - null) / (1 - null)) ** power)
            for values in (found["value"], report.bootstrap.replicates[name])
        )
        bias = max(drawn.mean() - u, 1e-16)
        kappa = drawn.var(ddof=1) / (2 * bias + 4 * u)
        want = (1 - np.exp(-kappa * solved(u / kappa, max(bias / kappa, 0.3)))) ** (1 / power)
        close([found["lower"], found["debiased"], found["upper"]], null + (1 - null) * want, 1e-6)
        assert found["interval"] == "noncentral"
    own = report.to_dict()["measures"]["kent_oquigley"]["analytic"]
    close(own["lower"], sj.kent_oquigley(fit).lower)
    close(
        report.bootstrap.interval("noncentral")[0]["kent_oquigley"],
        report.limits["kent_oquigley"]["lower"],
    )
    close(sj.debias(fit, bootstrap=200)["rank_r2"].value, report.limits["rank_r2"]["debiased"])


@pytest.mark.slow
def test_without_a_bootstrap_it_is_the_wald_tests_interval():
    """For a measure with no error of its own, and a penalty's effective degrees of freedom."""
    plain = sj.cox(noisy(effect=0.6))
    for penalty in None, 30.0:
        fit = sj.cox(plain.data, penalty=penalty)
        wald = float(fit.coef @ np.linalg.solve(fit.cov, fit.coef))
        df = 8 - (penalty or 0) * np.trace(fit.cov)
        u = -np.log(1 - sj.oquigley_xu_stare(fit).value)
        found = sj.debias(fit, "oquigley_xu_stare")["oquigley_xu_stare"]
        close(
            [found.lower, found.value, found.upper], 1 - np.exp(-u / wald * solved(wald, df)), 1e-6
        )
        close(fit.degrees_of_freedom(), df)


def test_edge_cases():
    noise = np.random.default_rng(0).normal(0, 0.05, 200)
    worse = from_replicates(0.3, 0.3 + noise, Scale(0.5, 0.5, True), 0.95)
    close(worse, 0.3 + np.array([-1, 0, 1]) * 1.959964 * noise.std(ddof=1), 1e-6)
    tiny = from_replicates(1e-9, noise**2, Scale(), 0.95)
    assert tiny.lower == tiny.debiased == 0 < tiny.upper
    assert np.isnan(from_replicates(0.2, np.nan * noise, Scale(), 0.95)).all()


@pytest.mark.parametrize("model", MODELS)
def test_the_report_says_which_measures_lack_the_allowance(model):
    report = sj.explain(MODELS[model](data()))
    lacking = {"lin-ying": {"time_r2"}, "aalen": set(report.measures)}.get(model, set())
    assert {n for n, m in report.to_dict()["measures"].items() if m["debiased"] is None} == lacking
    assert ("their noise lowers its measures" in repr(report)) == (model == "aalen")
    assert ("nothing here allows for the fitting" in repr(report)) == bool(lacking)


def test_heavy_overfitting_gets_a_sentence():
    report = sj.explain(sj.cox(noisy()))
    assert (
        "Overfitting is heavy" in repr(report) and "Overfitting" in report.to_dict()["warnings"][0]
    )
    assert all(found["lower"] in (0, 0.5) for found in report.limits.values())
    assert "debiased" in report.to_html() and not sj.explain(sj.cox(data(ties=False))).cautions
    labels = sj.plots.measures(report).get_legend_handles_labels()[1]
    assert {"debiased", "apparent", "95% interval"} <= set(labels)


def test_very_coarse_times_get_a_warning():
    time, event, x = sample()
    report = sj.explain(sj.cox(sj.from_arrays(np.ceil(time / 8), event, x)))
    assert "quarter of the events share one time" in report.cautions[0]


def test_no_interval_is_printed_where_none_can_be_trusted():
    report = sj.explain(sj.cox(noisy(p=100), penalty=5.0), measures="concordance")
    found = json.loads(json.dumps(report.to_dict()))["measures"]["concordance"]
    assert (
        found["value"] > 0.75 and found["lower"] is found["debiased"] is found["interval"] is None
    )
    assert report.measure_table().header == ["Measure", "apparent"]
    assert "no interval can be trusted. Use cross-validation" in repr(report)
    assert not sj.plots.measures(report).collections


@pytest.mark.slow
def test_adding_noise_is_no_gain():
    large = sj.cox(noisy(effect=0.8))
    small = sj.cox(large.data.select([0]))
    options = {"measures": ["oquigley_xu_stare"], "bootstrap": 200}
    gain = sj.compare(small, large, **options).records[1]
    assert gain["lower"] == 0 <= gain["debiased"] < gain["difference"] < gain["upper"]
    assert sj.compare(small, large, interval="percentile", **options).records[1]["lower"] > 0
    loss = sj.compare(large, small, **options).records[1]
    close([loss["lower"], loss["debiased"], loss["upper"]], [-gain["upper"], -gain["debiased"], 0])


def test_nesting_is_found_by_the_columns_span():
    line, curve = (
        sj.cox(sj.from_formula(f"Surv(time, status) ~ {t}", TABLE)) for t in ("a", "poly(a, 3)")
    )
    assert (
        sj.compare(line, curve, measures="oquigley_xu_stare", bootstrap=200).records[1]["lower"]
        == 0
    )


@pytest.mark.slow
def test_coverage_with_ten_covariates():
    def limits(rows, key):
        fit = sj.cox(rows)
        return [
            sj.debias(fit, "rank_r2", bootstrap=count, key=key)["rank_r2"] for count in (127, 0)
        ]

    scenario = sc.Scenario(150, sc.Normal(columns=10), sc.Cox(np.zeros(10)), sc.TypeI(1.1))
    for found in sj.simulate(limits, scenario, runs=300, keyed=True, chunk_size=10).values:
        assert np.mean((found.lower <= 0) & (found.upper >= 0)) >= 0.92
        assert 0.35 < np.mean(found.value > 0) < 0.65


def test_a_score_that_few_subjects_carry_gets_a_warning_and_a_normal_one_rarely():
    def warned(seed, skewed):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(size=160) if skewed else rng.normal(size=160)
        time = np.exp(rng.logistic(size=160) / 2 - 0.5 * x / x.std())
        fit = sj.cox(sj.from_arrays(np.ceil(10 * np.minimum(time, 3)), time < 3, x))
        return "subjects carry its spread" in " ".join(fit.interval_cautions())

    assert np.mean([warned(seed, True) for seed in range(100)]) > 0.9
    assert np.mean([warned(seed, False) for seed in range(100)]) < 0.02


def test_a_comparison_has_enough_digits_to_show_its_interval():
    value = Figure(name="rank_r2", label="R_E", apparent=0.31234)
    interval = Interval(0.00017, 0.00043, "noncentral")
    gain = Figure(
        name="rank_r2", label="R_E", apparent=0.00031, adjusted=0.00029, interval=interval
    )
    found = sj.Comparison(
        compared=[Compared("old", value), Compared("new", value, gain)],
        reference="old",
        replicates=9,
        failed=0,
        level=0.95,
        interval="noncentral",
    )
    assert "'new' less 'old', is 0.00029 (95% interval 0.00017-0.00043)" in repr(found)
    assert "0.00031   0.00029  0.00017-0.00043" in repr(found)
