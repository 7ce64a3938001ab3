"""A fit at given coefficients, against the same score as an offset."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import survjax as sj

N = 120
_RNG = np.random.default_rng(2)
X = _RNG.uniform(size=(N, 2))
CLUSTER = np.arange(N) // 6
LIFE = _RNG.exponential(np.exp(-X @ [1.5, -1]) / _RNG.gamma(1.5, size=20)[CLUSTER])
TIME = np.ceil(40 * np.minimum(LIFE, 2)) / 40
EVENT = LIFE < 2
OTHER = np.array([0.9, -0.3])
TIMES = [0.2, 0.7]
FAMILIES = {
    "cox": (sj.cox, {"strata": np.arange(N) % 2, "weights": 1 + np.arange(N) % 3}),
    "late entry": (sj.cox, {"start": TIME * (np.arange(N) % 3) / 4}),
    "aft": (functools.partial(sj.aft, dist="weibull"), {"strata": np.arange(N) % 2}),
    "spline": (functools.partial(sj.royston_parmar, knots=1), {}),
    "frailty": (sj.gamma_frailty, {"cluster": CLUSTER}),
    "lin-ying": (sj.lin_ying, {}),
    "fine-gray": (functools.partial(sj.fine_gray, cause=1), {"censored": 0}),
}


def fitted(family, x=X, **more):
    model, design = FAMILIES[family]
    event = EVENT * (1 + (np.arange(N) % 4 == 0)) if "censored" in design else EVENT
    return model(sj.from_arrays(TIME, event, x, **design, **more))


@pytest.mark.parametrize("family", FAMILIES)
def test_its_own_coefficients_give_the_same_fit(family):
    fit = fitted(family)
    same = fit.with_coef(fit.coef)
    assert_allclose(same.incidence(TIMES), fit.incidence(TIMES), rtol=1e-6)
    assert_allclose(getattr(same, "loglik", 0), getattr(fit, "loglik", 0), rtol=1e-9)
    assert np.isnan(same.se).all()
    assert "given coefficients" in str(same)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_baseline_is_that_of_the_score_as_an_offset(family):
    held = fitted(family).with_coef(OTHER)
    offset = fitted(family, None, offset=X @ OTHER)
    assert_allclose(held.incidence(TIMES), offset.incidence(TIMES), rtol=1e-6)
    assert_allclose(getattr(held, "loglik", 0), getattr(offset, "loglik", 0), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_measure_the_reports_and_a_saved_file(family, tmp_path):
    fit = fitted(family)
    same = fit.with_coef(fit.coef)
    report = sj.explain(same, measures="all")
    for name, estimate in sj.explain(fit, measures="all").measures.items():
        assert_allclose(report.measures[name].value, estimate.value, rtol=1e-5, err_msg=name)
    assert "<img" in report.to_html()
    held = fit.with_coef(OTHER)
    held.save(tmp_path / "model.json")
    rows = held.data[:3]
    assert_allclose(
        sj.load(tmp_path / "model.json").incidence(TIMES, rows), held.incidence(TIMES, rows)
    )


def test_posterior_draws_under_vmap_and_grad():
    fit = fitted("cox")
    draws = _RNG.multivariate_normal(fit.coef, fit.cov, 4)

    def explained(coef):
        return sj.kent_oquigley(fit.with_coef(coef)).value

    spread = jax.vmap(explained)(draws)
    assert_allclose(spread, [explained(draw) for draw in draws], rtol=1e-7)
    assert_allclose(sj.kent_oquigley(jax.vmap(fit.with_coef)(draws)).value, spread, rtol=1e-7)
    assert np.std(spread) > 0.01
    assert_allclose(jax.grad(lambda coef: fit.with_coef(coef).loglik)(fit.coef), 0, atol=1e-6)
    assert np.isnan(jax.vmap(explained)(np.where(draws == draws[0, 0], np.nan, draws))[0])


def test_a_gradient_passes_through_the_refitted_scale():
    fit = fitted("aft")

    def explained(slopes):
        return sj.latent_r2(fit.with_coef(slopes)).value

    steps = 1e-4 * np.eye(2)
    differences = [(explained(OTHER + step) - explained(OTHER - step)) / 2e-4 for step in steps]
    assert_allclose(jax.grad(explained)(jnp.asarray(OTHER)), differences, rtol=1e-4)


def test_a_given_intercept_stays():
    held = fitted("aft").with_coef({"(Intercept)": 0.4, "x1": -0.3, "x0": 0.9})
    assert_allclose(held.coef, [0.4, *OTHER])
    assert_allclose(held.refit(held.data[:80]).coef, held.coef)


def test_resamples_keep_the_coefficients():
    fit = fitted("cox")
    held = fit.with_coef(OTHER)
    fixed = sj.bootstrap(
        lambda data: sj.concordance(data, risk=data.x @ OTHER).value, held.data, replicates=10
    )
    report = sj.explain(held, measures="concordance", bootstrap=10)
    assert_allclose(report.bootstrap.replicates["concordance"], fixed.replicates)
    explained = sj.kent_oquigley(held)
    assert explained.bias_corrected == explained.value
    smaller = sj.cox(fit.data.select([0]))
    assert sj.compare(smaller, held, bootstrap=0).records[1]["likelihood_ratio"] is None


def test_cause_specific_fits():
    data = sj.from_arrays(TIME, EVENT * (1 + np.arange(N) % 2), X, censored=0)
    fit = sj.cause_specific(data)
    own = fit.with_coef(fit.to_pandas().estimate)
    assert_allclose(own.incidence(TIMES, cause=1), fit.incidence(TIMES, cause=1))
    held = fit.with_coef({1: OTHER, 2: -OTHER})
    assert_allclose(held.refit(data[:80]).fits[2].coef, -OTHER)
    assert sj.explain(held, cause=1, measures="rank_r2").figures["rank_r2"].adjusted is None


def test_a_refitted_slope_is_named_at_the_call():
    fit = fitted("cox")
    with pytest.warns(sj.SurvjaxNote, match="with_coef"):
        sj.kent_oquigley(fit.data, risk=X @ OTHER)
    with pytest.warns(sj.SurvjaxNote, match="refits the score's slope"):
        sj.kent_oquigley(fit.with_coef(OTHER), data=fit.data)


def test_refusals():
    fit = fitted("cox")
    held = fit.with_coef(OTHER)
    calls = [
        (lambda: fit.with_coef([1.0]), "one value for each"),
        (lambda: fit.with_coef(np.ones((3, 2))), "vmap"),
        (lambda: fit.with_coef([1.0, np.nan]), "finite"),
        (lambda: fit.with_coef({"x0": 1.0}), "lacks 'x1'"),
        (lambda: sj.aalen(sj.from_arrays(TIME, EVENT, X)).with_coef(OTHER), "constant"),
        (held.interval, "given coefficients lack"),
        (lambda: sj.anova(held), "covariance"),
        (lambda: sj.debias(held), "no bias of fitting"),
        (lambda: sj.screen(held, X, keep=1), "with_coef"),
        (lambda: sj.shapley(held), "with_coef"),
        (lambda: sj.importance(held), "with_coef"),
        (lambda: sj.select(held, "stepwise"), "with_coef"),
    ]
    for call, message in calls:
        with pytest.raises(sj.InputError, match=message):
            call()
