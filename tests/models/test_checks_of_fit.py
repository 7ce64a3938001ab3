"""Cumulative residuals, parametric residuals, and their plots."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import FIXTURES, close, data, sample

import survjax as sj

R = json.loads((FIXTURES / "checks.json").read_text())
VETERAN = sj.datasets.load("veteran").assign(time=lambda t: t.time + np.arange(1, 138) / 1000)
FORMULA = "Surv(time, status) ~ karno + age"


def test_aalens_sums_match_timereg():
    early = VETERAN.assign(status=VETERAN.status * (VETERAN.time <= 300))
    found = sj.aalen(sj.from_formula(FORMULA, early)).cumulative_residuals("karno", draws=5000)
    close(found.to_pandas().index, R["aalen"]["values"])
    close(found.observed, R["aalen"]["observed"], atol=1e-8)
    # timereg's multipliers go on the subjects' residuals, and ours on their events.
    close(found.p, R["aalen"]["p"], 0, 0.04)


def test_lin_yings_sums_are_those_of_each_rows_own_residual():
    time, event, x = sample()
    strata = np.arange(len(x)) % 2
    start = time * np.random.default_rng(0).random(len(x)) / 2
    weights = 1 + np.arange(len(x)) % 3
    fit = sj.lin_ying(sj.from_arrays(time, event, x, strata=strata, start=start, weights=weights))
    baseline = np.asarray(fit.baseline_hazard(np.append(start, time)))
    own = np.arange(len(x))
    gained = baseline[strata, len(x) + own] - baseline[strata, own]
    residuals = event - gained - x @ np.asarray(fit.coef) * (time - start)
    found = fit.cumulative_residuals("x0")
    close(found.observed, (weights * residuals) @ (x[:, :1] <= found.values), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [sj.lin_ying, sj.aalen])
def test_the_test_holds_its_level_and_finds_a_bend(model):
    def rejected(bend, runs):
        p = []
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            x = rng.random((300, 2))
            time = rng.exponential(1 / (0.5 + x.sum(1) + bend * (x[:, 0] - 0.5) ** 2))
            seen = rng.uniform(0.3, 1.5, len(x))
            fit = model(sj.from_arrays(np.minimum(time, seen), time < seen, x))
            p.append(fit.cumulative_residuals("x0", draws=399, key=seed).p)
        return np.mean(np.array(p) <= 0.05)

    assert 0.025 < rejected(0, 600) < 0.075
    assert rejected(15, 50) > 0.8


def test_what_cannot_be_summed_is_refused():
    cohort = data()
    paired = data(cluster=np.arange(120) // 2)
    for fit, along, reason in (
        (sj.lin_ying(cohort), "x1", "continuous covariate"),
        (sj.aalen(cohort), "x1", "continuous covariate"),
        (sj.lin_ying(cohort), "age", "age"),
        (sj.lin_ying(cohort), np.ones(5), "120"),
        (sj.lin_ying(cohort, penalty=1), "x0", "penalty biases"),
        (sj.aalen(cohort, method="ridge"), "x0", "ridge biases"),
        (sj.lin_ying(paired), "x0", "clusters"),
    ):
        with pytest.raises(sj.InputError, match=reason):
            fit.cumulative_residuals(along)


@pytest.mark.parametrize("dist", R["survreg"])
def test_aft_residuals_match_survreg(dist):
    fit = sj.aft(sj.from_formula(f"{FORMULA} + strata(trt)", VETERAN), dist=dist)
    want = R["survreg"][dist]
    for kind in "response", "deviance":
        close(fit.residuals(kind), want[kind], 1e-6, 1e-5)
    outcome = VETERAN.time if dist in ("gaussian", "logistic") else np.log(VETERAN.time)
    scale = np.array(want["scale"])[VETERAN.trt - 1]
    close(fit.residuals(), (outcome - want["location"]) / scale, 1e-6, 1e-6)


def test_a_spline_without_knots_has_the_residuals_of_survregs_weibull():
    fit = sj.royston_parmar(sj.from_formula(FORMULA, VETERAN), knots=0)
    weibull = sj.aft(sj.from_formula(FORMULA, VETERAN), dist="weibull")
    hazard = np.exp(weibull.residuals())
    close(fit.residuals("cox-snell"), hazard, 1e-6)
    close(fit.residuals(), VETERAN.status - hazard, 1e-6, 1e-6)
    # Under the extreme-value law, survreg's deviance is that of a count, with the other sign.
    close(fit.residuals("deviance"), -weibull.residuals("deviance"), 1e-5, 1e-5)


def test_a_row_that_enters_late_has_only_the_hazard_that_it_met():
    time, event, x = sample(ties=False)
    fit = sj.aft(sj.from_arrays(time, event, x, start=time / 3), dist="exponential")
    rate = np.exp(-np.asarray(fit.linear_predictor()))
    close(fit.residuals("martingale"), event - rate * time * 2 / 3)
    with pytest.raises(sj.InputError, match="kind='martingale'"):
        fit.residuals()


@pytest.mark.slow
def test_the_probability_plot_is_straight_for_the_true_law_alone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    time = np.exp(x + rng.normal(size=len(x)))
    start = rng.random(len(x)) / 4
    seen = start + rng.exponential(5, len(x))
    came = time > start
    cohort = sj.from_arrays(
        np.minimum(time, seen)[came], (time < seen)[came], x[came], start=start[came]
    )

    def share_outside(dist):
        """Of the line's points, those that the pointwise limits miss."""
        ax = sj.plots.probability(sj.aft(cohort, dist=dist))
        band = ax.collections[0].get_paths()[0]
        return 1 - band.contains_points(ax.lines[1].get_xydata()[1:-1]).mean()

    assert share_outside("lognormal") < 0.05
    assert share_outside("weibull") > 0.25
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "heading"),
    [
        (sj.lin_ying, "Cumulative residuals along karno"),
        (sj.aalen, "Cumulative residuals along karno"),
        (sj.aft, "Probability plot"),
        (sj.royston_parmar, "Probability plot"),
    ],
)
def test_each_page_shows_its_check(model, heading):
    fit = model(sj.from_formula(FORMULA, VETERAN))
    assert heading in sj.explain(fit, measures="concordance").to_html()


def test_a_ridge_for_each_column_is_the_regression_written_out():
    time, event, x = sample(ties=False)
    x[time > np.quantile(time, 0.7), 1] = 0  # so that rank is lost from there on
    ridge = np.array([0, 0.02, 0.5])
    design = np.column_stack([np.ones(len(x)), x])
    end = np.quantile(time, 0.9)
    want = np.zeros(3)
    for i in np.flatnonzero(event & (time <= end)):
        at_risk = design[time >= time[i]]
        lost = np.linalg.matrix_rank(at_risk) < 3
        want += np.linalg.solve(at_risk.T @ at_risk + lost * np.diag(ridge), design[i])
    cohort = sj.from_arrays(time, event, x)
    named = {"x1": 0.5, "x0": 0.02, "(Intercept)": 0}
    for given in ridge, named:
        close(sj.aalen(cohort, method="ridge", ridge=given).cumulative(end)[0], want, 1e-6)
    with pytest.raises(sj.InputError, match="shape"):
        sj.aalen(cohort, method="ridge", ridge=[1, 1])
