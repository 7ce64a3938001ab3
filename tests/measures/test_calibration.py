"""Calibration at a horizon, against R and against risks that are known to be true."""

import numpy as np
import pytest
from common import close, data
from scipy import stats

import survjax as sj

N = 20_000
FORMULA = "Surv(years, event) ~ size_class + rcs(pmin(nodes, 19), c(0, 1, 9)) + I(grade == 3)"


@pytest.mark.parametrize(
    ("horizon", "cox", "binomial", "errors"),
    [
        (
            2,
            1.2710701,
            [1.2623556, 0.0182806, 0.0261781, 0.0215384, 0.0581866],
            [0.15805600, 0.07718504],
        ),
        (
            4.99,
            1.0562040,
            [0.9607174, 0.0587112, 0.0197860, 0.0111138, 0.0418288],
            [0.16147663, 0.08136570],
        ),
    ],
)
def test_the_rotterdam_model_in_germany(horizon, cox, binomial, errors):
    """The values are those of R's `coxph`, and of `glm` with a sandwich."""
    fit = sj.cox(sj.from_formula(FORMULA, sj.datasets.load("rotterdam")))
    given = {"data": sj.datasets.load("gbsg"), "horizon": horizon}
    usual, found = sj.calibration(fit, **given), sj.calibration(fit, **given, method="binomial")
    assert usual.method == "cox" and "(binomial)" in repr(found)
    close([usual.slope, usual.intercept], [cox, binomial[1]], 0, 2e-7)
    close([found.slope, found.intercept, found.ici, found.e50, found.e90], binomial, 0, 2e-6)
    close([found.slope_se, found.intercept_se], errors, 1e-5)


def lognormal(x, rng, horizon):
    return np.exp(rng.normal(size=N) - x), 1, stats.norm.cdf(np.log(horizon) + x)


def fading(x, rng, horizon):
    """The hazard is exp(x) until time 0.5, and 1 from then on."""
    draw, early = rng.exponential(size=N), 0.5 * np.exp(x)
    hazard = np.exp(x) * min(horizon, 0.5) + max(horizon - 0.5, 0)
    return np.where(draw < early, draw / np.exp(x), 0.5 + draw - early), 1, -np.expm1(-hazard)


def competing(x, rng, horizon):
    own, other = 0.5 * np.exp(x), 0.5 * np.exp(0.5 * x)
    cause = np.where(rng.random(N) < own / (own + other), 1, 2)
    risk = own / (own + other) * -np.expm1(-(own + other) * horizon)
    return rng.exponential(1 / (own + other)), cause, risk


@pytest.mark.parametrize("horizon", [0.3, 2.5])
@pytest.mark.parametrize("law", [lognormal, fading, competing])
def test_true_risks_are_calibrated(law, horizon):
    rng = np.random.default_rng(0)
    (time, cause, risk), limit = law(rng.normal(size=N), rng, horizon), rng.exponential(6, N)
    causes = (1, 2) if law is competing else (1,)
    rows = sj.from_arrays(
        np.minimum(time, limit), cause * (time < limit), censored=0, causes=causes
    )
    found = sj.calibration(rows, probability=risk, horizon=horizon, cause=1)
    assert found.method == "binomial" and found.ici < 0.01 and found.slope_se < 0.1
    assert abs(found.slope - 1) < 3 * found.slope_se
    assert abs(found.intercept) < 3 * found.intercept_se


def test_only_a_plain_cox_fit_defaults_to_cox_regression():
    for fit in sj.aft(data()), sj.cox(data(strata=np.arange(120) % 3)):
        assert sj.calibration(fit, horizon=6).method == "binomial"
    with pytest.raises(sj.InputError, match="Did you mean 'binomial'"):
        sj.calibration(fit, method="binomal")
