"""A fit or a measure that fails says why."""

import jax
import numpy as np
import pytest
from common import MODELS, TABLE, close, coefficients, data, sample

import survjax as sj

TIME, EVENT, X = sample()
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@each_model
@pytest.mark.parametrize(
    "extra", [np.full(120, 0.1), 3 * X[:, 0] - X[:, 1] + 1e3], ids=["constant", "collinear"]
)
def test_an_aliased_column_is_named_and_the_fit_goes_on(model, extra):
    rows = sj.from_arrays(TIME, EVENT, np.column_stack([X, extra]), names=["a", "b", "spare"])
    with pytest.warns(sj.SurvjaxWarning, match="No coefficient for 'spare'"):
        fit = model(rows)
    assert fit.ok and fit.status == sj.Status.ALIASED and np.isnan(coefficients(fit)[..., -1]).all()
    close(np.asarray(coefficients(fit))[..., :-1], coefficients(model(data())))
    close(sj.rank_r2(fit).value, sj.rank_r2(model(data())).value)


@pytest.mark.parametrize("model", [sj.cox, MODELS["aft"]])
def test_separation_is_named(model):
    rows = sj.from_arrays(TIME, EVENT & (X[:, 1] == 0), X, names=["a", "immune"])
    with pytest.warns(sj.SurvjaxWarning, match="Separation: the coefficient of 'immune'"):
        fit = model(rows)
    assert not fit.ok and fit.status == sj.Status.SEPARATED and "Separation" in repr(fit)
    assert model(rows, penalty=1.0).ok
    traced = jax.jit(lambda fit, rows: fit.refit(rows))(model(data()), rows)
    assert traced.status == sj.Status.SEPARATED and np.isnan(traced.coef).all()


def test_a_covariate_that_orders_the_deaths_is_separation():
    with pytest.warns(sj.SurvjaxWarning, match="Separation: .*'x1'"):
        sj.cox(sj.from_arrays(TIME, EVENT, np.column_stack([X[:, 0], TIME])))


def test_an_exact_aft_fit_is_an_error():
    with pytest.raises(sj.FitError, match="predict the outcome exactly"):
        MODELS["aft"](sj.from_arrays(np.exp(X[:, 0]), np.ones(120), X))


@pytest.mark.parametrize("model", [sj.cox, MODELS["aft"]])
def test_newton_does_not_overshoot_on_skewed_or_rare_columns(model):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = np.column_stack([rng.lognormal(0, 2, 120), np.arange(120) < 4])
        time = np.ceil(30 * rng.exponential(np.exp(-np.log1p(x[:, 0]) - 2 * x[:, 1])))
        fit = model(sj.from_arrays(time, np.ones(120), x))
        assert fit.status == sj.Status.OK and np.all(np.asarray(fit.se) > 0)
        assert model(fit.data.with_weights(np.ones(120)), penalty=1e-3).loglik <= fit.loglik + 1e-9


def test_zero_times_suit_cox_but_not_log_time_models():
    rows = sj.from_arrays(TIME - 1, EVENT, X)
    close(sj.cox(rows).coef, sj.cox(data()).coef)
    close(sj.cox(sj.split_follow_up(rows, [2, 4.5, 9])).coef, sj.cox(data()).coef)
    assert sj.lin_ying(rows).ok and sj.aalen(rows).ok
    with pytest.raises(
        sj.InputError, match=f"Zero or negative times in rows {np.argmax(TIME == 1) + 1},"
    ):
        sj.aft(rows)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sj.cox(d, ties="exact"), "Unknown ties 'exact'"),
        (lambda d: sj.cox(TABLE), "Expected SurvivalData"),
        (lambda d: sj.cox(d, penalty=-1), "positive"),
        (lambda d: sj.aft(d, dist="gamma"), "Unknown dist"),
        (lambda d: sj.aalen(d, bandwidth=2), "belongs to method='wls'"),
        (lambda d: sj.kent_oquigley(sj.cox(d), given=["x9"]), "Unknown column 'x9'"),
        (lambda d: sj.kent_oquigley(sj.cox(d), level=95), "between 0 and 1"),
        (lambda d: sj.rank_r2(sj.cox(d), data=d.select("x0")), "2 columns"),
        (
            lambda d: sj.explain(sj.cox(d), horizon=3, measures="heller"),
            "None of these measures takes",
        ),
        (lambda d: sj.bootstrap(sj.cox(d), d), "must be a function"),
        (lambda d: sj.bootstrap(sj.cox, d, by="cluster"), "needs data with `cluster=`"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(sj.InputError, match=message):
        call(data())


def test_a_measure_without_a_value_says_so():
    with pytest.raises(sj.FitError, match="too few events"):
        sj.rank_r2(sj.cox(data()), horizon=0.5)
