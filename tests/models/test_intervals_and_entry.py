"""Delayed entry, and the AFT model under left and interval censoring and with strata."""

import jax
import numpy as np
import pytest
from common import OUTCOMES, PREDICTION, close
from scipy import optimize, stats

import survjax as sj
from survjax.data.distributions import DISTRIBUTIONS
from survjax.measures.registry import applicable

ERRORS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}
ERRORS |= {"exponential": stats.gumbel_l, "gaussian": stats.norm, "logistic": stats.logistic}
INTERVALS = 'Surv(lower, upper, type = "interval2") ~ a + b'


def quick_for(dist, values):
    return pytest.param(values, marks=() if dist == "weibull" else pytest.mark.slow, id=dist)


@pytest.mark.parametrize("case", [quick_for(case["dist"], case) for case in PREDICTION["aft"]])
def test_against_survreg(case):
    fit = sj.aft(sj.from_formula(case["formula"], OUTCOMES), dist=case["dist"])
    for name in "coef", "scale", "loglik":
        close(getattr(fit, name), case[name], 1e-6)
    close(np.append(fit.se, fit.log_scale_se)[: len(case["se"])], case["se"], 1e-5)


@pytest.mark.parametrize("dist", [quick_for(dist, dist) for dist in ERRORS])
def test_delayed_entry_against_a_plain_likelihood(dist):
    law, table = ERRORS[dist], OUTCOMES
    if not DISTRIBUTIONS[
        dist
    ].logged:  # such a law has no best fit to positive times that are cut off
        table = table.assign(exact=np.log(table.exact), late=np.log(table.late))
    change = np.log if DISTRIBUTIONS[dist].logged else np.asarray

    def loss(b):
        location, scale = (
            b[0] + b[1] * table.a + b[2] * table.b,
            np.exp(b[3] * (dist != "exponential")),
        )
        z, entry = ((change(t) - location) / scale for t in (table.exact, table.late))
        ending = np.where(table.status, law.logpdf(z) - np.log(scale), law.logsf(z))
        return -np.sum(ending - law.logsf(entry))

    fit = sj.aft(sj.from_formula("Surv(late, exact, status) ~ a + b", table), dist=dist)
    best = optimize.minimize(loss, np.zeros(4), jac="3-point", options={"gtol": 1e-7}).x
    close([*fit.coef, np.log(fit.scale)], best, 1e-4, 1e-6)


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic"])
def test_intervals_in_the_far_tails(dist):
    low, law = np.array([-600.0, -45, -1, 8, 38]), ERRORS[dist]

    def chance(low):
        return DISTRIBUTIONS[dist].log_between(low, low + 1, np.zeros(5, bool))

    values, slopes = jax.jit(lambda z: jax.jvp(chance, (z,), (np.ones(5),)))(low)
    near = np.where(low > 0, law.logsf(low), law.logcdf(low + 1))
    far = np.where(low > 0, law.logsf(low + 1), law.logcdf(low))
    close(values, near + np.log(-np.expm1(far - near)))
    assert np.isfinite(slopes).all()


def test_what_needs_exact_times_refuses_by_name():
    rows = sj.from_formula(INTERVALS, OUTCOMES)
    fit = sj.aft(rows, dist="weibull")
    variance = np.var(fit.linear_predictor(), ddof=1)
    close(sj.latent_r2(fit).value, variance / (variance + (fit.scale * np.pi) ** 2 / 6))
    assert applicable(fit) == ["latent_r2"]
    for name, call in {
        "cox": lambda: sj.cox(rows),
        "aalen": lambda: sj.aalen(rows),
        "rank_r2": lambda: sj.rank_r2(fit),
        "concordance": lambda: sj.concordance(rows, risk=OUTCOMES.a),
        "validate": lambda: sj.validate(fit),
        "kaplan_meier": lambda: sj.kaplan_meier(rows, 1),
    }.items():
        with pytest.raises(sj.InputError, match=f"`{name}` needs exact event times"):
            call()
    with pytest.raises(sj.InputError, match="ends before it starts"):
        sj.from_formula("Surv(upper, lower, type='interval2') ~ a", OUTCOMES)


@pytest.mark.slow
def test_the_bootstrap_of_a_stratified_interval_fit():
    rows = sj.from_formula(f"{INTERVALS} + strata(s)", OUTCOMES)
    fit = sj.aft(rows, dist="weibull")
    report = sj.explain(fit, bootstrap=20)
    weights = sj.bootstrap(lambda d: d.weights, rows, replicates=2).replicates[1]
    again = sj.latent_r2(sj.aft(rows.with_weights(weights), dist="weibull"))
    close(report.bootstrap.replicates["latent_r2"][1], again.value, 1e-4)
    new = OUTCOMES[:1].assign(s="w")
    close(fit.survival(fit.quantile(0.3, new)[0], new), [[0.7]])


def test_measures_under_delayed_entry():
    fit = sj.cox(sj.from_formula("Surv(late, exact, status) ~ a + b", OUTCOMES))
    for name, measure in {
        "R.D": sj.royston_sauerbrei,
        "R.N": sj.nagelkerke,
        "R.KO": sj.latent_r2,
    }.items():
        close(measure(fit).value, PREDICTION["late"][name], 1e-6)
    assert {"kent_oquigley", "heller", "cox_snell", "time_r2"} < set(applicable(fit))
    with pytest.raises(sj.InputError, match="delayed entry"):
        sj.ipa(fit)
