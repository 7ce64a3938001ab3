"""Royston and Parmar's model against flexsurv, the AFT laws and a known truth."""

import json

import jax
import numpy as np
import pytest
from common import FIXTURES, TABLE, close

import survjax as sj
from survjax.cli.process import main

FLEXSURV = json.loads((FIXTURES / "splines-and-frailty.json").read_text())["splines"]
ROW = np.arange(len(TABLE))
ROWS = TABLE[["time", "status", "a", "b"]].assign(
    w=1 + ROW % 3, g=ROW % 2, start=TABLE.time * (ROW % 4) / 5, id=ROW
)
PLAIN = "Surv(time, status) ~ a + b"
slow = pytest.mark.slow


def fitted(formula=PLAIN, weights=None, cluster=None, **options):
    return sj.royston_parmar(
        sj.from_formula(formula, ROWS, weights=weights, cluster=cluster), **options
    )


CASES = {
    "hazard": {},
    "odds": {"scale": "odds"},
    "normal": {"scale": "normal"},
    "knots": {"knots": [8, 3]},
    "weights": {"weights": "w"},
    "entry": {"formula": "Surv(start, time, status) ~ a + b", "knots": 1},
    "strata": {"formula": f"{PLAIN} + strata(g)", "knots": 1},
    "varying": {"varying": "a", "knots": 1},
}


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[slow] * (c not in ("hazard", "weights", "varying"))) for c in CASES],
)
def test_against_flexsurv(case):
    """flexsurv stops at about 1e-5, and takes its errors from a numerical Hessian."""
    fit, want = fitted(**CASES[case]), FLEXSURV[case]
    gamma, k = np.atleast_2d(fit.gamma), len(fit.knots)
    more = np.diff(gamma, axis=0) if case == "strata" else fit.effects[: case == "varying", 1:]
    close(fit.knots, want["knots"])
    close([*gamma[0], *fit.coef, *np.ravel(more)], want["estimate"], 1e-4, 1e-4)
    close([*np.ravel(fit.gamma_se)[:k], *fit.se], want["se"][: k + 2], 5e-3)
    close([fit.loglik, fit.aic], [want["loglik"], want["aic"]], 1e-8)
    close(fit.survival([2, 7], ROWS[:2]), want["survival"], 1e-4)
    close(fit.hazard([2, 7], ROWS[:2]), want["hazard"], 1e-4)


@pytest.mark.parametrize(
    ("scale", "loglik", "coef"),
    [
        ("hazard", -372.237924, [0.03820, 1.08300]),
        pytest.param("odds", -368.249730, [0.07382, 1.56111], marks=slow),
        # flexsurv's search stops at -369.964581, and R's `nlminb` goes on from there to this.
        pytest.param("normal", -369.964551, [0.03857, 0.85285], marks=slow),
    ],
)
def test_pbc(scale, loglik, coef):
    data = sj.from_formula("Surv(time / 365.25, status) ~ age + log(bili)", sj.datasets.load("pbc"))
    fit = sj.royston_parmar(data, scale=scale)
    close([fit.loglik, *fit.knots[1:3]], [loglik, 0.8239438, 1.5517225], 0, 1e-6)
    close(fit.coef, coef, 0, 1e-5)


