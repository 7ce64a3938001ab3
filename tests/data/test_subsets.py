"""`data[rows]`, `with_x` and minibatches."""

import jax
import numpy as np
import pandas as pd
import pytest
from common import TABLE, close, data, sample

import survjax as sj

TIME, EVENT, X = sample()
ROW = np.arange(120)
COLUMNS = {
    "plain": {},
    "groups": {"strata": ROW % 3, "cluster": ROW // 2, "weights": 1 + ROW % 2, "offset": X[:, 0]},
    "entry": {"start": TIME / 3},
    "intervals": {"lower": TIME - 0.5},
    "censoring": {"censoring_model": X},
}
PARTS = "time", "start", "event", "cause", "lower", "x", "offset", "weights", "strata", "cluster"


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("rows", [slice(100, 10, -1), ROW % 4 > 0, [5, 5, -1, 7, 6, 0]])
def test_rows_equal_data_built_from_them(kind, rows):
    got = data(**COLUMNS[kind])[rows]
    own = {name: values[rows] for name, values in COLUMNS[kind].items()}
    want = sj.from_arrays(TIME[rows], EVENT[rows], X[rows], **own)
    for mine, theirs in zip(*(jax.tree.leaves(d.rows) for d in (got, want)), strict=True):
        close(mine, theirs)
    assert got.n == want.n and np.array_equal(got.labels.clusters, want.labels.clusters)


def test_causes_and_traced_rows():
    whole = sj.from_arrays(TIME, EVENT * (1 + ROW % 2), X, censored=0)
    rows = np.random.default_rng(0).permutation(120)[:100]
    assert np.array_equal(whole[rows].cause, whole.cause[rows])
    one = whole.for_cause(2)[rows]
    assert np.array_equal(one.event, whole.cause[rows] == 2) and one.causes == (2,)
    assert np.array_equal(one.unsort(one.rows.competing), whole.cause[rows] == 1)
    traced = jax.jit(lambda index: (data()[index].x, data()[index].weights))
    close(traced(rows)[0], X[rows])
    assert np.isnan(traced(rows + 100)[1]).any()


def test_a_subset_still_knows_its_table():
    table = TABLE.assign(a=TABLE.a.mask(TABLE.index == 3)).set_axis(TABLE.index + 500)
    with pytest.warns(sj.SurvjaxNote):
        whole = sj.from_formula("Surv(time, status) ~ a + b", table)
    part = whole[(table.g != table.g.iloc[0])[::-1]]
    own = table[(table.g != table.g.iloc[0]) & table.a.notna()]
    want = sj.from_formula("Surv(time, status) ~ a + b", own)
    close(*(sj.kaplan_meier(d, [3], by="g") for d in (part, want)))
    close(part.with_weights(own.a.abs()[::-1] + 0.5).weights, own.a.abs() + 0.5)
    close(sj.cox(part).survival([3], table[:2]), sj.cox(want).survival([3], table[:2]))


def test_other_covariates():
    named = data(names=["a", "b"])
    assert named.with_x(2 * X).names == ("a", "b") and named.with_x(X[:, 0]).names == ("x0",)
    close(sj.cox(named.with_x(2 * X)).coef, sj.cox(named).coef / 2)
    assert named.with_x(pd.DataFrame(X, columns=["u", "v"])).names == ("u", "v")
    with pytest.raises(sj.InputError, match="Unequal lengths"):
        named.with_x(X[:5])


def test_minibatches_hold_every_row():
    batches = list(data().minibatches(50, key=1))
    assert [batch.n for batch in batches] == [50] * 3
    assert set(np.concatenate([batch.x[:, 0] for batch in batches])) == set(X[:, 0])
    assert len({jax.tree.structure(batch) for batch in batches}) == 1


def test_bad_rows_get_a_sentence():
    for rows, message in (
        ([120], "120 rows"),
        (ROW[:5] > 1, "mask has shape"),
        (ROW < 0, "No row"),
        ("age", "rows only"),
        ([0.5], "whole numbers"),
    ):
        with pytest.raises(sj.InputError, match=message):
            data()[rows]
