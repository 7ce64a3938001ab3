"""Learners that predict curves, and modules that take a whole batch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import survjax as sj
from survjax import scenarios as sc

DATA = sc.Scenario(120, sc.Normal(columns=2), sc.Cox([0.8, -0.5]), sc.UniformCensoring(3.0))(0)
HORIZON = 0.537  # which is no one's time
BINOMIAL = {"horizon": HORIZON, "method": "binomial"}


def cox_curves(rows):
    """As a library would: in NumPy, and refusing times past its follow-up."""
    fit = sj.cox(rows)

    def survival(x, times):
        if np.max(times) > np.max(np.asarray(rows.time)):
            raise ValueError("outside the domain")
        return np.asarray(fit.survival(times, np.asarray(x)))

    return survival


def weibull_curves(rows):
    fit = sj.aft(rows, dist="weibull")
    return lambda x, times: fit.survival(times, x)


def at_horizon(*measures):
    return {each.__name__: functools.partial(each, horizon=HORIZON) for each in measures}


@pytest.mark.parametrize(
    ("train", "model"),
    [
        (cox_curves, sj.cox),
        pytest.param(
            weibull_curves, functools.partial(sj.aft, dist="weibull"), marks=pytest.mark.slow
        ),
    ],
)
def test_cross_validation_equals_that_of_the_fit(train, model):
    measures = at_horizon(sj.brier, sj.ipa, sj.concordance)
    measures["slope"] = lambda fit, data: sj.calibration(fit, data=data, **BINOMIAL).slope
    found = sj.cross_validate(sj.procedure(train, DATA, curves=True), measures, folds=3)
    expected = sj.cross_validate(model(DATA), measures, folds=3)
    for name in measures:
        assert_allclose(found.corrected[name], expected.corrected[name], rtol=1e-5, err_msg=name)


def test_r2_and_ranks_of_the_curves():
    own = sj.procedure(cox_curves, DATA[:80], curves=True)
    fit = sj.cox(DATA[:80])
    assert_allclose(
        sj.time_r2(own, horizon=HORIZON).value, sj.time_r2(fit, horizon=HORIZON).value, rtol=1e-6
    )
    by_hazard = sj.rank_r2(own, data=DATA[80:], rank_by="hazard", horizon=HORIZON)
    assert_allclose(by_hazard.value, sj.rank_r2(fit, data=DATA[80:], horizon=HORIZON).value)
    assert sj.stability(own, replicates=2).selected == ("x0", "x1")


@pytest.mark.slow
def test_validation_equals_that_of_the_fit():
    own = sj.procedure(cox_curves, DATA, curves=True)
    options = {"horizon": HORIZON, "bootstrap": 5, "by": np.arange(120) % 2, "folds": 3}
    found = sj.validate(own, calibration_method="binomial", **options)
    expected = sj.validate(sj.cox(DATA), calibration_method="binomial", **options)
    for name, figure in expected.figures.items():
        assert_allclose(found.figures[name].apparent, figure.apparent, 1e-5, 1e-8, err_msg=name)
    by_group = [report.subgroups.groups[1]["measures"]["auc"] for report in (found, expected)]
    assert_allclose(*(figure["value"] for figure in by_group))
    elsewhere = sj.validate(own, data=DATA[:100], horizon=HORIZON, bootstrap=0).figures["brier"]
    assert_allclose(elsewhere.value, sj.brier(sj.cox(DATA), data=DATA[:100], horizon=HORIZON).value)


def test_bad_curves_are_refused():
    with pytest.raises(sj.InputError, match="rows x times"):
        sj.procedure(lambda rows: lambda x, t: cox_curves(rows)(x, t).T, DATA, curves=True)
    with pytest.raises(sj.InputError, match="rises"):
        sj.procedure(lambda rows: lambda x, t: 1 - cox_curves(rows)(x, t), DATA, curves=True)
    causes = sj.from_arrays(DATA.time, DATA.event * (1 + np.arange(120) % 2), censored=0)
    with pytest.raises(sj.InputError, match="one kind of event"):
        sj.procedure(cox_curves, causes, curves=True)


WEIGHTS = jnp.array([0.7, -0.2])
MODULES = {
    "columns": lambda w, x: x[:, 0] * w[0] + x[:, 1] * w[1],
    "squeezed": lambda w, x: x.reshape(len(x), 2) @ w[:, None],
    "batch norm": lambda w, x: jnp.tanh(x - x.mean(0, keepdims=True)) @ w,
}


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("loss", [sj.cox_loss, sj.aft_loss])
def test_losses_take_a_module_of_the_whole_batch(name, loss):
    module = MODULES[name]
    found = jax.value_and_grad(lambda w: loss(functools.partial(module, w), DATA))(WEIGHTS)
    expected = jax.value_and_grad(lambda w: loss(module(w, DATA.x).ravel(), DATA))(WEIGHTS)
    assert_allclose(np.hstack(found), np.hstack(expected))


def test_a_function_of_one_row_is_still_taken_so():
    def layer_norm(row):
        return (row - row.mean()) @ WEIGHTS

    by_row = jax.vmap(layer_norm)(DATA.x)
    assert_allclose(sj.scored(layer_norm, DATA).x[:, 0], by_row)
    assert_allclose(sj.scored(layer_norm, DATA, batched=True).x[:, 0], layer_norm(DATA.x))
    with pytest.raises(IndexError):
        sj.cox_loss(lambda x: x[:, 0], DATA, batched=False)
