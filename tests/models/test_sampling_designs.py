"""Tests and errors under sampling weights and clusters."""

import jax
import numpy as np
import pytest
from common import TABLE, close, sample

import survjax as sj
from survjax.report.cohorts import describe

slow = pytest.mark.slow
FORMULA = "Surv(time, status) ~ a + b"


def test_the_robust_test_of_proportional_hazards_by_plain_sums():
    time, event, x = sample(ties=False)
    weight = np.random.default_rng(0).lognormal(size=120)
    fit = sj.cox(sj.from_arrays(time, event, x, weights=weight))
    risk = np.exp(x @ np.asarray(fit.coef))
    residuals, information = np.zeros((120, 4)), np.zeros((4, 4))
    for i in np.flatnonzero(event):
        z = np.hstack([x, x * time[i]])
        share = risk * (time >= time[i]) / (weight @ (risk * (time >= time[i])))
        z = z - ((weight * share) @ z)[None]
        residuals += z * ((np.arange(120) == i) - weight[i] * share)[:, None]
        information += weight[i] * (z.T * (weight * share)[None]) @ z
    regression = np.linalg.solve(information[:2, :2], information[:2, 2:])
    pieces = weight[:, None] * (residuals[:, 2:] - residuals[:, :2] @ regression)
    score, variance = pieces.sum(0), pieces.T @ pieces
    want = [*score**2 / np.diag(variance), score @ np.linalg.solve(variance, score)]
    close(fit.test_proportional_hazards("identity").statistic, want, 1e-6)
    assert np.isnan(fit.tests()["likelihood ratio"][1]) and "likelihood ratio" not in repr(fit)


@slow
def test_the_pieces_of_one_follow_up_keep_the_likelihoods_tests():
    whole = sj.from_formula(FORMULA, TABLE)
    pieces = sj.cox(sj.split_follow_up(whole, [3]))
    close(pieces.tests().statistic[::2], sj.cox(whole).tests().statistic[::2])