@slow
@pytest.mark.parametrize(
    ("scale", "dist"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")]
)
def test_without_knots_it_is_an_aft_model(scale, dist):
    spline = fitted(cluster="g", knots=0, scale=scale)
    timed = sj.aft(spline.data, dist=dist)
    close([spline.loglik, *spline.coef], [timed.loglik, *-timed.coef[1:] / timed.scale])
    close(spline.cov, timed.scaled_cov, 1e-6)
    close(spline.survival([0, 3, 50]), timed.survival([0, 3, 50]))
    for measure in sj.kent_oquigley, sj.royston_sauerbrei, sj.latent_r2, sj.cox_snell, sj.time_r2:
        ours, theirs = measure(spline), measure(timed)
        close([ours.value, ours.se or 0], [theirs.value, theirs.se or 0], 1e-6)


@slow
def test_an_offset_is_a_known_slope():
    whole = fitted()
    part = fitted(f"Surv(time, status) ~ a + offset({float(whole.coef[1])} * b)")
    close([part.loglik, *part.coef, *part.gamma], [whole.loglik, whole.coef[0], *whole.gamma], 1e-6)
    close(part.survival(5, ROWS), whole.survival(5, ROWS), 1e-6)


@slow
@pytest.mark.parametrize("varying", [(), "x0"])
def test_parameters_and_bands_find_a_known_truth(varying):
    """A Weibull law whose shape grows with x if the effect varies; the bands cover 95%."""
    growth, times = 0.3 * bool(varying), np.array([0.3, 1.0])

    def draw(key):
        x, error, limit = (jax.random.uniform(k, (500,)) for k in jax.random.split(key, 3))
        time = (-jax.numpy.log(error) / jax.numpy.exp(0.7 * x)) ** (1 / (1.2 + growth * x))
        return sj.from_arrays(jax.numpy.minimum(time, 3 * limit), time < 3 * limit, x)

    def statistic(data):
        fit = sj.royston_parmar(data, knots=1, varying=varying)
        bands = fit.survival_band(times, [1.0]), fit.hazard_band(times, [1.0]), fit.effect(0, times)
        return [
            {"value": b.estimate.ravel(), "lower": b.lower.ravel(), "upper": b.upper.ravel()}
            for b in bands
        ]

    hazard = np.exp(0.7) * times ** (1.2 + growth)
    truth = [np.exp(-hazard), hazard * (1.2 + growth) / times, 0.7 + growth * np.log(times)]
    table = sj.simulate(statistic, draw, runs=1000).summary(truth)
    assert (table.failed == 0).all() and (abs(table.bias) < 0.2 * table.sd).all()
    close(table.coverage, 0.95, 0, 0.025)


@slow
def test_varying_effects_rank_by_the_hazard():
    fit = fitted(**CASES["varying"])
    time, event = ROWS.time.to_numpy(), ROWS.status.to_numpy() == 1
    hazard = np.asarray(fit.hazard(time)).T  # at each row's time, everyone's
    later = (time[None] > time[:, None]) | ((time[None] == time[:, None]) & ~event[None])
    signs = np.sign(np.diag(hazard)[:, None] - hazard)[later & event[:, None]]
    close(sj.concordance(fit).value, (1 + signs.mean()) / 2)
    with pytest.raises(sj.InputError, match="not defined for the royston-parmar model"):
        sj.royston_sauerbrei(fit)
    assert sj.explain(fit, measures="all", bootstrap=20).bootstrap.failed == 0


def test_knots_that_cannot_be_fitted_get_a_sentence():
    for time, knots, message in (
        ([1, 2, 3, 3, 3], 2, "Too few events for the knots"),
        ([1, 2, 3, *[4] * 20, 5], 2, "knots are tied"),
        ([1, 2, 3, 4, 5], [9], "between the first and the last event"),
        ([0, 2, 3, 4, 5], 1, "Zero times in row 1"),
        ([1, 2, 3, 4, 5], 2.5, "a count, or a list"),
    ):
        with pytest.raises(sj.InputError, match=message):
            sj.royston_parmar(sj.from_arrays(time, np.ones(len(time))), knots=knots)


def test_a_curve_that_rises_gets_a_warning():
    time = np.concatenate([np.linspace(1, 1.2, 60), np.linspace(50, 60, 60)])
    data = sj.from_arrays(time, np.ones(120), TABLE[["a", "b"]].to_numpy())
    with pytest.warns(sj.SurvjaxWarning, match="not monotone"):
        fit = sj.royston_parmar(data)
    assert (np.diff(fit.survival(np.linspace(1, 60, 50))) > 0).any()


@slow
def test_the_table_of_aic():
    found = sj.compare_knots(fitted().data, knots=[1, 2], scales=["hazard"])
    close(found.to_pandas().aic[1], FLEXSURV["hazard"]["aic"])
    assert found.best.aic == min(found.to_pandas().aic) and "AIC by inner knots" in repr(found)


@slow
@pytest.mark.long
def test_it_goes_through_the_reports_the_selections_and_the_command(capsys):
    fit = fitted(f"{PLAIN} + w + strata(g)", knots=1)
    close(sj.royston_parmar(fit.data, knots=1, lasso=1e-9).coef, fit.coef, 1e-5)
    close(fit.loss(fit.data.rows), -fit.loglik)
    for method in "lasso", "stepwise":
        assert "a" in sj.select(fit, method).selected
    assert sj.validate(fit, bootstrap=20).failed == 0
    pair = sj.compare(
        sj.royston_parmar(fit.data.select("b"), knots=1), fit, measures="cox_snell", bootstrap=0
    )
    assert pair.records[1]["partial"] > 0
    command = ["explain", "veteran", "Surv(time, status) ~ karno", "--model", "royston-parmar"]
    assert main([*command, "--knots", "30,100", "--scale", "odds", "--json"]) == 0
    close(np.exp(json.loads(capsys.readouterr().out)["parameters"]["knots"]), [1, 30, 100, 999])
