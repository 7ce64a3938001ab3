"""Every report leads with the figure to quote, then warns, and gives routine facts last, once."""

import html
import math

import numpy as np
import pytest
from common import TABLE, data, sample

import survjax as sj
from survjax.base.text import Answer, Layout, as_text
from survjax.report.by_cause import ByCause
from survjax.report.presented import Presented
from survjax.validation.figure import Adjustment, Figure, Interval, to_quote


def opens_with(page, sentence):
    return 0 < page.index(html.escape(sentence)) < min(page.index("<h2"), page.index("<table"))


def test_explain_gives_the_answer_the_warnings_the_tables_and_then_the_facts():
    time, event, x = sample()
    report = sj.explain(sj.cox(sj.from_arrays(np.ceil(time / 8), event, x)))  # very coarse times
    limits = report.limits["kent_oquigley"]
    answer = "Kent-O'Quigley is {debiased:.3f} (95% interval {lower:.3f}-{upper:.3f}), debiased."
    opening, warnings, table, *_, facts = repr(report).split("\n\n")
    assert opening.startswith(answer.format(**limits))
    assert warnings.startswith(f"Warning: {report.cautions[0]}")
    assert table.startswith("Measure") and facts.startswith("The last event")
    page = report.to_html()
    assert opens_with(page, answer.format(**limits)) and opens_with(page, report.cautions[0])


@pytest.mark.slow
def test_all_the_measures_share_a_few_lines_of_facts():
    report = sj.explain(sj.cox(data(ties=False)), measures="all")
    assert len(report.facts) <= 4
    assert repr(report).count("lower is better") == 1
    assert repr(report).count(f"horizon {report.horizon_of('auc'):g}") == 1


def test_a_problem_of_the_fit_is_a_warning_and_is_said_once():
    rows = data(ties=False)
    with pytest.warns(sj.SurvjaxWarning):
        fit = sj.cox(rows.with_x(rows.x[:, [0, 0]]))
    (problem,) = fit.problems()
    text = repr(sj.explain(fit, measures="concordance"))
    assert f"Warning: {problem}" in text and text.count(problem) == 1


def test_a_validation_leads_with_its_figures_at_the_horizon():
    report = sj.validate(data(), risk=data().x[:, 0], horizon=20)
    value = report.measures["rank_r2"]["value"]
    answer = f"R_E (explained ranking) at the horizon 20 is {value:.3f} (analytic 95% interval"
    assert repr(report).startswith(answer)
    assert repr(report).index("Warning: Only") < repr(report).index("External validation")


def test_the_figure_to_quote_is_the_first_of_the_best_supported():
    bare = Figure(name="a", label="A", apparent=0.4)
    analytic = Figure(name="b", label="B", apparent=0.4, interval=Interval(0.3, 0.5, "analytic"))
    adjusted = {"apparent": 0.4, "adjustment": Adjustment.DEBIASED}
    interval = Interval(0.2, 0.5, "noncentral")
    debiased = Figure(name="c", label="C", adjusted=0.35, interval=interval, **adjusted)
    lost = Figure(name="d", label="D", adjusted=math.nan, interval=interval, **adjusted)
    assert to_quote([lost, bare, analytic, debiased]) is debiased
    assert to_quote([lost, bare, analytic]) is analytic
    assert analytic.in_words(0.9) == "B is 0.400 (analytic 90% interval 0.300-0.500), apparent."
    assert lost.in_words(0.95) == "D is 0.400 (no interval), apparent."


class Stub(Presented):
    def __init__(self, name):
        self.name = name

    def layout(self):
        return Layout(
            answer=Answer([f"answer {self.name}"], ["advice"]),
            warnings=["shared", f"warning {self.name}"],
            body=[f"table {self.name}"],
            notes=["fact", f"fact {self.name}"],
        )


def test_several_reports_lead_with_all_their_answers_and_say_once_what_they_share():
    report = ByCause({1: Stub("a"), 2: Stub("b")}, None, "Title")
    assert as_text(report.sections()).split("\n\n") == [
        "Cause 1: answer a\nCause 2: answer b\nadvice",
        "Warning: shared\nWarning: Cause 1: warning a\nWarning: Cause 2: warning b",
        *["== Cause 1", "table a", "fact a", "== Cause 2", "table b", "fact b"],
        "fact",
    ]
    assert report.to_html().count("<p>fact</p>") == 1


class Chapter(Stub):
    def html_blocks(self, notes):
        return [f"<h2>only {self.name}</h2>", "<h2>in each</h2>"]

    def sources(self):
        return ["Harrell et al., 1982"]


def test_a_page_of_several_reports_shows_what_they_share_once_and_last():
    page = ByCause({1: Chapter("a"), "<b>": Chapter("b")}, None, "Title").to_html()
    common = "Common to: Cause 1, Cause &lt;b&gt;"
    in_order = ["only a", "only b", common, "in each", "<p>fact</p>", "Harrell"]
    assert all(page.count(text) == 1 for text in in_order)
    assert sorted(in_order, key=page.index) == in_order


def test_a_table_says_why_a_spline_has_no_hazard_ratio():
    bent = sj.cox(sj.from_formula("Surv(time, status) ~ rcs(a, 3)", TABLE))
    straight = sj.cox(sj.from_formula("Surv(time, status) ~ a", TABLE))
    assert "have no hazard ratio" in repr(bent) and "have no hazard ratio" in bent._repr_html_()
    assert "no hazard ratio" not in repr(straight)
