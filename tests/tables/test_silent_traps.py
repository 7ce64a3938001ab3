"""Codes that look like numbers, the outcome among its covariates, and oversized designs."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from common import close

import survjax as sj

VETERAN = sj.datasets.load("veteran")
OUTCOME = "Surv(time, status) ~ "
CODES = VETERAN.assign(code=VETERAN.celltype.astype(str).map({"squamous": "01", "large": "10"}))
CODES["code"] = CODES.code.fillna("02")
ICD = VETERAN.assign(icd=np.where(VETERAN.index % 2, "250.1", "250.10"))


def quietly(formula, table, **options):
    with warnings.catch_warnings(action="error"):
        return sj.from_formula(formula, table, **options)


def test_text_codes_are_a_factor_and_new_rows_may_come_as_a_text_file(tmp_path):
    CODES[["time", "status", "code"]].to_stata(tmp_path / "t.dta")
    for source in tmp_path / "t.dta", pl.from_pandas(CODES), CODES:
        fit = sj.cox(quietly(OUTCOME + "code", source))
        close(fit.coef, [1.047, 0.227], 0, 5e-4)
    CODES.to_csv(tmp_path / "t.csv")
    close(fit.linear_predictor(tmp_path / "t.csv"), fit.linear_predictor())


def test_text_that_is_read_as_numbers_gets_a_note(tmp_path):
    with pytest.warns(sj.SurvjaxNote, match=r"'karno' holds text.*factor\(karno\)"):
        close(
            sj.from_formula(OUTCOME + "karno", VETERAN.astype({"karno": str})).x[:, 0],
            VETERAN.karno,
        )
    with pytest.warns(sj.SurvjaxNote, match="`x` holds text"):
        sj.from_arrays(CODES.time, CODES.status, CODES[["age", "code"]])
    CODES.to_csv(tmp_path / "t.csv")
    with pytest.warns(sj.SurvjaxNote, match="text such as '01'"):
        assert sj.from_formula(OUTCOME + "code", tmp_path / "t.csv").p == 1
    quietly(OUTCOME + "karno + factor(code)", tmp_path / "t.csv")


@pytest.mark.parametrize("as_file", [False, True])
def test_distinct_labels_never_merge(as_file, tmp_path):
    def handed(table):
        table.to_csv(tmp_path / "t.csv")
        return tmp_path / "t.csv" if as_file else table

    assert quietly(OUTCOME + "age + strata(icd)", handed(ICD)).labels.strata == ("250.1", "250.10")
    assert len(set(quietly(OUTCOME + "age", handed(ICD), cluster="icd").cluster.tolist())) == 2
    fit = sj.cox(quietly(OUTCOME + "factor(icd)", handed(ICD)))
    assert fit.names == ("factor(icd)[T.250.10]",)
    close(fit.linear_predictor(handed(ICD[:1])), fit.coef)
    close(fit.linear_predictor(handed(ICD[1:2])), [0])


def test_crossed_strata_do_not_merge_by_their_commas():
    table = VETERAN.assign(g=np.resize(["a, b", "a"], 137), h=np.resize(["c", "b, c"], 137))
    with pytest.raises(sj.InputError, match="would get one name"):
        sj.from_formula(OUTCOME + "age + strata(g, h)", table)


@pytest.mark.parametrize(
    "formula",
    [
        OUTCOME + "karno + karno:log(time)",
        OUTCOME + "karno + TIME",
        OUTCOME + "karno + strata(time > 90)",
        OUTCOME + "karno + offset(status)",
        "Surv(age, age + time / 365, status) ~ I(time > 30)",
    ],
)
def test_the_outcome_on_both_sides_gets_a_warning(formula):
    with pytest.warns(sj.SurvjaxWarning, match="on both sides.*`split_follow_up`"):
        sj.from_formula(formula, VETERAN)


def test_what_is_known_at_the_start_is_no_outcome():
    table = VETERAN.assign(entry=VETERAN.age, exit=VETERAN.age + VETERAN.time)
    quietly("Surv(exit - entry, status) ~ entry", table)
    quietly("Surv(age, age + time, status) ~ age", table)
    days = pd.DataFrame({"id": [1, 1, 2, 2, 2], "stop": [1, 2, 1, 2, 3], "e": [0, 1, 0, 0, 1]})
    quietly("Surv(stop - 1, stop + 0, e) ~ id", days)
    quietly("Surv(start, stop, e) ~ id:log(stop)", days.assign(start=days.stop - 1))


@pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
def test_reports_and_saved_models_repeat_that_warning(tmp_path):
    data = sj.from_formula(OUTCOME + "karno + karno:log(time)", VETERAN)
    report = sj.explain(fit := sj.cox(data), measures="concordance")
    assert "on both sides" in report.to_dict()["warnings"][0] and "split_follow_up" in repr(report)
    fit.save(tmp_path / "m.json")
    assert "on both sides" in repr(sj.load(tmp_path / "m.json"))
    assert "both sides" not in repr(
        sj.explain(sj.cox(data.select("karno")), measures="concordance")
    )
    copied = sj.from_arrays(VETERAN.time, VETERAN.status, VETERAN[["karno", "time"]])
    assert "'time' is made from it" in repr(
        sj.explain(sj.cox(copied, penalty=1e4), measures="concordance")
    )


def test_a_vast_interaction_is_refused_at_once():
    rows = np.arange(5000)
    table = {"time": 1 + rows, "status": rows % 2, "k": rows % 501, "h": rows % 101}
    with pytest.raises(sj.InputError, match="fewer levels"):
        sj.from_formula(OUTCOME + "factor(k) * factor(h)", table)
    with pytest.raises(sj.InputError, match="limits are 5,000 columns"):
        sj.from_formula(OUTCOME + "k", table, censoring_model="~ factor(k) * factor(h)")
