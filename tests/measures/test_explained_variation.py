"""Measures against slow, obvious versions of their definitions."""

import dataclasses

import jax
import numpy as np
import pytest
from common import MODELS, TABLE, close, data, sample
from scipy import integrate, optimize, special

import survjax as sj
from survjax.backend import census
from survjax.measures.information_gain import GAINS
from survjax.numerics.newton import Problem
from survjax.numerics.special import polygammas


def test_kent_oquigley_against_the_unprofiled_likelihood():
    """Maximises the paper's expected log likelihood over every μ, α and b, for chosen shares."""
    rows = sj.from_formula("Surv(time, status) ~ a + b + g + strata(s)", TABLE, weights="count")
    fit, shares = sj.cox(rows), np.array([0.6, 0.3, 0.1])
    eta, x, s, w = (
        np.asarray(v) for v in (fit.linear_predictor(), rows.x, rows.strata, rows.weights)
    )

    def loss(theta):
        alpha = np.exp(theta[3:6])[s]
        b = theta[s] + x[:, 2:] @ theta[6:] - alpha * eta
        own = np.log(alpha) - np.euler_gamma * alpha + b - np.exp(b) * special.gamma(alpha + 1)
        return 2 * (-np.euler_gamma - 1 - (w * (shares / np.bincount(s, w))[s]) @ own)

    want = optimize.minimize(loss, np.zeros(8), tol=1e-10).fun
    close(sj.kent_oquigley(fit, given=["g"], stratum_weights={"u": 6, "v": 3, "w": 1}).gain, want)


def test_kent_oquigley_with_hundreds_of_strata_and_strong_effects():
    rng = np.random.default_rng(0)
    x, stratum = rng.standard_t(4, (3000, 2)), np.arange(3000) % 300
    time = rng.exponential(np.exp(x @ [3.0, 1.0]))
    fit = sj.cox(sj.from_arrays(time, np.ones(3000), x, strata=stratum))
    eta = np.asarray(fit.linear_predictor()).reshape(10, 300)

    def gain(eta):
        centred = eta - eta.mean()
        return optimize.minimize_scalar(
            lambda a: (
                2
                * (
                    np.euler_gamma * (a - 1)
                    + special.gammaln(a)
                    + special.logsumexp(-a * centred)
                    - np.log(10)
                )
            ),
            bounds=(1e-3, 2),
            options={"xatol": 1e-9},
        ).fun

    close(sj.kent_oquigley(fit).gain, np.mean([gain(column) for column in eta.T]))


def test_small_strata_get_a_warning():
    fit = sj.cox(data(strata=np.array(["tiny"] * 3 + ["a"] * 60 + ["b"] * 57)))
    with pytest.warns(sj.SurvjaxWarning, match="fewer than 5 rows.*'tiny'"):
        sj.kent_oquigley(fit)


def test_likelihood_measures():
    fit = sj.cox(data())
    close(sj.cox_snell(fit).value, 1 - np.exp(-fit.tests()["likelihood ratio"][0] / 120))
    time, _, x = sample(ties=False)
    complete = sj.oquigley_xu_stare(sj.cox(sj.from_arrays(time, np.ones(120), x)), imputations=2)
    close(complete.value, sj.cox_snell(sj.cox(sj.from_arrays(time, np.ones(120), x))).value)


@pytest.mark.slow
def test_imputation_matches_a_plain_version():
    (time, _, x), rng = sample(ties=False), np.random.default_rng(0)
    early = time <= np.median(time)
    fit = sj.cox(sj.from_arrays(np.where(early, time, time[early].max()), early, x))
    rate = np.exp(np.asarray(fit.linear_predictor()))
    filled = [np.where(early, time, 99 + rng.exponential(1 / rate)) for _ in range(200)]
    draws = [sj.cox_snell(sj.cox(sj.from_arrays(t, np.ones(120), x))).value for t in filled]
    assert (
        abs(sj.oquigley_xu_stare(fit, imputations=200).value - np.mean(draws))
        < 4 * np.std(draws) / 10
    )


