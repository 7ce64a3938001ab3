import jax.numpy as jnp
import numpy as np
import pytest
from common import close
from scipy import stats

import survjax as sj
from survjax import scenarios as sc

N = 4000


def follows(values, cdf):
    assert stats.kstest(np.asarray(values), cdf).pvalue > 1e-4


def test_covariate_laws():
    parts = [
        sc.Bernoulli(0.3),
        sc.Normal(1, 2),
        sc.Uniform(1, 3),
        sc.Exponential(0.5),
        sc.CorrelatedNormal(0.6),
        sc.CopulaUniform(0.9),
        sc.Factor([2, 1, 1]),
    ]
    x = np.asarray(sc.Scenario(N, parts, sc.Cox(np.zeros(10)))(0).x)
    laws = {
        1: stats.norm(1, 2),
        2: stats.uniform(1, 2),
        3: stats.expon(0, 0.5),
        5: stats.norm(),
        7: stats.uniform(),
    }
    for column, law in laws.items():
        follows(x[:, column], law.cdf)
    close(x[:, [0, 8, 9]].mean(0), [0.3, 0.25, 0.25], atol=0.03)
    close(np.corrcoef(x.T)[[4, 6, 1], [5, 7, 4]], [0.6, 6 / np.pi * np.arcsin(0.45), 0], atol=0.06)
    assert x[:, 8:].sum(1).max() == 1


@pytest.mark.parametrize(
    ("events", "cumulative_hazard"),
    [
        (
            sc.Cox([0.7], sc.Power(1), strata=[1, 3]),
            lambda t, x, s: t**2 / 2 * np.exp(0.7 * x) * (1 + 2 * s),
        ),
        (sc.Cox([0.7], jnp.expm1), lambda t, x, s: np.expm1(t) * np.exp(0.7 * x)),
        (sc.Cox([0.7], frailty=0.5), lambda t, x, s: 2 * np.log1p(0.5 * t * np.exp(0.7 * x))),
        (sc.Additive([3.0], sc.Power(-0.5, 0.5)), lambda t, x, s: np.sqrt(t) + 3 * x * t),
        (sc.Additive([-0.5], varying=lambda t: t**2 / 2), lambda t, x, s: t + x * (t**2 - t) / 2),
        (sc.Additive([1.0], frailty=4.0), lambda t, x, s: t + x * t + np.log1p(4 * t) / 4),
        (sc.AFT([2.0], "weibull", 0.5, 1), lambda t, x, s: (t / np.exp(1 + 2 * x)) ** 2),
        (sc.AFT([2.0], "exponential"), lambda t, x, s: t / np.exp(2 * x)),
        (sc.AFT([2.0], "lognormal"), lambda t, x, s: -stats.norm.logsf(np.log(t), 2 * x)),
        (sc.AFT([2.0], "logistic"), lambda t, x, s: -stats.logistic.logsf(t, 2 * x)),
    ],
)
def test_event_laws(events, cumulative_hazard):
    rows = sc.Scenario(N, sc.Uniform(), events)(0)
    follows(
        cumulative_hazard(*(np.asarray(v) for v in (rows.time, rows.x[:, 0], rows.strata))),
        stats.expon.cdf,
    )


@pytest.mark.parametrize(
    "censoring",
    [
        sc.TypeI(share=0.4),
        sc.TypeII(share=0.4),
        sc.UniformCensoring(share=0.4),
        [sc.TypeI(3.0), sc.ExponentialCensoring(share=0.4)],
        sc.Administrative(0.5, share=0.4),
    ],
)
def test_censoring_is_calibrated(censoring):
    rows = sc.Scenario(N, sc.Uniform(), sc.Cox([0.7]), censoring)(0)
    close(
        1 - np.mean(np.asarray(rows.event)),
        0.4,
        atol=1e-9 if isinstance(censoring, sc.TypeII) else 0.03,
    )


def test_impossible_scenarios_are_refused():
    for covariates, events in (
        (sc.Normal(), sc.Additive([0.1])),
        (sc.Uniform(), sc.Additive([-1.1])),
        (sc.Uniform(), sc.Cox([1.0], jnp.sin)),
    ):
        with pytest.raises(sj.InputError, match="can be negative"):
            sc.Scenario(10, covariates, events)
    with pytest.raises(sj.InputError, match="2 values"):
        sc.Scenario(10, sc.Normal(), sc.Cox([1, 2]))
    with pytest.raises(sj.InputError, match="cannot censor"):
        sc.Scenario(N, sc.Uniform(), sc.Cox([0.7]), sc.Administrative(0.5, share=0.99))
