"""Information gain, the likelihood measures and D for parametric models."""

import numpy as np
import pytest
from common import close, data
from scipy import integrate, optimize, stats

import survjax as sj

DISTRIBUTIONS = {"weibull": stats.gumbel_l, "loglogistic": stats.logistic, "lognormal": stats.norm}


@pytest.mark.parametrize(
    "dist",
    [pytest.param(d, marks=[pytest.mark.slow] * (d != "loglogistic")) for d in DISTRIBUTIONS],
)
def test_the_information_gain_by_its_definition(dist):
    fit, law = sj.aft(data(), dist=dist), DISTRIBUTIONS[dist]
    eta, grid = -np.asarray(fit.linear_predictor() / fit.scale), np.linspace(-35, 35, 1401)
    grid = grid[law.pdf(np.minimum(grid, 6) if dist == "weibull" else grid) > 1e-300]

    def gain(point):
        null = point[1] + law.logpdf(
            np.exp(point[1]) * (grid - eta[:, None] + eta.mean()) + point[0]
        )
        return 2 * integrate.trapezoid(law.pdf(grid) * (law.logpdf(grid) - null.mean(0)), grid)

    best = optimize.minimize(gain, [0, -0.2], method="Nelder-Mead", options={"xatol": 1e-7})
    close(sj.kent_oquigley(fit).gain, best.fun)


@pytest.mark.slow
@pytest.mark.parametrize("dist", DISTRIBUTIONS)
def test_d_and_the_latent_share_find_the_truth(dist):
    rng, law = np.random.default_rng(0), DISTRIBUTIONS[dist]
    x = rng.normal(size=20_000)
    time, limit = (
        np.exp(0.5 * (law.rvs(size=len(x), random_state=rng) - x)),
        rng.exponential(3, len(x)),
    )
    fit = sj.aft(sj.from_arrays(np.minimum(time, limit), time < limit, x), dist=dist)
    found = sj.royston_sauerbrei(fit)
    close([found.value, sj.latent_r2(fit).value], 1 / (1 + law.var()), 0, 0.015)
    assert abs(found.d - np.sqrt(8 / np.pi)) < 3.5 * found.d_se


def test_the_likelihood_measures_do_not_depend_on_the_unit_of_time():
    rows = data()
    ratio = 2 * (sj.aft(rows).loglik - sj.aft(rows.select([])).loglik)
    for unit in 1, 1e-3:
        fit = sj.aft(sj.from_arrays(unit * rows.time, rows.event, rows.x))
        close([sj.cox_snell(fit).value, sj.nagelkerke(fit).value], -np.expm1(-ratio / 120))
        close(sj.oquigley_xu_stare(fit).value, -np.expm1(-ratio / rows.event.sum()))
    with pytest.raises(sj.InputError, match="each stratum has its own"):
        sj.kent_oquigley(sj.aft(data(strata=np.arange(120) % 2)))
