"""Weights from a Cox model of the censoring: against R, plain sums and uncensored cohorts."""

import json

import jax
import numpy as np
import pytest
from common import FIXTURES, close

import survjax as sj
from survjax.cli.process import main

PBC = sj.datasets.load("pbc").eval("time = time + id / 1000")
FORMULA, LEAVING = "Surv(time, status) ~ age + log(bili)", "~ age + bili + albumin"
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The censoring weights are extreme")


def cohort(n, seed=0, causes=False):
    """The frail leave sooner, and so do those with a second trait that also raises their hazard."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    time = rng.exponential(np.exp(-x @ [1.0, 0.5]))
    cause = 1 + causes * (rng.random(n) < 0.3)
    limit = np.minimum(rng.exponential(2.5 * np.exp(-x @ [0.7, 0.4])), 1.5)
    return x, time, cause, limit


def observed(x, time, cause, limit, **options):
    options |= {"censored": 0, "causes": (1, 2)} if cause.max() > 1 else {}
    return sj.from_arrays(np.minimum(time, limit), cause * (time <= limit), x[:, 0], **options)


def uncensored_chances(x, time, limit):
    """G of each row (columns) just before each row's time (rows), from a plain Cox fit."""
    seen = np.minimum(time, limit)
    leaving = sj.cox(sj.from_arrays(seen, (limit < time) & (limit < 1.5), x))
    return np.asarray(leaving.survival(seen * (1 - 1e-7))).T


def test_against_riskregression():
    want = json.loads((FIXTURES / "censoring-model.json").read_text())
    fit = sj.cox(
        sj.from_formula(FORMULA, PBC.sample(frac=1, random_state=0), censoring_model=LEAVING)
    )
    area, score = sj.auc(fit, horizon=2500), sj.brier(fit, horizon=2500)
    close([area.value, score.value], [want["auc"][0], want["brier"][0]], 1e-6)
    close([area.value, score.value], [0.8517012, 0.1407464], 1e-6)
    close(sj.net_benefit(fit, [0.0], horizon=2500).treat_all, [0.3801380], 1e-6)
    close(sj.auc(fit, data=PBC, horizon=2500).value, area.value)
    flat = sj.ipa(fit.data, probability=np.full(312, 0.3801380), horizon=2500)
    close(flat.value, 0, 0, 1e-9)


@slow
def test_the_errors_allow_for_the_censoring_fit():
    data = sj.from_formula(FORMULA, PBC, censoring_model=LEAVING)
    given = {"probability": sj.cox(data).incidence(2500)[:, 0], "horizon": 2500}
    for measure in sj.auc, sj.brier:
        found = sj.influence(lambda d, m=measure: m(d, **given).value, data)
        close(measure(data, **given).se, found.se * np.sqrt(312 / 311), 1e-6)


@pytest.mark.parametrize("n", [120, pytest.param(3000, marks=slow)])
def test_rank_measures_against_plain_pairs(n):
    x, time, cause, limit = cohort(n)
    strata, seen, event = np.arange(n) % 2, np.minimum(time, limit), time <= limit
    chances = uncensored_chances(x, time, limit)
    pairs = event[:, None] & (seen[None] > seen[:, None]) & (strata[None] == strata[:, None])
    weight = np.divide(1, np.diag(chances)[:, None] * chances, np.zeros((n, n)), where=pairs)
    data = observed(x, time, cause, limit, censoring_model=x, strata=strata)
    want = np.average(np.sign(x[:, :1] - x[:, 0]), weights=weight)
    close(sj.rank_r2(data, risk=x[:, 0]).value, want, 1e-6)


@slow
def test_fine_gray_against_its_weighted_score():
    x, time, cause, limit = cohort(120, causes=True)
    fit = sj.fine_gray(observed(x, time, cause, limit, censoring_model=x), cause=1)
    seen, status, chances = (
        np.minimum(time, limit),
        cause * (time <= limit),
        uncensored_chances(x, time, limit),
    )
    last = 1 / np.diag(chances)
    weight = np.where(seen[None] >= seen[:, None], 1 / chances, (status == 2) * last)
    risk, failing = weight * np.exp(x[:, 0] * fit.coef[0]), (status == 1) * last
    close(failing @ (x[:, 0] - risk @ x[:, 0] / risk.sum(1)), 0, 0, 1e-5)
    hazard = (failing / risk.sum(1))[seen <= 0.6].sum()
    close(fit.incidence(0.6)[:, 0], -np.expm1(-hazard * np.exp(x[:, 0] * fit.coef[0])), 1e-6)


