"""Competing risks and multi-state models."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from common import OUTCOMES, PREDICTION, close

import survjax as sj
from survjax import scenarios as sc
from survjax.cli import main

TIME, CAUSE = OUTCOMES.time.to_numpy(float), OUTCOMES.cause.to_numpy()
X = OUTCOMES[["a", "b"]].to_numpy(float)


def causes(terms="a + b", time="time", table=OUTCOMES, **options):
    return sj.from_formula(f"Surv({time}, cause) ~ {terms}", table, **({"censored": 0} | options))


@pytest.mark.parametrize("case", PREDICTION["competing"], ids=lambda case: case["column"])
def test_against_cmprsk_and_riskregression(case):
    rows, times = causes(time=case["column"]), case["times"]
    specific = sj.cause_specific(causes("a + b + strata(s)", case["column"]), formulas={2: "a"})
    for cause, want in enumerate(case["causes"], 1):
        close(sj.aalen_johansen(rows, times, cause=cause), want["marginal"])
        fit = sj.fine_gray(rows, cause=cause)
        for name in "coef", "se", "loglik":
            close(getattr(fit, name), want[name], 1e-6)
        close(fit.incidence(times, OUTCOMES[:3], cause=cause), want["fine_gray"], 1e-6)
        # Once a step passes 1, R's event-free chance turns negative, and ours stays at zero.
        free = np.asarray(specific.survival(times, OUTCOMES[:6])) > 1e-12
        found = specific.incidence(times, OUTCOMES[:6], cause=cause)
        close(found[free], np.array(want["specific"])[free], 1e-6)
        assert free.sum() >= 15
        given = {"cause": cause, "horizon": want["horizon"]}
        for name in "auc", "brier":
            found = getattr(sj, name)(rows, probability=want["risk"], **given)
            close([found.value, found.se], [want[name], want[f"{name}_se"]], 1e-6)
        close(sj.ipa(rows, probability=want["risk"], **given).value, want["ipa"], 1e-6)
        own = sj.brier(
            rows, probability=specific.incidence(want["horizon"], cause=cause)[:, 0], **given
        )
        close(sj.brier(specific, **given).value, own.value)


def test_the_incidences_and_the_event_free_chance_sum_to_one():
    rows, times = causes(), [0.5, 3.0, 200.0]
    fit = sj.cause_specific(rows)
    parts = [fit.incidence(times, cause=cause) for cause in (1, 2)]
    close(sum(parts) + fit.survival(times), np.ones((120, 3)))
    assert np.min(parts) >= 0
    marginal = [sj.aalen_johansen(rows, times, cause=cause) for cause in (1, 2)]
    close(sum(marginal) + sj.kaplan_meier(rows, times), np.ones(3))
    close(fit.fits[2].coef, sj.cox(sj.from_arrays(TIME, CAUSE == 2, X)).coef)


def test_one_cause_gives_the_ordinary_results():
    rows, plain = sj.from_arrays(TIME, CAUSE > 0, X, censored=0), sj.from_arrays(TIME, CAUSE > 0, X)
    breslow, fit = sj.cox(plain, ties="breslow", robust=True), sj.fine_gray(rows)
    close([fit.coef, fit.se], [breslow.coef, breslow.se])
    close(sj.brier(fit, horizon=4).value, sj.brier(breslow, horizon=4).value)
    close(sj.aalen_johansen(rows, [4]), 1 - sj.kaplan_meier(plain, [4]))
    for measure in sj.rank_r2, sj.concordance, sj.kent_oquigley:
        close(measure(sj.cause_specific(rows)).se, measure(sj.cox(plain)).se)


def uncensored_before(time, censored):
    """G(t-) for each row, with deaths leaving first."""
    steps = {
        t: 1 - np.sum(censored & (time == t)) / np.sum((time > t) | (censored & (time == t)))
        for t in set(time[censored])
    }
    return np.array([np.prod([s for u, s in steps.items() if u < t]) for t in time])


@pytest.mark.slow
def test_ranks_against_plain_pair_counts():
    fit, g, sums = sj.cause_specific(causes()), uncensored_before(TIME, CAUSE == 0), []
    for cause in 1, 2:
        own, eta = cause == CAUSE, np.asarray(fit.fits[cause].linear_predictor())
        later = own[:, None] & ((TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & ~own))
        weight = later / g[:, None] ** 2
        sums.append([np.sum(weight * np.sign(eta[:, None] - eta)), weight.sum()])
        close(sj.rank_r2(fit, cause=cause).value, np.divide(*sums[-1]))
        earlier = own[:, None] & (TIME[:, None] > TIME) & (3 - cause == CAUSE)
        weight = (weight + earlier / np.outer(g, g)) * (TIME <= 6)[:, None]
        risk = np.asarray(fit.incidence(6, cause=cause))
        want = np.sum(weight * (1 + np.sign(risk - risk.T)) / 2) / weight.sum()
        close(sj.concordance(fit, cause=cause, horizon=6, method="uno").value, want)
    close(sj.rank_r2(fit).value, np.divide(*np.sum(sums, 0)))

    stacked = pd.concat(OUTCOMES.assign(to=k, event=k == CAUSE, id=range(120)) for k in (1, 2))
    rows = sj.from_formula(
        "Surv(time, event) ~ (a + b):strata(to) + strata(to)", stacked, cluster="id"
    )
    found = sj.transition_r2(sj.cox(rows))
    close([found.overall.value, found.overall.se], [sj.rank_r2(fit).value, sj.rank_r2(fit).se])
    close(found.transitions[2].value, np.divide(*sums[1]))


def test_calibration_and_net_benefit_use_the_incidence():
    rows = causes()
    fit = sj.fine_gray(rows, cause=1)
    risk, found = np.asarray(fit.incidence(5))[:, 0], sj.calibration(fit, horizon=5, method="cox")
    close(found.ratio, sj.aalen_johansen(rows, 5, cause=1)[0] / risk.mean())
    cut = sj.from_arrays(
        np.minimum(TIME, 5.5),
        CAUSE * (TIME <= 5),
        np.log(-np.log1p(-risk)),
        censored=0,
        causes=(1, 2),
    )
    close(found.slope, sj.fine_gray(cut, cause=1).coef[0], 1e-6)
    treated = sj.aalen_johansen(rows.with_weights(risk > 0.3), 5, cause=1)
    close(sj.net_benefit(fit, 0.3, horizon=5).model, np.mean(risk > 0.3) * (treated - 0.3) / 0.7)


def test_words_as_causes_and_what_is_refused():
    table = OUTCOMES.assign(cause=np.array(["alive", "relapse", "death"])[CAUSE])
    rows = causes(table=table, censored="alive")
    fit = sj.cause_specific(rows)
    assert rows.causes == ("death", "relapse")
    close(
        sj.auc(fit, data=table, cause="death").value,
        sj.auc(sj.cause_specific(causes()), cause=2).value,
    )
    for call, message in (
        (lambda: sj.from_formula("Surv(time, cause) ~ a", OUTCOMES), "censored="),
        (lambda: sj.from_formula("Surv(time, cause) ~ a", table), "censored="),
        (lambda: causes(table=table, censored="Alive"), "No row has the status"),
        (lambda: sj.cox(rows), "cause_specific"),
        (lambda: sj.aft(rows), "cause_specific"),
        (lambda: sj.auc(fit), "Say which cause"),
        (lambda: sj.auc(fit, cause="dead"), "Did you mean 'death'"),
        (lambda: sj.time_r2(fit, cause="death"), "These apply: .*auc"),
        (lambda: sj.brier(fit.fits["death"]), "whole `cause_specific` fit"),
        (lambda: sj.kaplan_meier(rows.for_cause("death"), 3), "aalen_johansen"),
        (lambda: sj.rank_r2(sj.fine_gray(rows, cause="death")), "These apply"),
        (lambda: sj.fine_gray(rows, cause="death").survival(3), "incidence"),
    ):
        with pytest.raises(sj.InputError, match=message):
            call()


def results(time, cause, x, weights):
    rows = sj.from_arrays(time, cause, x, weights=weights, censored=0, causes=(1, 2))
    specific, direct = sj.cause_specific(rows, ties="breslow"), sj.fine_gray(rows, cause=2)
    scores = [sj.brier(fit, cause=2, horizon=4).value for fit in (specific, direct)]
    return jax.numpy.hstack([specific.fits[1].coef, direct.coef, direct.se, *scores])


def test_the_contract_of_order_and_weights():
    counts, order = OUTCOMES.drawn.to_numpy(), np.random.default_rng(0).permutation(120)
    rows = np.repeat(np.arange(120), counts)
    wild = np.where(counts[:, None] > 0, X, 1e5)
    weighted = results(TIME[order], CAUSE[order], wild[order], counts[order])
    close(weighted, results(TIME[rows], CAUSE[rows], X[rows], None))


@pytest.mark.slow
def test_the_contract_of_jit_vmap_and_grad():
    weights, direction = OUTCOMES.share.to_numpy(), np.sin(np.arange(120))

    def along(h, cause):
        return results(TIME, cause, X + h * X**2, weights + h * direction).sum()

    batch = np.array([0, 1e-6, -1e-6, 0]), np.stack([CAUSE] * 3 + [3 * CAUSE])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(*batch)
    close(values[0], results(TIME, CAUSE, X, weights).sum())
    close(slopes[0], (values[1] - values[2]) / 2e-6, 1e-5)
    assert np.isnan(values[3])


@pytest.mark.slow
def test_simulated_causes_and_the_bootstrap():
    laws = sc.CompetingRisks(sc.Cox([0.7], 1.0), sc.Cox([0.0], 0.5))
    rows = sc.Scenario(20_000, sc.Bernoulli(), laws, sc.ExponentialCensoring(0.3))(0)
    rates = np.array([1, np.exp(0.7)])
    want = np.mean(rates / (rates + 0.5) * (1 - np.exp(-(rates + 0.5))))
    close(sj.aalen_johansen(rows, 1.0, cause=1), [want], 0.02)
    small = causes()
    fits = sj.fine_gray(small, cause=1), sj.cause_specific(small)
    drawn = sj.bootstrap(
        lambda d: (d.weights, fits[0].refit(d).coef, fits[1].refit(d).fits[2].coef),
        small,
        replicates=3,
    ).replicates
    again = small.with_weights(drawn[0][2])
    close(drawn[1][2], sj.fine_gray(again, cause=1).coef, 1e-4)
    close(drawn[2][2], sj.cause_specific(again).fits[2].coef, 1e-4)


@pytest.mark.slow
def test_the_commands_report_by_cause(tmp_path, capsys):
    OUTCOMES.to_csv(table := tmp_path / "t.csv")
    common = [str(table), "Surv(time, cause) ~ a + b", "--censored", "0", "--json"]
    assert main(["explain", *common, "--html", str(page := tmp_path / "r.html")]) == 0
    found, fit = json.loads(capsys.readouterr().out), sj.cause_specific(causes())
    close(found["causes"]["2"]["measures"]["auc"]["value"], sj.auc(fit, cause=2).value)
    close(found["overall"]["measures"]["rank_r2"]["value"], sj.rank_r2(fit).value)
    assert "Observed incidence" in page.read_text()
    assert (
        main(["validate", *common, "--on", str(table), "--bootstrap", "0", "--horizon", "4"]) == 0
    )
    found = json.loads(capsys.readouterr().out)["causes"]["1"]["measures"]
    close(found["brier"]["value"], sj.brier(fit, cause=1, horizon=4).value)