@pytest.mark.parametrize("model", MODELS)
def test_ipa(model):
    (time, event, _), fit = sample(), MODELS[model](data())

    def uncensored(t):
        return np.prod(
            [
                1 - np.sum(~event & (time == c)) / np.sum((time > c) | (~event & (time == c)))
                for c in np.unique(time[time <= t])
            ]
        )

    alive = time > 5
    weight = np.where(alive, 1 / uncensored(5), event / np.array([uncensored(t - 1) for t in time]))
    brier = np.mean(weight * (alive - np.asarray(fit.survival([5.0]))[:, 0]) ** 2)
    survival = float(sj.kaplan_meier(fit.data, [5.0])[0])
    close(sj.ipa(fit, horizon=5.0).value, 1 - brier / (survival * (1 - survival)))


@pytest.mark.parametrize("model", [*MODELS, "stratified"])
@pytest.mark.filterwarnings("ignore:.*weighting='failing'")
def test_time_r2_against_a_fine_grid(model):
    """The times are whole numbers, so the curves jump only between the grid's cells."""
    fit = (
        sj.lin_ying(data(strata=np.arange(120) % 3))
        if model == "stratified"
        else MODELS[model](data())
    )
    curves = dataclasses.replace(fit, ties="breslow") if model == "cox" else fit
    middles = (np.arange(6250) + 0.5) / 500
    survival = np.asarray(curves.survival(np.append(middles, 12.5)))
    kept = survival[:, -1] < 1
    conditional = (survival[kept, :-1] - survival[kept, -1:]) / (1 - survival[kept, -1:])
    first, second = conditional.sum(1) / 500, 2 * conditional @ middles / 500
    estimate = sj.time_r2(fit, horizon=12.5)
    close(estimate.value, first.var() / (second.mean() - first.mean() ** 2), 2e-5)
    assert estimate.left_out == (~kept).sum()
    close(estimate.adjusted, 1 - (1 - estimate.value) * 119 / 117)
    if model == "lin-ying":
        mass = -np.diff(sj.kaplan_meier(fit.data, np.arange(13.0)))
        marginal = np.cov(np.arange(1, 13), aweights=mass, ddof=0)
        close(
            sj.time_r2(fit, horizon=12.5, marginal="kaplan-meier").value,
            1 - np.mean(second - first**2) / marginal,
            1e-4,
        )


@pytest.mark.slow
def test_heller_and_schemper_henderson():
    time, event, x = sample()
    fit = sj.cox(data(), ties="breslow")
    eta = x @ np.asarray(fit.coef)
    gain = np.log(np.mean(np.exp(eta - eta.mean())))
    close(sj.heller(fit).value, gain / (np.euler_gamma + gain))

    def product_limit(t, failing):
        return np.prod(
            [1 - np.mean((failing & (time == s))[time >= s]) for s in set(time[time <= t])]
        )

    def modelled(t, i):
        return np.exp(
            -sum(np.exp(eta[i]) / np.exp(eta[time >= s]).sum() for s in time[event & (time <= t)])
        )

    def error(curve):
        total = 0
        for t in set(time[event]):
            weight = np.sum(event & (time == t)) / product_limit(t, ~event)
            for i in range(120):
                survival = curve(t, i)
                alive = 1 if time[i] > t else 0 if event[i] else survival / curve(time[i], i)
                total += weight * (alive * (1 - survival) + (1 - alive) * survival)
        return total

    marginal = {t: product_limit(t, event) for t in set(time)}
    close(sj.schemper_henderson(fit).value, 1 - error(modelled) / error(lambda t, _: marginal[t]))


def test_population_limits():
    for baseline, limit in (
        (lambda t: t, 1 / 3),
        (lambda t: t**2 / 2, 0.6466),
        (lambda t: t**0.5, 1 / 11),
    ):
        close(sj.population_time_r2(baseline, [1e7], [0, 1]), limit, atol=5e-5)

    def moment(rate, power):
        return integrate.quad(lambda t: t**power * rate * np.exp(-rate * t), 0, 1.3)[0] / -np.expm1(
            -1.3 * rate
        )

    first, second = (np.array([moment(1, k), moment(16, k)]) for k in (1, 2))
    close(
        sj.population_time_r2(lambda t: t, [15], [0, 1], horizon=1.3),
        first.var() / (second.mean() - first.mean() ** 2),
    )


