"""Wide sparse matrices."""

import functools
import warnings

import numpy as np
import pytest
from common import close, slow_but_for
from scipy import sparse

import survjax as sj

MODELS = {
    "cox": (sj.cox, 4.0),
    "aft": (functools.partial(sj.aft, dist="weibull"), 4.0),
    "lin-ying": (sj.lin_ying, 4.0),
    "spline": (sj.royston_parmar, 4.0),
}


def cohort(n=600, p=400, **options):
    """The first three codes triple the hazard."""
    rng = np.random.default_rng(0)
    codes = rng.random((n, p)) < np.append([0.15] * 3, np.full(p - 3, 0.03))
    age = rng.normal(size=n)
    time = rng.exponential(np.exp(-0.3 * age - 1.1 * codes[:, :3].sum(1)))
    data = sj.from_arrays(np.minimum(time, 1), time < 1, age, names=["age"], **options)
    return data, sparse.csr_matrix(codes)


@pytest.mark.parametrize("name", slow_but_for(MODELS, "cox"))
def test_the_sparse_lasso_is_the_dense_one(name):
    model, lasso = MODELS[name]
    data, codes = cohort(weights=1 + np.arange(600) % 2, offset=np.arange(600) % 3 / 10)
    dense = model(
        data.with_x(np.column_stack([data.x, codes.toarray()])), lasso=[0] + [lasso] * 400
    )
    want = np.asarray(dense.beta)
    found = sj.sparse_lasso(model(data), codes, lasso=lasso)
    assert 20 < len(found.columns) < 300
    close(found.columns, np.flatnonzero(want[1:]))
    close(found.fit.beta, want[want != 0], 1e-5, 1e-6)


@pytest.mark.parametrize("name", slow_but_for(MODELS, "cox"))
def test_screening_finds_the_real_codes_and_their_direction(name):
    data, codes = cohort()
    found = sj.screen(MODELS[name][0](data), codes, keep=3)
    assert found.selected == ("code0", "code1", "code2")
    assert found.to_pandas().z.min() > 4
    close(found.to_pandas().coef, found.fit.beta[1:])
    close(found.z[3:].std(), 1, 0.15)
    close(found.added_to(data[:50], codes[:50]).x, found.fit.data.x[:50])


def test_coxs_scores_are_sums_of_martingale_residuals():
    data, codes = cohort(strata=np.arange(600) % 2)
    fit = sj.cox(data)
    residuals = np.asarray(fit.martingale_residuals())
    want = residuals @ codes / np.sqrt(codes.toarray().var(0) * (residuals @ residuals))
    close(sj.screen(fit, codes, keep=3).z, want, 1e-6, 1e-8)


def test_a_code_without_events_needs_only_a_penalty_and_a_constant_one_stays_out():
    data, _ = cohort()
    survivors = ~np.asarray(data.event) & (np.arange(600) % 20 == 0)
    codes = sparse.csc_array(np.column_stack([np.ones(600), survivors, np.zeros(600)]))
    found = sj.screen(sj.cox(data), codes, penalty=0.1, names=["all", "rare", "none"])
    assert found.selected == ("rare",) and found.fit.ok
    nothing = sj.sparse_lasso(sj.cox(data), codes, lasso=1e3)
    close(nothing.fit.coef, sj.cox(data).coef)
    assert str(nothing) == "Kept 0 of 3 columns."


def test_from_arrays_takes_a_sparse_matrix_or_says_what_does():
    data, codes = cohort()
    close(sj.from_arrays(data.time, data.event, codes[:, :4]).x, codes[:, :4].toarray())
    vast = sparse.csr_array((30_000, 10_000))
    with pytest.raises(sj.InputError, match="`screen` or `sparse_lasso`"):
        sj.from_arrays(np.ones(30_000), np.ones(30_000), vast)


def test_a_formulas_terms_and_dropped_rows_carry_over():
    table = sj.datasets.load("veteran")
    table = table.assign(karno=table.karno.mask(table.index < 5))
    with pytest.warns(sj.SurvjaxNote, match="Dropped 5"):
        data = sj.from_formula("Surv(time, status) ~ karno * trt + celltype", table)
    fit = sj.screen(sj.cox(data), sparse.coo_array(table[["age"]].to_numpy()), names=["age"]).fit
    whole = sj.cox(sj.from_formula("Surv(time, status) ~ karno * trt + celltype + age", table[5:]))
    with pytest.warns(sj.SurvjaxNote, match="`added_to`"):
        sj.explain(fit, measures="concordance")
    with warnings.catch_warnings(action="ignore"):
        tests = sj.anova(fit).to_pandas()
    close(tests, sj.anova(whole).to_pandas().loc[tests.index], 1e-6)


def test_bad_input_is_named():
    data, codes = cohort()
    fit = sj.cox(data)
    for call, reason in (
        (lambda: sj.screen(fit, codes[:10]), "10 rows"),
        (lambda: sj.screen(fit, codes * np.nan), "missing"),
        (lambda: sj.screen(fit, codes[:, :1], names=["age"]), "different names"),
        (lambda: sj.screen(sj.cox(data, penalty=1), codes), "without a penalty"),
        (lambda: sj.screen(data, codes), "needs a Cox"),
        (lambda: sj.sparse_lasso(fit, codes, lasso=[1, 2]), "one for each column"),
        (lambda: sj.screen(fit, codes, keep=3).added_to(data, codes[:, :5]), "400 columns"),
    ):
        with pytest.raises(sj.InputError, match=reason):
            call()
