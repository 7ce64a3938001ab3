"""Durations as times, the end of follow-up, and what weights stand for."""

import datetime

import numpy as np
import pandas as pd
import pytest
from common import CASES, close, data

import survjax as sj


def case(name):
    return pd.read_csv(CASES / f"{name}.csv")


@pytest.mark.parametrize(
    "fifty", [pd.Timedelta(days=50), np.timedelta64(1200, "h"), datetime.timedelta(days=50)]
)
def test_durations_as_query_times(fifty):
    table = case("small")
    rows = sj.from_formula(
        "Surv(time, status) ~ x", table.assign(time=pd.to_timedelta(table.time, "D"))
    )
    fit = sj.cox(rows)
    for times in fifty, [fifty], pd.Series([fifty]):
        close(fit.survival(times, {"x": [0]}), [[0.3996169]], 1e-6)
        close(sj.kaplan_meier(rows, times), [0.4160839], 1e-6)
    close(sj.concordance(fit, horizon=fifty).value, 0.6189112, 1e-6)
    close(
        sj.explain(fit, measures="concordance", horizon=fifty).measures["concordance"].value,
        0.6189112,
        1e-6,
    )
    assert sj.split_follow_up(rows, [fifty]).n == sj.split_follow_up(rows, [50]).n > rows.n
    with pytest.raises(sj.InputError, match="unknown unit"):
        sj.kaplan_meier(sj.from_formula("Surv(time, status) ~ x", table), fifty)
    with pytest.raises(sj.InputError, match="must be a number, or a duration"):
        fit.survival(np.datetime64("2020-01-01"))


def test_ipa_at_the_end_of_follow_up():
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ x", case("ipa-study-end")))
    close(sj.ipa(fit, horizon=60).value, 0.06534499, 1e-6)
    with pytest.warns(sj.SurvjaxWarning), pytest.raises(sj.FitError, match="follow-up ends at 60"):
        sj.ipa(fit, horizon=61)


def test_efrons_rule_counts_rows_and_not_their_weights():
    table = case("counts-efron")
    weighted = sj.from_formula("Surv(time, status) ~ x", table, weights="k")
    repeated = sj.from_formula("Surv(time, status) ~ x", table.loc[table.index.repeat(table.k)])
    close([sj.cox(weighted).coef, sj.cox(repeated).coef], [[0.536], [0.638]], 1e-3)
    close(sj.cox(weighted, ties="breslow").coef, sj.cox(repeated, ties="breslow").coef)


def test_large_whole_weights_are_counts_unless_declared():
    weights = np.random.default_rng(0).integers(200, 900, 120)
    with pytest.warns(sj.SurvjaxNote, match="read as counts.*weight_type='sampling'"):
        counted = sj.cox(data(weights=weights))
    close(sj.cox(data(weights=weights, weight_type="counts")).se, counted.se)
    sampled = sj.cox(data(weights=weights, weight_type="sampling"))
    close([sampled.coef, sampled.se], [counted.coef, sj.cox(data(weights=weights / 500.5)).se])
    assert np.all(sampled.se > 10 * counted.se)
