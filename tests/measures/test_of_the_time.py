"""Li and Wang's measures, the weightings of `time_r2`, and imputing past a study's end."""

import numpy as np
import pytest
from common import close, data, sample

import survjax as sj


def by_hand(time, failed, counted, predicted, horizon):
    """A weighted line, with G from a plain product over the censored times."""
    outcome = np.where(counted, np.minimum(time, horizon), horizon)
    weight = np.zeros(len(time))
    for i in np.flatnonzero(failed | (time >= horizon)):
        earlier = np.unique(time[~failed & (time < min(time[i], horizon))])
        leaving = np.array([np.sum(~failed & (time == t)) for t in earlier])
        staying = np.array([np.sum(time > t) for t in earlier])
        weight[i] = np.prod(1 + leaving / staying)
    line = np.polyval(np.polyfit(predicted, outcome, 1, w=np.sqrt(weight)), predicted)
    residual = weight @ (outcome - line) ** 2
    total = weight @ (outcome - np.average(outcome, weights=weight)) ** 2
    return 1 - residual / total, residual / (weight @ (outcome - predicted) ** 2)


def test_li_wang_meets_the_reference_values():
    table = sj.datasets.load("pbc")
    table = table.assign(time=table.time + table.id / 1000)
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ trt + age + log(bili)", table))
    found = sj.li_wang(fit, horizon=1825)
    close([found.value, found.l2, found.pseudo], [0.4547653, 0.9857662, 0.4482923], 1e-6)


@pytest.mark.parametrize("competing", [False, True])
def test_li_wang_is_a_weighted_line_also_with_ties_at_the_horizon(competing):
    time, failed, x = sample()
    cause = failed * (1 + competing * (np.arange(len(time)) % 3 == 0))
    if competing:
        fit = sj.cause_specific(sj.from_arrays(time, cause, x, censored=0)).for_cause(1)
        incidence = fit.incidence(np.arange(7.0), cause=1)
    else:
        fit = sj.cox(sj.from_arrays(time, failed, x))
        incidence = fit.incidence(np.arange(7.0))
    assert np.any(~failed & (time == 7))
    # The curves step at whole times, so their area is a sum.
    predicted = np.sum(1 - np.asarray(incidence), 1)
    found = sj.li_wang(fit, horizon=7)
    close([found.value, found.l2], by_hand(time, failed, cause == 1, predicted, 7))


def test_li_wang_takes_outside_curves_and_says_if_they_point_the_wrong_way():
    cohort = data()
    fit = sj.cox(cohort)
    times = np.arange(9.0)
    survival = np.asarray(fit.survival(times))
    outside = sj.li_wang(cohort, survival=survival, times=times, horizon=8)
    close(outside.value, sj.li_wang(fit, horizon=8).value)
    assert not outside.cautions()
    backwards = survival.mean(0) ** (1 / np.exp(np.asarray(fit.linear_predictor())))[:, None]
    with pytest.warns(sj.SurvjaxNote, match="lower risk"):
        wrong = sj.li_wang(cohort, survival=backwards, times=times, horizon=8)
    assert "shorter" in wrong.cautions()[0]
    alike = np.tile(survival[0], (cohort.n, 1))
    assert sj.li_wang(cohort, survival=alike, times=times, horizon=8).value == 0


def test_weighting_by_failure_decomposes_the_variance_of_those_who_fail():
    fit = sj.cox(data(), ties="breslow")
    times = np.arange(1.0, 9)
    mass = np.diff(np.asarray(fit.incidence(times)), prepend=0)
    joint = mass / mass.sum()
    means = mass @ times / mass.sum(1)
    mean = joint.sum(0) @ times
    want = joint.sum(1) @ (means - mean) ** 2 / (joint.sum(0) @ (times - mean) ** 2)
    close(sj.time_r2(fit, horizon=8, weighting="failing").value, want)
    close(sj.time_r2(fit, horizon=8).failing, want)
    report = sj.explain(fit, measures="time_r2", horizon=8, weighting="failing", bootstrap=20)
    close(report.measures["time_r2"].value, want)
    assert "chance of failing" in str(report)
    with pytest.raises(sj.InputError, match="weighting"):
        sj.time_r2(fit, weighting="events")
    with pytest.raises(sj.InputError, match="These do: time_r2"):
        sj.explain(fit, measures="rank_r2", weighting="failing")


@pytest.mark.slow
def test_rare_codes_inflate_equal_weights_and_the_report_says_so():
    rng = np.random.default_rng(0)
    shares = np.append([0.4] * 3, np.geomspace(0.002, 0.2, 60))
    x = rng.random((12_000, 63)) < shares
    effects = np.append([0.003, 0.003, 0.012], rng.exponential(0.002, 60))
    death = rng.exponential(1 / (0.001 + x @ effects))
    seen = rng.uniform(4, 10, len(x))
    fit = sj.lin_ying(sj.from_arrays(np.minimum(death, seen), death < seen, x))
    with pytest.warns(sj.SurvjaxWarning, match="weighting='failing'"):
        report = sj.explain(fit, measures="time_r2", horizon=9)
    assert "prefer the second" in " ".join(report.cautions)
    assert report.measures["time_r2"].value > 0.01
    assert sj.time_r2(fit, horizon=9, weighting="failing").value < 0.003


def test_separation_names_a_penalty_that_serves():
    time, event, x = sample()
    x[:, 1] = ~event & (np.arange(len(x)) % 3 == 0)
    cohort = sj.from_arrays(time, event, x)
    with pytest.warns(sj.SurvjaxWarning, match="Separation"):
        fit = sj.cox(cohort)
    with pytest.raises(sj.FitError, match=r"`penalty=0.1`"):
        sj.time_r2(fit)
    assert 0 < sj.time_r2(sj.cox(cohort, penalty=0.1)).value < 1


@pytest.mark.slow
@pytest.mark.parametrize("model", ["weibull", "gaussian", "spline"])
def test_imputing_undoes_the_end_of_the_study_for_parametric_fits(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    time = rng.exponential(np.exp(-x)) if model != "gaussian" else x + rng.normal(size=len(x))
    end = np.quantile(time, 0.3)

    def fitted(cohort):
        return sj.royston_parmar(cohort) if model == "spline" else sj.aft(cohort, dist=model)

    whole = sj.oquigley_xu_stare(fitted(sj.from_arrays(time, np.ones(len(x)), x))).value
    fit = fitted(sj.from_arrays(np.minimum(time, end), time < end, x))
    assert sj.oquigley_xu_stare(fit).value > whole + 0.06
    close(sj.oquigley_xu_stare(fit, imputations=3).value, whole, 0, 0.03)
