"""A gradient through a scenario is that of central differences, and says what it leaves out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax import scenarios as sc

slow = pytest.mark.slow
N = 20_000


def own_baseline(beta):
    return sc.Scenario(N, sc.Normal(1.0), sc.Cox([beta], baseline=lambda t: t + t**2 / 2))


def some_never_fail(beta):
    events = sc.Cox([beta], baseline=lambda t: -jnp.expm1(-t))
    return sc.Scenario(N, sc.Normal(1.0), events, sc.TypeI(3.0))


def additive(beta):
    return sc.Scenario(N, sc.Uniform(), sc.Additive([beta], baseline=sc.Power(1.0)))


def share(value):
    return sc.Scenario(N, sc.Normal(), sc.Cox([0.5]), sc.ExponentialCensoring(share=value))


def share_after_another(value):
    censoring = [sc.ExponentialCensoring(0.1), sc.TypeI(share=value)]
    return sc.Scenario(N, sc.Normal(), sc.Cox([0.5]), censoring)


def beta_at_a_fixed_share(beta):
    return sc.Scenario(N, sc.Normal(1.0), sc.Cox([beta]), sc.UniformCensoring(share=0.4))


@pytest.mark.parametrize(
    ("scenario", "step", "tolerance"),
    [
        (own_baseline, 1e-5, 1e-6),
        pytest.param(some_never_fail, 1e-6, 1e-4, marks=slow),
        pytest.param(additive, 1e-5, 1e-6, marks=slow),
        # A share is calibrated on 200,000 subjects, of whom 12,000 or more tell its slope: to 1%.
        pytest.param(share, 0.03, 0.03, marks=slow),
        pytest.param(share_after_another, 0.03, 0.03, marks=slow),
        pytest.param(beta_at_a_fixed_share, 0.1, 0.03, marks=slow),
    ],
)
def test_the_mean_log_time(scenario, step, tolerance):
    def mean(value):
        return jnp.log(scenario(value)(0).time).mean()

    with pytest.warns(sj.SurvjaxNote, match="smooth function of the times"):
        slope = jax.grad(mean)(0.3)
    close(slope, (mean(0.3 + step) - mean(0.3 - step)) / (2 * step), tolerance)


@slow
def test_a_fits_gradient_in_a_study_comes_with_the_reason_that_it_is_zero():
    def mean(beta):
        law = sc.Scenario(50, sc.Normal(), sc.Cox([beta]))
        return sj.simulate(lambda d: sj.cox(d).coef, law, runs=4).values.mean()

    assert np.isfinite(jax.jit(mean)(0.5))  # with no gradient there is no note
    with pytest.warns(sj.SurvjaxNote, match="For a Cox fit.*central differences"):
        assert jax.grad(mean)(0.5) == 0
