import jax
import numpy as np
import pytest
from common import TABLE, R, close, sample
from scipy import stats

import survjax as sj
from survjax.data.distributions import DISTRIBUTIONS

FORMULA = "Surv(time, status) ~ a + b + g"


@pytest.mark.parametrize("case", R["aft"], ids=lambda case: case["dist"])
def test_against_r(case):
    fit = sj.aft(sj.from_formula(FORMULA, TABLE, weights="count"), dist=case["dist"])
    close(fit.coef, case["coef"])
    close([*fit.se, fit.log_scale_se][: len(case["se"])], case["se"], 1e-6)
    close([fit.scale, fit.loglik, fit.aic], [case["scale"], case["loglik"], case["aic"]])
    close(fit.quantile([0.1, 0.5, 0.9], R["new"]), case["quantiles"])
    close(fit.survival(case["quantiles"][1], R["new"])[1], [0.9, 0.5, 0.1])


def test_cluster_errors_against_r():
    fit = sj.aft(sj.from_formula(FORMULA, TABLE, cluster="family"), dist="weibull")
    close([*fit.se, fit.log_scale_se], R["aft_clustered"], 1e-6)


def test_compare_laws():
    laws = sj.compare_laws(sj.from_formula(FORMULA, TABLE, weights="count"))
    for case in R["aft"]:
        close([laws[case["dist"]].loglik, laws[case["dist"]].aic], [case["loglik"], case["aic"]])
    assert "AIC" in repr(laws)


def test_uncensored_gaussian_is_least_squares_with_negative_outcomes():
    x = np.column_stack([sample()[2], sample(1)[2]])
    y = x @ [1, -2, 0, 0.5] + np.random.default_rng(2).normal(size=120)
    fit = sj.aft(sj.from_arrays(y, np.ones(120), x), dist="gaussian")
    design = np.column_stack([np.ones(120), x])
    coef, (squares,), *_ = np.linalg.lstsq(design, y)
    close(fit.coef, coef)

    def r2(columns):
        fitted = design[:, columns] @ np.linalg.lstsq(design[:, columns], y)[0]
        return 1 / (1 + np.mean((y - fitted) ** 2) / fitted.var(ddof=1))

    close(fit.scale**2, squares / 120)
    close(sj.latent_r2(fit).adjusted, 1 - (1 - r2(slice(None))) * 119 / 115)
    close(sj.latent_r2(fit, given=["x0"]).value, 1 - (1 - r2(slice(None))) / (1 - r2([0, 1])))


@pytest.mark.parametrize("dist", ["weibull", "exponential", "lognormal", "loglogistic"])
def test_heavy_censoring_and_far_tails_converge(dist):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.standard_t(3, (120, 4))
        y = x @ [2, -1, 0, 0.5] + 2 * rng.standard_t(3, 120)
        limit = np.quantile(y, 0.25 if seed % 2 else 1)
        rows = sj.from_arrays(np.exp(np.minimum(y, limit)), y <= limit, x)
        fit = sj.aft(rows, dist=dist)
        assert fit.ok and np.isfinite(fit.se).all()


def test_penalised_fit_minimises_its_objective():
    rows, penalty = sj.from_arrays(*sample()), np.array([30.0, 4.0])
    fit = sj.aft(rows, dist="weibull", penalty=penalty)

    def objective(theta):
        risk = -theta[0] - rows.x @ theta[1:3]
        return (
            120 * sj.aft_loss(risk, rows, log_scale=theta[3], dist="weibull")
            + penalty @ theta[1:3] ** 2 / 2
        )

    close(jax.jit(jax.grad(objective))(np.append(fit.coef, np.log(fit.scale))), 0, atol=1e-8)


def test_the_normal_tail_and_its_derivatives():
    z = np.array([-30.0, -3, 0, 2, 20, 34.9, 35.1, 300])
    own = jax.vmap(lambda z: DISTRIBUTIONS["gaussian"].log_likelihood(z, False))
    close(own(z), stats.norm.logsf(z), 1e-12)
    hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    slope, curvature = jax.jvp(jax.grad(lambda z: own(z).sum()), (z,), (np.ones(8),))
    close(slope, -hazard, 1e-10)
    close(curvature, -hazard * (hazard - z), 1e-5)