def test_additive_covariate_r2():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, 1000)
    time = rng.exponential(1 / (1 + 15 * z))
    fit = sj.lin_ying(sj.from_arrays(time, np.ones(1000), z))
    risk, hazard = time[None] >= time[:, None], 1 + float(fit.coef[0]) * z
    model, null = z - (risk @ (z * hazard)) / (risk @ hazard), z - (risk @ z) / risk.sum(1)
    want = 1 - model @ model / (null @ null)
    close(sj.covariate_r2(fit, baseline=1.0).value, want)
    close(sj.covariate_r2(fit, baseline=lambda t: 1 + 0 * t).value, want)
    close(sj.covariate_r2(fit).value, want, atol=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_range_and_invariance(seed):
    time, event, x = sample(seed)
    mixed = x @ np.random.default_rng(seed).normal(size=(2, 2)) + [3, -7]
    for model, measure in (
        (sj.lin_ying, sj.time_r2),
        (MODELS["aft"], sj.latent_r2),
        (MODELS["aft"], sj.time_r2),
    ):
        fit = model(sj.from_arrays(time, event, x))
        value = measure(fit).value
        assert 0 < value < 1
        close(measure(model(sj.from_arrays(time / 365.25, event, mixed))).value, value)
        close(measure(dataclasses.replace(fit, beta=0 * fit.beta)).value, 0)


def test_a_model_that_is_not_covered_gets_the_list():
    with pytest.raises(sj.InputError, match=r"not defined for the lin-ying model.*time_r2"):
        sj.kent_oquigley(sj.lin_ying(data()))
    with pytest.raises(sj.InputError, match="Expected a fit"):
        sj.latent_r2(data())


@pytest.mark.parametrize("error", ["weibull", "normal"])
def test_the_information_gains_arrow_is_its_dense_hessian(error):
    rng = np.random.default_rng(0)
    rows = data(strata=np.arange(120) % 3, weights=np.arange(120) % 4).rows
    share = rows.weight / np.bincount(rows.stratum, rows.weight)[rows.stratum]
    omega, x = np.array([0.2, 0.3, 0.5]), np.array([0.3, -0.2, 0.05, 0.7, 1.4])
    problem = GAINS[error](rows, rng.normal(size=rows.size), rows.x, share, omega)

    @jax.jit
    def both(problem, x):
        frozen = np.zeros(5, bool)
        models = problem.local(x, frozen), Problem.local(problem, x, frozen)
        return [(m.value, m.gradient, m.inverse @ (1 + x)) for m in models]

    for arrow, dense in zip(*both(problem, x), strict=True):
        close(arrow, dense, 1e-11, 1e-13)


@pytest.mark.parametrize("error", GAINS)
def test_the_information_gains_work_is_linear_in_the_strata(error):
    strata = 2000
    rows = data(n=2 * strata, strata=np.arange(2 * strata) // 2).rows
    problem = GAINS[error](rows, rows.x[:, 0], rows.x[:, 1:], rows.weight / 2, np.ones(strata))
    x = np.ones(1 + problem.layout()[1] * strata)
    step = jax.make_jaxpr(lambda x: problem.local(x, x < 0).inverse @ x)(x)
    assert census.largest_array(step.jaxpr) < 8 * strata**2 / 4


def test_polygammas_match_scipy():
    x = np.geomspace(1e-6, 1e3, 64)
    for order, got in enumerate(jax.jit(polygammas)(x)):
        close(got, special.polygamma(order, x), 1e-13, 1e-13)


@pytest.mark.slow
def test_schemper_henderson_warns_where_the_last_event_has_half_of_the_weight():
    time = np.arange(1.0, 121)
    event = (np.arange(120) % 4 == 0) & (time < 100) | (time == 120)
    fit = sj.cox(sj.from_arrays(time, event, sample()[2]), penalty=1e12)
    with pytest.warns(sj.SurvjaxWarning, match="One event time has.*null='model'"):
        report = sj.explain(fit, measures="schemper_henderson")
    assert report.measures["schemper_henderson"].value < -0.05
    assert "null='model'" in " ".join(report.to_dict()["warnings"])
    close(sj.schemper_henderson(fit, null="model").value, 0, atol=1e-8)
    usual = sj.cox(data(ties=False))
    close(
        sj.schemper_henderson(usual, null="model").value, sj.schemper_henderson(usual).value, 0.02
    )