@slow
@pytest.mark.parametrize("causes", [False, True])
def test_each_figure_finds_its_uncensored_value(causes):
    """The mean error over twenty cohorts lies within 3.5 of its standard errors of zero."""

    def figures(x, *outcomes, **options):
        data, cause = observed(x, *outcomes, **options), {"cause": 1} if causes else {}
        times = np.linspace(0, 0.6, 13)
        curves = np.exp(-np.outer(np.exp(0.9 * x[:, 0]), times))
        given = {"probability": 1 - curves[:, -1], "horizon": 0.6} | cause
        calibrated = sj.calibration(data, **given)
        found = [measure(data, **given).value for measure in (sj.auc, sj.brier, sj.ipa)]
        found += [calibrated.ratio, calibrated.slope, calibrated.intercept, calibrated.ici]
        found += [sj.concordance(data, method="uno", **given).value]
        found += [sj.net_benefit(data, [0.4], **given).model[0]]
        if causes:
            return [*found, sj.fine_gray(data, cause=1).coef[0]]
        return [*found, sj.integrated_brier(data, survival=curves, times=times, horizon=0.6).scaled]

    errors = []
    for seed in range(20):
        x, time, cause, limit = cohort(1500, seed, causes)
        truth = figures(x, time, cause, 1.5)
        errors.append(
            np.subtract(
                [figures(x, time, cause, limit, censoring_model=c) for c in (x, None)], truth
            )
        )
    modelled, plain = np.mean(errors, 0) / (np.std(errors, 0, ddof=1) / np.sqrt(20))
    assert np.abs(modelled).max() < 3.5 < np.abs(plain[:3]).max()


@slow
def test_each_resample_refits_the_model():
    x, *outcomes = cohort(120)
    data = observed(x, *outcomes, censoring_model=x)

    def statistic(rows):
        return rows.weights, sj.auc(rows, risk=x[:, 0], horizon=0.5).value

    counts, values = sj.bootstrap(statistic, data, replicates=2).replicates
    close(values[0], statistic(data.with_weights(counts[0]))[1], 1e-5)
    assert np.isfinite(jax.jit(statistic)(data)[1])


def test_a_report_says_when_censoring_follows_the_risk():
    x, time, cause, limit = cohort(1500)
    said = sj.explain(sj.cox(observed(x, time, cause, limit)), measures="rank_r2").cautions
    assert "those at high risk leave sooner" in said[0] and "censoring_model" in said[0]
    fit = sj.cox(observed(x, time, cause, np.roll(limit, 1)))
    assert sj.explain(fit, measures="rank_r2").cautions == []
    assert "drop out, which moves Cox-Snell" in sj.explain(fit, measures="cox_snell").cautions[0]


def test_what_cannot_use_the_model_says_so():
    x, time, cause, limit = cohort(120)
    fit = sj.cox(observed(x, time, cause, limit, censoring_model=x))
    for use in (
        sj.schemper_henderson,
        sj.xu_oquigley,
        sj.concordance,
        lambda f: sj.kaplan_meier(f.data, 1),
    ):
        with pytest.raises(sj.SurvjaxNote, match="cannot use the censoring model"):
            use(fit)  # warnings are errors here
    for use in (
        lambda: sj.rank_r2(fit, extrapolate=True),
        lambda: sj.from_formula(FORMULA, PBC, censoring_model="~ strata(sex)"),
    ):
        with pytest.raises(sj.InputError, match=r"censoring.model"):
            use()
    with pytest.warns(sj.SurvjaxNote, match=r"Dropped 28 .* chol"):
        sj.from_formula(FORMULA, PBC, censoring_model="chol")


def test_extreme_weights_get_a_warning():
    fit = sj.cox(sj.from_formula(FORMULA, PBC, censoring_model=LEAVING))
    with pytest.warns(sj.SurvjaxWarning, match="weights are extreme"):
        sj.auc(fit, horizon=4400)


@slow
def test_the_command_validates_with_it(capsys):
    options = ["--censoring-model", LEAVING, "--horizon", "2500", "--bootstrap", "20"]
    assert main(["validate", "pbc", FORMULA, *options]) == 0
    out = capsys.readouterr().out
    assert f"Weighted by a Cox model of the censoring ({LEAVING})" in out and "binomial" in out
    assert "cannot use the censoring model: Concordance" in out and "0 failed" in out