def cohort(key, design, n=1000):
    """No effect. In a cluster the subjects share a frailty and their covariates."""
    size = 5 if design == "clusters" else 1
    keys = jax.random.split(key, 5)
    x = jax.random.normal(keys[0], (n // size, 2)).repeat(size, 0)
    frailty = jax.random.gamma(keys[1], 1.0, (n // size,)).repeat(size) if size > 1 else 1
    time = jax.random.exponential(keys[2], (n,)) / frailty
    limit = 2 * jax.random.exponential(keys[3], (n,))
    how = {"cluster": np.arange(n) // size}
    if design == "sampling":
        how = {"weights": jax.random.lognormal(keys[4], shape=(n,)), "weight_type": "sampling"}
    return sj.from_arrays(jax.numpy.minimum(time, limit), time < limit, x, **how)


@slow
@pytest.mark.parametrize("design", ["sampling", "clusters"])
def test_true_nulls_are_rejected_about_one_time_in_twenty(design):
    def p_values(data):
        fit, naive = sj.cox(data), sj.cox(data, robust=False)
        found = {"score": fit.tests().p[2], "zph": fit.test_proportional_hazards().p[-1]}
        return found | {"naive": naive.tests().p[2]}

    study = sj.simulate(p_values, lambda key: cohort(key, design), runs=600)
    rejected = {name: np.mean(p < 0.05) for name, p in study.values.items()}
    assert rejected.pop("naive") > 0.15
    assert all(0.02 < share < 0.08 for share in rejected.values()), rejected


@slow
def test_aalens_tests_allow_for_clusters():
    def p_value(data):
        return sj.aalen(data).test_effects().p[-1]

    study = sj.simulate(p_value, lambda key: cohort(key, "clusters"), runs=400)
    assert 0.02 < np.mean(study.values < 0.05) < 0.09  # two Monte Carlo errors above 0.065


@slow
def test_aft_under_sampling_weights_has_the_errors_of_a_cluster_for_each_row():
    table = TABLE.assign(row=np.arange(120))
    options = {"weights": "count", "weight_type": "sampling"}
    fit, clustered = (
        sj.aft(sj.from_formula(FORMULA, table, cluster=cluster, **options), dist="weibull")
        for cluster in (None, "row")
    )
    close([*fit.se, fit.log_scale_se], [*clustered.se, clustered.log_scale_se])
    assert "errors are robust" in repr(fit)


@slow
@pytest.mark.parametrize(("weights", "kind"), [("share", "sampling"), ("count", "frequency")])
def test_a_page_states_the_design_and_which_figures_are_weighted(weights, kind):
    fit = sj.cox(sj.from_formula(FORMULA, TABLE, weights=weights))
    checked = sj.validate(fit, data=TABLE, horizon=6, bootstrap=0)
    for report in sj.explain(fit, measures="concordance"), checked:
        page, methods = report.to_html().split("<h2>Methods</h2>")
        assert f"{kind} weights" in methods and f"{kind} weights" in repr(report)
        assert "Events, unweighted" in page and "These are weighted" in page
    close(checked.cohorts["validation"]["weighted_events"], TABLE[weights] @ TABLE.status)


def inclusion(design, rng, time, case):
    """Who is sampled, and with what chance, by the manual's recipe."""
    if design == "case-cohort":
        return rng.random(len(time)) < 0.15, 0.15
    control, never = np.zeros(len(time), bool), np.ones(len(time))
    for one in np.flatnonzero(case):
        at_risk = np.setdiff1d(np.flatnonzero(time >= time[one]), one)
        control[rng.choice(at_risk, 2, replace=False)] = True
        never[at_risk] *= 1 - 2 / len(at_risk)
    return control, np.maximum(1 - never, 1e-9)


@slow
@pytest.mark.parametrize("design", ["case-cohort", "nested case-control"])
def test_a_sample_of_the_cohort_gives_the_cohorts_figures(design):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    onset, limit = rng.exponential(25 / np.exp(0.7 * x[:, 0])), rng.uniform(0.5, 3, 3000)
    time, case = np.minimum(onset, limit), onset < limit

    def figures(weights):
        fit = sj.cox(sj.from_arrays(time, case, x, weights=weights, weight_type="sampling"))
        measures = sj.kent_oquigley, sj.concordance, sj.rank_r2
        risk = fit.incidence(2, np.zeros((1, 2)))[0, 0]
        return [fit.coef[0], *(measure(fit).value for measure in measures), risk, fit.se[0]]

    *cohort, cohort_error = figures(np.ones(3000))
    draws = [inclusion(design, rng, time, case) for _ in range(60)]
    weights = [np.where(case, 1, sampled / chance) for sampled, chance in draws]
    *found, errors = np.array(list(map(figures, weights))).T
    close(np.mean(found, 1), cohort, 0.03)
    # The sandwich holds the cohort's own error, and that of sampling from it.
    close(errors.mean(), np.hypot(cohort_error, found[0].std()), 0.15)
    assert figures(1.0 * (weights[0] > 0))[4] > 2 * cohort[4]  # without weights, risks are far off


@slow
def test_aalens_tests_of_split_rows_allow_for_clusters_too():
    whole = sj.from_formula(
        FORMULA, TABLE.assign(row=np.arange(120)), weights="count", cluster="row"
    )
    tests = [sj.aalen(rows).test_effects() for rows in (whole, sj.split_follow_up(whole, [3]))]
    close(tests[1].statistic, tests[0].statistic)


def test_weights_that_reach_a_quartile_exactly_give_the_lower_value():
    x = np.arange(12.0)
    for weight in 0.1, 0.7, 1 / 3:
        rows = sj.from_arrays(1 + x, np.ones(12), x[:, None], weights=np.full(12, weight))
        (found,) = describe(rows, 6.0, 1, None)["columns"].values()
        assert found == {"median": 5, "q1": 2, "q3": 8}
