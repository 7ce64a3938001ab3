"""Each generator gives back its own parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import close, data
from scipy import integrate, stats

import survjax as sj
from survjax import scenarios as sc

N, slow = 4000, pytest.mark.slow


def exponential(values):
    assert stats.kstest(np.asarray(values), stats.expon.cdf).pvalue > 1e-4


def recovers(fit, want, se=None):
    assert np.all(
        np.abs(np.asarray(fit.coef) - want) < 4 * np.asarray(fit.se if se is None else se)
    )


@pytest.mark.slow
def test_effects_that_vary_in_time():
    steps = sc.Cox([1.0], sc.Power(1), varying=[[-1.0], [-1.5]], cuts=[0.5, 1.2])
    rows = sc.Scenario(N, sc.Uniform(), steps)(0)
    t, x = np.asarray(rows.time)[:, None], np.asarray(rows.x)
    spans = np.diff(np.minimum(t, [0, 0.5, 1.2, np.inf]) ** 2 / 2)
    exponential((spans * np.exp(x * [1, 0, -0.5])).sum(1))

    smooth = sc.Cox([1.0], varying=lambda t: -t / 2)
    time = smooth(jax.random.key(0), jnp.full((N, 1), 0.2))[0]
    target = sc.Cox([0.0])(jax.random.key(0), jnp.zeros((N, 1)))[0]
    for t, want in zip(time[:20], target, strict=False):
        close(integrate.quad(lambda u: np.exp(0.2 - u / 10), 0, float(t))[0], want, 1e-4)


@slow
def test_covariates_that_change_in_time():
    parts = [sc.Switch(0.8), sc.Normal(), sc.Marker([0.4, 1.0], 0.5)]
    law = sc.Scenario(N, parts, sc.Cox([-0.7, 0.4, 0.6]), sc.TypeI(2.0), entry=sc.Uniform(0, 0.5))
    rows = law(0)
    recovers(sj.cox(rows), [-0.7, 0.4, 0.6])
    assert len(np.unique(np.asarray(rows.cluster)[np.asarray(rows.weights) > 0])) == N
    close(np.corrcoef(parts[2].history(jax.random.key(0), N)[1].T)[0], [1, 0.5, 0.25], atol=0.06)
    exponential(0.8 * parts[0].history(jax.random.key(0), N)[0][:, 0])
    traced = sj.simulate(lambda d: sj.cox(d).coef, law.resized(100), runs=2, chunk_size=1)
    close(traced.values[1], sj.cox(traced.redraw(1)).coef, 1e-5)


def test_delayed_entry():
    rows = sc.Scenario(N, sc.Uniform(), sc.Cox([0.7], sc.Power(1)), entry=sc.Uniform(0, 2))(0)
    t, start, x = (np.asarray(v) for v in (rows.time, rows.start, rows.x[:, 0]))
    exponential((t**2 - start**2) / 2 * np.exp(0.7 * x))

    def density(x, u):
        return np.exp(-(u**2) / 2 * np.exp(0.7 * x))

    total = integrate.dblquad(density, 0, 2, 0, 1)[0]
    want = integrate.dblquad(lambda x, u: u * density(x, u), 0, 2, 0, 1)[0] / total
    close(start.mean(), want, 0, 4 * stats.sem(start))


@slow
def test_clusters_share_their_frailty_and_columns():
    parts = [sc.Normal(), sc.PerCluster(sc.Bernoulli())]
    rows = sc.Scenario(N, parts, sc.Cox([0.7, -0.5], frailty=0.5), cluster_size=5)(0)
    recovers(fit := sj.gamma_frailty(rows), [0.7, -0.5])
    lower, upper = fit.variance_interval(0.9999)
    assert lower < 0.5 < upper < 0.8 and not np.ptp(np.reshape(rows.x[:, 1], (-1, 5)), 1).any()


@slow
@pytest.mark.parametrize("entry", [None, sc.Uniform(0, 0.5)])
def test_visits_give_interval_censoring(entry):
    events, visits = sc.AFT([0.8], "weibull", 0.7, 0.2), sc.Visits(0.5, 0.6)
    law = sc.Scenario(N, sc.Normal(), events, sc.UniformCensoring(4), visits=visits, entry=entry)
    fit = sj.aft(rows := law(0), dist="weibull")
    recovers(fit, [0.2, 0.8])
    close(np.log(fit.scale), np.log(0.7), 0, 4 * fit.log_scale_se)
    study = sj.simulate(lambda d: sj.aft(d, dist="weibull").coef, law, runs=2, chunk_size=1)
    assert study.failed == 0 and np.all(np.asarray(rows.lower < rows.time) == rows.event)


def test_visits_are_kept_as_often_as_is_asked():
    last, following = sc.Visits(0.5, 0.4).around(jax.random.key(0), jnp.full(N, 50.0))
    close([np.mean(50 - last), np.mean(following - 50)], 0.5 * (0.5 + 0.6 / 0.4), 0.07)


def test_censoring_that_depends_on_the_covariates():
    leaving = sc.CoxCensoring([0.8], share=0.4, modelled=True)
    rows = (law := sc.Scenario(N, sc.Uniform(), sc.Cox([0.7]), leaving))(0)
    hazard = float(law.censoring[0].rate) * np.exp(0.8 * np.asarray(rows.x[:, 0]))
    exponential((hazard + np.exp(0.7 * np.asarray(rows.x[:, 0]))) * np.asarray(rows.time))
    close(np.mean(rows.event), 0.6, atol=0.03)
    close(rows.rows.censoring_x, rows.rows.x)


def test_covariates_from_a_table():
    table = pd.DataFrame({"age": [50.0, 60, 70], "sex": [0, 1, 1]})
    rows = sc.Scenario(N, [sc.Resampled(table), sc.Normal()], sc.Cox([0, 0, 0]))(0)
    found, counts = np.unique(rows.x[:, :2], axis=0, return_counts=True)
    close(found, table)
    assert rows.names == ("age", "sex", "x2") and stats.chisquare(counts).pvalue > 1e-4
    weighted = sc.Resampled(sj.from_arrays([1, 2], [1, 1], [5, 7], weights=[1, 3]))
    close(weighted(jax.random.key(0), N).mean(), 6.5, 0.01)


def test_parts_that_do_not_go_together_get_a_sentence():
    plain = sc.Normal(), sc.Cox([1.0])
    for message, parts, options in [
        ("need `Cox` event", (sc.Switch(), sc.AFT([1.0])), {}),
        ("needs `cluster_size`", (sc.PerCluster(sc.Normal()), plain[1]), {}),
        ("a cluster is one subject", plain, {"entry": sc.Uniform(), "cluster_size": 2}),
        ("No model takes `visits`", (sc.Switch(), plain[1]), {"visits": 1}),
        ("distribution of one column", plain, {"entry": 0.5}),
        ("`coef` has 2 values", (*plain, sc.CoxCensoring([1, 1], 1)), {}),
        ("leave out `modelled`", (*plain, sc.CoxCensoring([1], 1, modelled=True)), {"visits": 1}),
        ("live to enter", plain, {"entry": sc.Uniform(500, 600)}),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sc.Scenario(50, *parts, **options)
    for options in {"varying": [1.0]}, {"cuts": [1.0]}, {"varying": lambda t: [t, t]}:
        with pytest.raises(sj.InputError, match="a number for each column"):
            sc.Cox([1.0], **options)


@pytest.mark.slow
def test_a_cohort_like_a_cox_study():
    formula = "Surv(time, status) ~ age + log(bili) + strata(edema)"
    fit = sj.cox(real := sj.from_formula(formula, sj.datasets.load("pbc")))
    drawn = sc.like(fit, 20_000)(0)
    assert (drawn.names, drawn.labels.strata) == (real.names, real.labels.strata)
    recovers(sj.cox(drawn), fit.coef)
    close(np.mean(drawn.event), np.mean(real.event), atol=0.02)
    close(*(np.quantile(d.time, [0.25, 0.5, 0.75, 1]) for d in (drawn, real)), 0.06)
    assert sc.like(fit).n == real.n


@slow
@pytest.mark.parametrize(
    ("model", "events", "options"),
    [
        (sj.aft, sc.AFT([0.5]), {"entry": sc.Uniform(0, 0.5)}),
        (sj.lin_ying, sc.Additive([1.0]), {}),
        (sj.gamma_frailty, sc.Cox([0.7], frailty=0.8), {"cluster_size": 4}),
        (sj.cause_specific, sc.CompetingRisks(sc.Cox([1.0]), sc.Cox([-1.0], 0.5)), {}),
    ],
)
def test_cohorts_like_other_studies(model, events, options):
    real = sc.Scenario(N, sc.Uniform(), events, sc.UniformCensoring(3), **options)(0)
    again = model(drawn := sc.like(fit := model(real))(1))
    (_, got, se), (_, want, _) = again.estimates(), fit.estimates()
    assert np.all(np.abs(got - want) < 4 * se) and drawn.causes == real.causes
    close(np.mean(drawn.event), np.mean(real.event), atol=0.035)
    close(getattr(again, "variance", 0), getattr(fit, "variance", 0), 0.25)


@slow
def test_a_cohort_keeps_its_studys_censoring_model():
    leaving = sc.CoxCensoring([1.0], 0.5, modelled=True)
    drawn = sc.like(sj.cox(sc.Scenario(N, sc.Normal(), sc.Cox([0.3]), leaving)(0)))(1)
    close(sj.cox(sj.from_arrays(drawn.time, ~drawn.event, drawn.x)).coef, [1.0], atol=0.15)


@pytest.mark.slow
def test_like_refuses_what_it_cannot_draw():
    for fit, message in (
        (sj.cox(sj.split_follow_up(data(), [3])), "one row"),
        (data(), "a concrete fit"),
    ):
        with pytest.raises(sj.InputError, match=message):
            sc.like(fit)
