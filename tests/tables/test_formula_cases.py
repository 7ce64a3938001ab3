"""Formulas that are easily misread, and the names and memory of their columns."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from common import CASES, FIXTURES, close

import survjax as sj

PATH = CASES / "formula-table.csv"
TABLE = pd.read_csv(PATH)


def rows(terms, table=TABLE, **options):
    return sj.from_formula(f"Surv(time, status) ~ {terms}", table, **options)


@pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote", "ignore:Separation.*factor.cause")
@pytest.mark.parametrize(
    "case", json.loads((CASES / "formulas.json").read_text()), ids=lambda case: case["formula"]
)
def test_r_gives_the_same_rows_events_and_likelihood(case):
    if case.get("refused"):
        with pytest.raises(sj.InputError):
            sj.from_formula(case["formula"], PATH)
        return
    table = TABLE.copy()
    for source in PATH, table:
        data = sj.from_formula(case["formula"], source)
        assert (data.n, np.asarray(data.event).sum()) == (case["n"], case["events"])
        close(sj.cox(data).loglik, case["loglik"], 1e-9)
    assert table.equals(TABLE)


def test_released_formulas_keep_their_names_and_values():
    """The fixture holds the released names and strata, and a weighted sum of each column."""
    for terms, (names, strata, sums) in json.loads(
        (FIXTURES / "column-names.json").read_text()
    ).items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sj.SurvjaxNote)
            data = rows(terms, PATH)
        assert (list(data.names), repr(data.labels.strata)) == (names, strata)
        close(np.cos(np.arange(200)) @ np.asarray(data.x), sums, 1e-9, 1e-9)


@pytest.mark.parametrize(
    "terms", ["cr(age, df=4)", "cc(age, df=4)", "g:cr(age, df=3)", "g:factor(b)"]
)
def test_full_rank(terms):
    assert sj.cox(rows(terms)).status == sj.Status.OK


@pytest.mark.parametrize(
    "terms",
    [
        "I(age > median(age)) + I(a - mean(a)) + I(z / max(z))",
        "cut(age, 3) + cut(a, quantile(a, 0:4 / 4), include.lowest=TRUE)",
        "as.numeric(factor(dose)) + relevel(factor(stage), 2) + factor(b, labels=c('n', 'y'))",
        "ns(age, 3) + rcs(a, 4) + poly(z, 2) + scale(dose)",
        "bs(age, df=4) + cr(a, df=3):flag + ifelse(z > 0, 'up', stage)",
        "a * strata(g) + offset(z - mean(z))",
    ],
)
def test_new_rows_reuse_what_was_learnt(terms):
    fit = sj.cox(rows(terms))
    for k in 0, 7, 100:
        close(fit.linear_predictor(TABLE[k : k + 1]), fit.linear_predictor()[k : k + 1])
    if "cut" not in terms:
        half = sj.concordance(fit, data=TABLE[:150]).value
        close(sj.concordance(fit, data=rows(terms, TABLE[:150])).value, half)


def test_what_is_learnt_comes_from_all_the_rows_as_in_r():
    with pytest.warns(sj.SurvjaxNote, match=r"Dropped 69 .*tdeath \(69\)"):
        data = rows("center(age) + tdeath")
    close(data.x[:, 0], (TABLE.age - TABLE.age.mean())[TABLE.tdeath.notna()])


def test_a_b_spline_says_when_it_extrapolates():
    fit = sj.cox(rows("bs(age, df=4)"))
    with pytest.warns(sj.SurvjaxNote, match="4 of the values lie outside"):
        far = np.asarray(fit.linear_predictor({"age": [100, 101, 102, 103, 60]}))
    assert np.isfinite(far).all() and abs(np.diff(far[:4], 3)[0]) > 0


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(a > 0 && b == 1)", "Write & "),
        ("I(0 < a < 1)", "cannot be chained"),
        ("I(a<-1)", "with a space"),
        ("d$a", "name alone"),
        ("I(stage == c(1, 2))", "%in%"),
        ("I(a > mean(tdeath))", "na.rm=TRUE"),
        ("I(factor(g) > 'p')", "ordered=TRUE"),
        ("I(g == 1)", "never be equal"),
        ("I(stage == '1.0')", "never be equal"),
        ("ifelse(a > 0, factor(g), 0)", "as.character"),
        ("factor(tdeath, exclude=NULL)", "is.na"),
        ("cut(age, 3, lables=1:3)", "`lables` is unknown"),
        ("a + (1 | g)", "no random effects"),
        ("a + frailty(g, distribution='gaussian')", "it is gamma"),
        ("a + frailty(g) + cluster(b)", "more than one"),
        ("a * offset(z)", "stand alone"),
        ("a + strata(g) - strata(g)", "cannot be subtracted"),
        ("__import__('os')", "Unknown function"),
        ("a.__class__", "Unknown column"),
    ],
)
def test_refusals_say_what_to_write(terms, message):
    with pytest.raises(sj.InputError, match=message):
        rows(terms)


def test_a_label_that_no_row_has_gets_a_note():
    with pytest.warns(sj.SurvjaxNote, match="no row has the label 'R'"):
        rows("I(g != 'R')")


def test_a_term_can_be_named_as_it_was_written():
    data = rows("cut(age, c(0, 60, Inf), right = FALSE) + bs(a,df=3)")
    assert data.columns("cut(age, c(0, 60, Inf), right = FALSE)") == (0,)
    assert data.columns("bs(a,df=3)") == (1, 2, 3)


def test_only_aft_has_an_intercept_to_remove():
    assert rows("g - 1").names == rows("g").names
    with pytest.raises(sj.InputError, match="always has an intercept"):
        sj.aft(rows("0 + a"))
