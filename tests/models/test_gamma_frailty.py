"""The shared gamma frailty against R, its marginal likelihood written out, and a known truth."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, close
from scipy import special, stats

import survjax as sj
from survjax.cli.process import main

R = json.loads((FIXTURES / "splines-and-frailty.json").read_text())
RATS, KIDNEY = sj.datasets.load("tumours"), pd.DataFrame(R["kidney"])
RECURRENT, PAIRS = "Surv(start, stop, status) ~ trt + frailty(id)", "Surv(time, status) ~ age + sex"
slow = pytest.mark.slow


def kidney(table=KIDNEY, formula=PAIRS, **options):
    return sj.gamma_frailty(
        sj.from_formula(formula, table, cluster="id"), **{"ties": "breslow"} | options
    )


@pytest.mark.parametrize(
    ("case", "formula", "table", "ties"),
    [
        ("kidney", f"{PAIRS} + frailty(id)", KIDNEY, "breslow"),
        pytest.param("breslow", RECURRENT, RATS, "breslow", marks=slow),
        pytest.param("efron", RECURRENT, RATS, "efron", marks=slow),
        pytest.param("strata", f"{RECURRENT} + strata(start > 60)", RATS, "efron", marks=slow),
    ],
)
def test_against_r(case, formula, table, ties):
    fit, want = sj.cox(sj.from_formula(formula, table), ties=ties), R["frailty"][case]
    assert isinstance(fit, sj.GammaFrailtyFit)
    close(fit.loglik, want["loglik"], 1e-9)
    close([*fit.coef, fit.variance], [*np.ravel(want["coef"]), want["variance"]], 1e-4)
    close(np.diag(fit.naive_cov) ** 0.5, np.ravel(want["se"]), 1e-4)
    close(fit.frailties, want["frailties"], 1e-4)


def profile(theta, beta):
    """The marginal log likelihood of `KIDNEY` by its definition, with the baseline found by EM."""
    time, event, code = KIDNEY.time.to_numpy(), KIDNEY.status.to_numpy(), KIDNEY.id.to_numpy() - 1
    risk = np.exp(KIDNEY[["age", "sex"]].to_numpy() @ beta)
    times, ties = np.unique(time[event == 1], return_counts=True)
    at_risk, events, z = time[:, None] >= times, np.bincount(code, event), np.ones(38)
    for _ in range(500):
        steps = ties / ((z[code] * risk) @ at_risk)
        summed = np.bincount(code, risk * (at_risk @ steps))
        z = (1 + theta * events) / (1 + theta * summed)
    each = special.gammaln(1 / theta + events) - special.gammaln(1 / theta) + events * np.log(theta)
    each -= (1 / theta + events) * np.log1p(theta * summed)
    loglik = each.sum() + event @ np.log(risk) + ties @ (np.log(steps / ties) + 1)
    return loglik, steps @ (times <= 100)


def test_the_likelihood_its_errors_and_the_curves_by_their_definitions():
    fit = kidney()
    point = np.array([fit.variance, *fit.coef])
    loglik, baseline = profile(point[0], point[1:])
    close(fit.loglik, loglik, 1e-10)
    steps = np.diag([1e-3, 1e-4, 1e-3])

    def bend(a, b):
        corners = [(point + i * a + j * b, i * j) for i in (1, -1) for j in (1, -1)]
        return sum(s * profile(p[0], p[1:])[0] for p, s in corners) / (4 * a.sum() * b.sum())

    close(fit.cov, np.linalg.inv([[-bend(a, b) for a in steps] for b in steps])[1:, 1:], 1e-3)
    hazard = baseline * np.exp(KIDNEY[["age", "sex"]].to_numpy() @ fit.coef)
    close(fit.survival(100, KIDNEY)[:, 0], (1 + point[0] * hazard) ** (-1 / point[0]))
    known = fit.cumulative_hazard(100, KIDNEY, cluster=KIDNEY.id.sort_values(ascending=False))
    close(known[:, 0], hazard * fit.frailties[KIDNEY.id.to_numpy() - 1])
    close(fit.kendall_tau, point[0] / (point[0] + 2))
    with pytest.raises(sj.InputError, match="no cluster '99'"):
        fit.survival(100, KIDNEY, cluster=99)


@slow
def test_the_profile_interval_and_the_boundary_test():
    from scipy.optimize import minimize

    fit = kidney()
    for limit in fit.variance_interval():
        found = minimize(
            lambda b, t=float(limit): -profile(t, b / [50, 1])[0], fit.coef * np.array([50, 1])
        )
        close(2 * (fit.loglik + found.fun), stats.chi2.ppf(0.95, 1), 1e-5)
    ratio = 2 * (fit.loglik - sj.cox(fit.data, ties="breslow").loglik)
    close(fit.test_variance()["likelihood ratio"], [ratio, stats.chi2.sf(ratio, 1) / 2])
    assert fit.variance_interval(0.999)[0] == 0


@slow
def test_a_variance_at_zero_is_coxs_fit():
    formula = "Surv(time, status) ~ age + strata(sex)"
    with pytest.warns(sj.SurvjaxNote, match="estimated at zero"):
        fit = kidney(formula=formula)
    plain = sj.cox(fit.data, ties="breslow", robust=False)
    close([fit.variance, fit.loglik, *fit.coef, *fit.se], [0, plain.loglik, *plain.coef, *plain.se])
    close(fit.survival([30, 100]), plain.survival([30, 100]))
    lower, upper = fit.variance_interval()
    assert (
        lower == 0 < upper < 2 and fit.test_variance().p == 1 and "estimated at zero" in repr(fit)
    )


@slow
def test_a_cluster_drawn_twice_counts_as_two():
    fit = kidney()

    def statistic(data):
        refitted = fit.refit(data)
        return data.weights, jnp.append(refitted.coef, refitted.variance)

    counts, found = sj.bootstrap(statistic, fit.data, replicates=2).replicates
    parts = [KIDNEY[counts[0] > k].assign(id=lambda t, k=k: t.id + 100 * k) for k in range(9)]
    copied = kidney(pd.concat(parts))
    close(found[0], [*copied.coef, copied.variance], 1e-4)


@slow
@pytest.mark.long
def test_parameters_and_intervals_find_a_known_truth():
    def draw(key):
        keys, cluster = jax.random.split(key, 4), np.arange(600) // 4
        x, z = jax.random.normal(keys[0], (600,)), jax.random.gamma(keys[1], 2.0, (150,)) / 2
        time = jax.random.exponential(keys[2], (600,)) / (z[cluster] * jnp.exp(0.7 * x))
        limit = 4 * jax.random.exponential(keys[3], (600,))
        return sj.from_arrays(jnp.minimum(time, limit), time < limit, x, cluster=cluster)

    def statistic(data):
        fit = sj.gamma_frailty(data)
        parts = (fit.coef, *fit.interval()), (fit.variance, *fit.variance_interval())
        return [dict(zip(("value", "lower", "upper"), part, strict=True)) for part in parts]

    table = sj.simulate(statistic, draw, runs=400).summary([0.7, 0.5])
    assert (table.failed == 0).all() and (abs(table.bias) < 0.25 * table.sd).all()
    close(table.coverage, 0.95, 0, 0.035)


def test_what_has_no_meaning_is_refused():
    for rows, message in (
        (sj.from_formula(PAIRS, KIDNEY), "needs the clusters"),
        (sj.from_formula(PAIRS, KIDNEY, cluster=np.zeros(76)), "single cluster"),
    ):
        with pytest.raises(sj.InputError, match=message):
            sj.gamma_frailty(rows)
    for model in sj.aft, sj.lin_ying, sj.aalen, sj.royston_parmar, sj.cause_specific, sj.fine_gray:
        with pytest.raises(sj.InputError, match="has no frailty"):
            model(sj.from_formula(f"{PAIRS} + frailty(id)", KIDNEY))
    for measure in sj.kent_oquigley, sj.schemper_henderson, sj.royston_sauerbrei, sj.heller:
        with pytest.raises(sj.InputError, match="not defined for the gamma-frailty model"):
            measure(kidney())


@slow
def test_its_measures_judge_the_covariates_alone():
    fit = kidney()
    spread = np.var(fit.linear_predictor(), ddof=1)
    noise = np.pi**2 / 6 + special.polygamma(1, 1 / fit.variance)
    close(sj.latent_r2(fit).value, spread / (spread + noise))
    times = np.unique(KIDNEY.time)
    curves = {"survival": fit.survival(times), "times": times, "horizon": 400}
    for measure in sj.time_r2, sj.ipa, sj.concordance:
        close(measure(fit, horizon=400).value, measure(fit.data, **curves).value)
    assert "covariates alone" in sj.validate(fit, data=KIDNEY, bootstrap=0).methods_paragraph()


@slow
@pytest.mark.long
def test_it_goes_through_the_selections_and_the_command(capsys):
    fit = kidney()
    sparse = kidney(lasso=1e-9)
    close([*sparse.coef, sparse.variance], [*fit.coef, fit.variance], 1e-5)
    assert sj.select(fit, "stepwise").selected == ("sex",)
    assert main(["explain", "tumours", RECURRENT, "--ties", "breslow", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["model"] == "gamma-frailty"
    close(found["parameters"]["variance"], 0.24785, 0, 1e-5)
