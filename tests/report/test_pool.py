"""Rubin's rules."""

import dataclasses

import numpy as np
import pytest
from common import TABLE, close, data
from scipy import stats

import survjax as sj
from survjax.validation.figure import Interval


def test_pooling_by_hand():
    report, z = sj.explain(sj.cox(data()), measures="rank_r2,kent_oquigley"), stats.norm.ppf(0.975)

    def with_z(centre):
        """Fisher's z is `centre` for both measures, with an error of 0.1."""
        ends = np.tanh(centre + np.array([0, -0.1 * z, 0.1 * z]))
        parts = {"rank_r2": ends, "kent_oquigley": ends**2}
        figures = {
            name: dataclasses.replace(
                report.figures[name], adjusted=value, interval=Interval(lower, upper, "noncentral")
            )
            for name, (value, lower, upper) in parts.items()
        }
        return dataclasses.replace(report, figures=figures)

    pooled = sj.pool([with_z(centre) for centre in (0.4, 0.5, 0.6)])
    # Within 0.01 and between 0.01: the total is 0.01 + 4/3 x 0.01, of which 4/7 is between.
    half = stats.t.ppf(0.975, 2 * (7 / 4) ** 2) * np.sqrt(0.07 / 3)
    want = np.tanh([0.5, 0.5 - half, 0.5 + half])
    table = pooled.to_pandas()
    close(table[["value", "lower", "upper"]], [want, want**2])
    assert repr(pooled).startswith(f"R_E is {want[0]:.3f} (95% interval {want[1]:.3f}-")
    assert "R_E is" in pooled.to_html()
    close(table.missing, [4 / 7] * 2)
    close(pooled.coefficients["x0"]["se"], report.fit.se[0])
    with pytest.raises(sj.InputError, match="differ in their measures"):
        sj.pool([report, sj.explain(report.fit, measures="rank_r2")])


@pytest.mark.parametrize(
    ("formula", "options", "difference"),
    [
        ("Surv(exact, status) ~ a", {}, r"outcome \(time, status, against exact, status\)"),
        ("Surv(time, b) ~ a", {}, "outcome"),
        ("Surv(time, status) ~ a + strata(s)", {}, r"strata \(none, against s\)"),
        ("Surv(time, status) ~ a", {"weights": "count"}, "weights"),
        ("Surv(time, status) ~ a", {"cluster": "family"}, "clusters"),
    ],
)
def test_reports_of_other_analyses_are_refused(formula, options, difference):
    first = sj.explain(sj.cox(sj.from_formula("Surv(time, status) ~ a", TABLE)), measures="rank_r2")
    other = dataclasses.replace(first.fit, data=sj.from_formula(formula, TABLE, **options))
    with pytest.raises(sj.InputError, match=f"differ in their {difference}"):
        sj.pool([first, dataclasses.replace(first, fit=other)])


def test_so_are_arrays_with_other_outcomes_and_other_options():
    first = sj.explain(sj.cox(data(ties=False)), measures="rank_r2")
    for change, difference in ({"data": data(1)}, "outcome"), ({"ties": "breslow"}, "model.*Bres"):
        other = dataclasses.replace(first, fit=dataclasses.replace(first.fit, **change))
        with pytest.raises(sj.InputError, match=f"differ in their {difference}"):
            sj.pool([first, other])


@pytest.mark.slow
def test_frequency_weights_give_the_degrees_of_freedom_of_repeated_rows():
    def pooled(rows, **options):
        tables = [rows.assign(a=rows.a + shift * rows.b) for shift in (0, 0.5)]
        made = [sj.from_formula("Surv(time, status) ~ a", table, **options) for table in tables]
        reports = [sj.explain(sj.cox(one, ties="breslow"), measures="concordance") for one in made]
        return sj.pool(reports).coefficients["a"]["df"]

    close(pooled(TABLE, weights="count"), pooled(TABLE.loc[TABLE.index.repeat(TABLE["count"])]))


def test_a_warning_is_given_once_although_its_numbers_differ():
    report = sj.explain(sj.cox(data(ties=False)), measures="rank_r2")
    of_tables = [
        ["It fades (z = -4.3).", "'dose 1' is odd.", "x1 is odd.", "5 are lost.", "6 are lost."],
        ["It fades (z = -3.85).", "'dose 2' is odd.", "x2 is odd.", "5 are lost."],
        [],
    ]
    pooled = sj.pool([dataclasses.replace(report, cautions=lines) for lines in of_tables])
    assert pooled.warnings == [
        "It fades (z = -4.3). (In 2 of 3 tables; the numbers are the first's.)",
        *["'dose 1' is odd.", "x1 is odd.", "5 are lost.", "6 are lost."],
        *["'dose 2' is odd.", "x2 is odd."],
    ]
    assert report.fit.title() in repr(pooled)


def test_pooled_validations_name_their_horizon():
    report = sj.validate(data(), risk=data().x[:, 0], horizon=20)
    assert repr(sj.pool([report, report])).startswith("R_E (explained ranking) at the horizon 20 ")
