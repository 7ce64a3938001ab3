import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from common import TABLE, close

import survjax as sj

T = TABLE


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("log(time) + I(a^2)", {"log(time)": np.log(T.time), "I(a**2)": T.a**2}),
        (
            "a*g",
            {
                "a": T.a,
                "g[T.q]": T.g == "q",
                "g[T.r]": T.g == "r",
                "a:g[T.q]": T.a * (T.g == "q"),
                "a:g[T.r]": T.a * (T.g == "r"),
            },
        ),
        ("a:b", {"a:b": T.a * T.b}),
        (
            "factor(count)",
            {"factor(count)[T.2]": T["count"] == 2, "factor(count)[T.3]": T["count"] == 3},
        ),
        (
            "relevel(g, ref='r')",
            {"relevel(g, ref='r')[T.p]": T.g == "p", "relevel(g, ref='r')[T.q]": T.g == "q"},
        ),
        (
            "I(a > 0 & g != 'p' | !b)",
            {"I(a > 0 & g != 'p' | !b)": (T.a > 0) & (T.g != "p") | (T.b == 0)},
        ),
        ("center(log(time))", {"center(log(time))": np.log(T.time) - np.log(T.time).mean()}),
        ("1", {}),
    ],
)
def test_terms(terms, columns):
    rows = sj.from_formula(f"Surv(time, status) ~ {terms}", T)
    assert [name.replace("^", "**") for name in rows.names] == list(columns)
    close(rows.x, np.array(list(columns.values()), float).reshape(-1, 120).T)


def test_dot_dotted_and_quoted_names(tmp_path):
    trap = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    table = {
        "fu.time": T.time,
        "the status": T.status + 1,
        "ph.ecog": T.a,
        trap: T.b,
        "s": T.s,
        "w": T["count"],
        "id": [f"p{k}" for k in range(120)],
    }
    rows = sj.from_formula(
        "Surv(fu.time, `the status` == 2) ~ . - id + strata(s)", table, weights="w"
    )
    assert rows.names == ("ph.ecog", trap) and rows.labels.strata == ("u", "v", "w")
    assert np.array_equal(rows.event, T.status) and np.array_equal(rows.weights, T["count"])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda t: t.to_dict("list"),
        lambda t: t.convert_dtypes(),
        lambda t: t.set_index(t.index[::-1]),
    ],
)
def test_kinds_of_table(convert):
    formula = "Surv(entry, time, status) ~ a + g + strata(s, b)"
    want, got = sj.from_formula(formula, T), sj.from_formula(formula, convert(T))
    assert (
        got.names == want.names
        and np.array_equal(got.x, want.x)
        and np.array_equal(got.strata, want.strata)
    )


def test_missing_rows_are_dropped_with_a_note_and_keep_their_numbers():
    table = T.assign(
        a=T.a.mask(T.index < 2),
        g=T.g.mask(T.index == 5),
        b=np.nan,
        time=T.time.mask(T.index == 9, -1),
    )
    with pytest.warns(sj.SurvjaxNote, match=r"Dropped 3 of 120 rows .*a \(2\), g \(1\)"):
        rows = sj.from_formula("Surv(time, status) ~ a + g", table)
    assert rows.n == 117
    with pytest.raises(sj.InputError, match="Negative times in row 10 "):
        sj.cox(rows)


def test_stateful_transforms_keep_the_training_state():
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ scale(a) + b", T))
    close(fit.linear_predictor(T[:5]), fit.linear_predictor()[:5])


def test_a_pandas_categorical_keeps_its_order():
    assert sj.from_formula(
        "Surv(time, status) ~ g", T.assign(g=pd.Categorical(T.g, list("rqpz")))
    ).names == ("g[T.q]", "g[T.p]")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, status) ~ shares", "Unknown column 'shares'. Did you mean 'share'"),
        ("time ~ a", "must start with Surv"),
        ("Surv(time, status)", "one ~"),
        ("Surv(time, status ~ a", "brackets"),
        ("Surv(time, status) ~ a +", "without a term"),
        ("Surv(time, status) ~ a b", "Cannot read the terms"),
        ("Surv(time, status) ~ a:cluster(s)", "stand alone"),
        ("Surv(time, status) ~ offest(a)", "Unknown function 'offest'. Did you mean 'offset'"),
        ("Surv(time, status) ~ log(b)", r"`log\(b\)` is infinite or undefined in rows"),
        ("Surv(time, status) ~ log(g)", r"Cannot evaluate `log\(g\)`"),
        ("Surv(time, g) ~ a", "takes the values 'p', 'q', 'r'"),
        ("Surv(g, status) ~ a", "must be numeric"),
        ("Surv(time, count) ~ a", "not 0/1"),
        ("Surv(time, status) ~ factor(exact)", "looks like an id"),
        (
            "Surv(time, status) ~ factor(family):factor(time):factor(entry):bs(a, df=50)",
            "The limits are",
        ),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(sj.InputError, match=message):
        sj.from_formula(formula, T)
