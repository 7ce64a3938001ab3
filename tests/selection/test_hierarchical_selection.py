"""A selection keeps a term only with those that it contains, under any coding, or says why not."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import MODELS, close

import survjax as sj
from survjax.data.hierarchy import Hierarchy
from survjax.report.selection_report import SelectionReport
from survjax.selection.coding import Recoding

TERMS = "trt * age + I(age^2) + g * noise"
slow = pytest.mark.slow


def cohort(seed=0, n=250):
    """Age matters only by its interaction, so neither margin has an effect about the means."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(size=n), "noise": rng.normal(size=n)})
    table["trt"] = rng.integers(0, 2, n)
    table["g"] = rng.choice(list("abc"), n, p=[0.6, 0.3, 0.1])
    eta = 1.2 * (table.trt - 0.5) * table.age + 0.7 * (table.g == "b")
    return table.assign(time=rng.exponential(np.exp(-eta)), status=rng.random(n) < 0.85)


def recoded(table):
    g = pd.Categorical(table.g, list("cab"))
    return table.assign(age=60 + 9 * table.age, trt=2 - table.trt, noise=table.noise + 5, g=g)


def rows(table=None, terms=TERMS):
    return sj.from_formula(f"Surv(time, status) ~ {terms}", cohort() if table is None else table)


def is_hierarchical(terms):
    hierarchy = Hierarchy.of(rows())
    return all(set(hierarchy.before(term)) <= set(terms) for term in terms)


@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        ("cox", "stepwise", {}),
        pytest.param("cox", "gates", {}, marks=slow),
        pytest.param("aft", "gates", {"folds": 3}, marks=slow),
    ],
)
def test_the_choice_is_the_same_under_any_coding(model, method, options):
    for seed in range(3):
        tables = cohort(seed), recoded(cohort(seed))
        one, other = (sj.select(MODELS[model](rows(t)), method, **options) for t in tables)
        assert "trt:age" in one.selected
        assert one.selected == other.selected and is_hierarchical(one.selected)
        assert not one.cautions()
        if method == "gates":
            close(one.gates, other.gates, 0, 0.01)


@slow
def test_stepwise_against_a_slow_elimination():
    """Each candidate's statistic is the rise in that of all the dropped columns together."""
    for seed in range(8):
        fit = sj.cox(rows(cohort(seed)))
        beta, cov = np.asarray(fit.coef), np.asarray(fit.cov)
        terms = fit.data.terms()

        def criterion(kept, beta=beta, cov=cov, terms=terms):
            gone = [j for term in terms if term not in kept for j in terms[term]]
            wald = beta[gone] @ np.linalg.solve(cov[np.ix_(gone, gone)], beta[gone])
            return wald - 2 * len(gone)

        kept = tuple(terms)
        while kept:
            smaller = filter(is_hierarchical, itertools.combinations(kept, len(kept) - 1))
            best = min(smaller, key=criterion)
            if criterion(best) > criterion(kept):
                break
            kept = best
        assert sj.select(fit, "stepwise", criterion="aic").selected == kept


def test_a_forced_term_brings_those_that_it_contains():
    fit = sj.cox(rows())
    with pytest.warns(sj.SurvjaxNote, match="`force` also takes 'g', 'noise'"):
        assert {"g", "noise", "g:noise"} <= set(
            sj.select(fit, "stepwise", force="g:noise").selected
        )
    with pytest.raises(sj.InputError, match=r"Unknown column 'nois'\. Did you mean 'noise'"):
        sj.select(fit, "stepwise", force="nois")


@slow
def test_resamples_keep_to_it():
    tables = cohort(), recoded(cohort())
    one, other = (
        sj.stability(sj.select(sj.cox(rows(t)), "stepwise"), replicates=40) for t in tables
    )
    assert one.models == other.models and len(one.models) > 1
    assert all(map(is_hierarchical, one.models))


@slow
def test_the_recoded_columns_are_the_residuals_on_the_margins():
    data = rows(recoded(cohort()), f"{TERMS} + I(2 * age)")
    hierarchy = Hierarchy.of(data)
    z = np.asarray(data.rows.standardised()[0])
    weight = np.asarray(data.rows.base)
    found = np.asarray(Recoding.of(hierarchy).applied(jnp.asarray(z), weight))[weight > 0]
    z = z[weight > 0]
    assert not found[:, hierarchy.columns(["I(2 * age)"])].any()
    for term in set(hierarchy.terms) - {"I(2 * age)"}:
        own = list(hierarchy.columns([term]))
        margins = z[:, list(hierarchy.columns(hierarchy.before(term)))]
        left = z[:, own] - margins @ np.linalg.pinv(margins, 1e-10) @ z[:, own]
        close(found[:, own] @ found[:, own].T / len(z), left @ np.linalg.pinv(left), 0, 1e-9)


@slow
@pytest.mark.long
def test_a_penalty_says_that_it_cannot():
    data = rows()
    with pytest.warns(sj.SurvjaxWarning, match="it keeps 'trt:age' without 'trt'"):
        lasso = sj.cox(data, lasso=[99, 99, 99, 1, 1, 99, 1, 99, 99])
    cannot = "The lasso cannot keep to the hierarchy"
    with pytest.warns(sj.SurvjaxWarning, match=cannot):
        selection = sj.select(lasso, "lasso", folds=2, path=4)
    assert cannot in repr(selection)
    with pytest.warns(sj.SurvjaxWarning, match=cannot):
        sj.lasso_path(lasso, count=3)
    with pytest.warns(sj.SurvjaxWarning, match=cannot):
        sj.tune_penalty(lasso, folds=2, steps=1)
    with pytest.warns(sj.SurvjaxWarning, match="A ridge penalty ignores the hierarchy"):
        selection = sj.select(sj.cox(data, penalty=1.0), "stepwise")
    assert is_hierarchical(selection.selected)
    assert "ridge" in sj.stability(selection, replicates=5).layout().warnings[0]


@slow
def test_a_report_says_so_of_a_factor():
    selection = sj.select(sj.cox(rows(terms="g + age"), penalty=1.0), "stepwise")
    report = SelectionReport.of(selection, bootstrap=0, key=0, horizon=None, level=0.95)
    said = "reference level or the basis of 'g'"
    assert said in report.to_dict()["warnings"][-1] and said in repr(report)
