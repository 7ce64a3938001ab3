"""Validation from each subject's entry or from a landmark, and landmark models."""

import functools
import json
import re

import jax
import numpy as np
import pytest
from common import FIXTURES, close

import survjax as sj
from survjax.cli import main

R = json.loads((FIXTURES / "later-start.json").read_text())
PBC = sj.datasets.load("pbc").assign(time=lambda t: t.time + t.id / 1000)
VISITS = sj.datasets.load("pbcseq")
BY_AGE = "Surv(age, age + time / 365.25, status) ~ log(bili)"
CURRENT = "Surv(start, stop, status) ~ age + log(bili)"
WINDOW = 1825 / 365.25
TIMES = [0, 365, 730, 1095]
pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote")


@functools.cache
def by_age():
    return sj.cox(sj.from_formula(BY_AGE, PBC))


@functools.cache
def visits():
    return sj.from_formula(CURRENT, VISITS, cluster="id")


@functools.cache
def stacked():
    return sj.cox(sj.landmarks(visits(), TIMES, within=1095))


def like_score(fit, want, **window):
    area = sj.auc(fit, **window)
    close([area.value, sj.brier(fit, **window).value], [want["auc"], want["brier"]], 1e-6)
    close([sj.ipa(fit, **window).value, area.se], [want["ipa"], want["auc_se"]], 1e-3)


def flat_risks(fit, rows, start, within):
    return 1 - np.diag(fit.survival(start + within, rows)) / np.diag(fit.survival(start, rows))


def test_from_each_entry_it_is_riskregressions():
    with pytest.warns(sj.SurvjaxNote, match=r"For \d+ of the 312 rows the window runs past"):
        like_score(by_age(), R["from_entry"], within=WINDOW)


def test_from_a_landmark_it_is_riskregressions():
    fit = sj.cox(visits())
    like_score(fit, R["landmark"], start=730, within=1095)
    like_score(fit, R["landmark"], start=730, horizon=1825, data=VISITS[::-1])


def test_it_is_pure():
    data = visits()

    def area(weights):
        fit = sj.cox(data.with_weights(weights))
        return sj.auc(fit, start=730, within=1095).value

    kept = np.asarray(VISITS.id % 3 > 0)
    want = sj.auc(sj.cox(data[kept]), start=730, within=1095).value
    close(jax.jit(area)(kept.astype(float)), want)


@pytest.mark.slow
@pytest.mark.parametrize("censoring_model", [None, "log(bili) + albumin"])
def test_all_else_is_as_for_outside_predictions(censoring_model, tmp_path):
    fit = sj.cox(sj.from_formula(BY_AGE, PBC, censoring_model=censoring_model))
    restarted = sj.from_formula(
        "Surv(time / 365.25, status) ~ 1", PBC, censoring_model=censoring_model
    )
    risks = flat_risks(fit, PBC, PBC.age.to_numpy(), WINDOW)
    want = sj.validate(restarted, probability=risks, horizon=WINDOW, bootstrap=0, by="sex")
    fit.save(tmp_path / "model.json")
    found = sj.validate(
        sj.load(tmp_path / "model.json"), data=PBC, within=WINDOW, bootstrap=0, by="sex"
    )
    given = sj.validate(fit.data, probability=risks, within=WINDOW, bootstrap=0, by="sex")
    for report in found, given:
        close(report.to_pandas().loc[list(want.measures), "value"], want.to_pandas().value, 1e-6)
        close(report.subgroups.to_pandas().value, want.subgroups.to_pandas().value, 1e-6)
    close(sj.calibration(fit, within=WINDOW).slope, want.measures["slope"]["value"], 1e-6)
    benefit = sj.net_benefit(fit, want.net_benefit["thresholds"], within=WINDOW)
    close(benefit.model, want.net_benefit["model"], 1e-6)
    for shown in repr(found), found.to_html():
        assert "what age explains" in " ".join(shown.split())
    assert found.to_dict()["start"] == "entry"
    if censoring_model:
        with pytest.raises(sj.InputError, match="serves only the figures that start"):
            sj.rank_r2(fit)


@pytest.mark.slow
def test_the_resamples_refit_the_model_by_subject():
    fit = sj.cox(visits())
    window = {"start": 730, "within": 1095}
    report = sj.validate(fit, bootstrap=8, key=3, by="sex", folds=2, **window)
    weights = sj.bootstrap(lambda data: data.weights, fit.data, replicates=8, key=3).replicates
    gaps = []
    for drawn in weights:
        refitted = sj.cox(fit.data.with_weights(drawn))
        gaps.append(
            sj.brier(refitted, **window).value - sj.brier(refitted, data=fit.data, **window).value
        )
    close(report.measures["brier"]["optimism"], np.mean(gaps), 1e-3)
    assert report.start == 730 and report.cohorts["development"]["n"] == 278
    assert "within 1095 of the landmark at 730" in report.to_html()


@pytest.mark.slow
def test_true_risks_calibrate_under_late_entry_and_with_a_marker_that_changes():
    rng = np.random.default_rng(0)
    n = 20_000
    entry = rng.uniform(50, 70, n)
    first = rng.normal(size=n)
    second = 0.6 * first + 0.8 * rng.normal(size=n)  # measured four years on

    def exit_after(start, marker):
        """Under the hazard 4e-5 exp(0.09 age + 0.5 marker)."""
        gain = rng.exponential(size=n) * 0.09 / (4e-5 * np.exp(0.5 * marker))
        return np.log(np.exp(0.09 * start) + gain) / 0.09

    early = exit_after(entry, first)
    lives = early > entry + 4
    death = np.where(lives, exit_after(entry + 4, second), early)
    end = np.minimum(death, entry + rng.uniform(2, 14, n))
    seen_again = end > entry + 4
    data = sj.from_arrays(
        np.append(np.minimum(end, entry + 4), end[seen_again]),
        np.append((death == end) & ~seen_again, (death == end)[seen_again]),
        np.append(first, second[seen_again]),
        start=np.append(entry, entry[seen_again] + 4),
        cluster=np.append(np.arange(n), np.flatnonzero(seen_again)),
    )
    fit = sj.cox(data, robust=False)
    found = sj.calibration(fit, within=4)
    assert (
        abs(found.slope - 1) < 3 * found.slope_se and abs(found.intercept) < 3 * found.intercept_se
    )
    truth = -np.expm1(-4e-5 / 0.09 * np.exp(0.5) * (np.exp(0.09 * 65) - np.exp(0.09 * 60)))
    close(sj.predict(fit, [[1.0]], start=60, within=5).risk, truth, 0.08)
    # A landmark model needs no assumption on how the marker goes on.
    found = sj.calibration(sj.cox(sj.landmarks(data, [60, 65, 70], within=6)), start=65)
    assert (
        abs(found.slope - 1) < 3 * found.slope_se and abs(found.intercept) < 3 * found.intercept_se
    )


def test_a_landmark_model_is_rs():
    fit = stacked()
    assert fit.data.n == R["stacked"]["n"]
    close([fit.coef, fit.se], [R["stacked"]["coef"], R["stacked"]["se"]], 1e-6)


def test_stacking_by_hand():
    """The first subject's marker rises at 2; the second has a gap from 1; the third dies at 2."""
    data = sj.from_arrays(
        [2, 5, 1, 6, 2],
        [0, 1, 0, 1, 1],
        [10, 11, 20, 21, 30],
        start=[0, 2, 0, 3, 0],
        cluster=list("aabbc"),
    )
    stack = sj.landmarks(data, [0, 2], within=3)
    rows = np.column_stack([stack.start, stack.time, stack.event, stack.x, stack.cluster])
    close(rows, [[0, 3, 0, 10, 0], [0, 1, 0, 20, 1], [0, 2, 1, 30, 2], [2, 5, 1, 11, 0]])
    close(sj.landmarks(data, [0, 2], within=3, covariates="entry").x[:, 0], [10, 20, 30, 10])


def test_a_landmark_model_predicts_and_is_scored_at_its_landmarks(tmp_path):
    fit = stacked()
    fit.save(tmp_path / "model.json")
    rows = VISITS[(VISITS.start <= 730) & (VISITS.stop > 730)]
    want = np.asarray(fit.incidence(1825, rows, strata=730))[:, 0]
    scored = sj.brier(
        visits(),
        probability=np.asarray(fit.incidence(1825, VISITS, strata=730))[:, 0],
        start=730,
        within=1095,
    )
    for model in fit, sj.load(tmp_path / "model.json"):
        close(sj.predict(model, rows, start=730, within=1095).risk, want)
        close(sj.brier(model, data=VISITS, start=730).value, scored.value)
    close(sj.brier(fit, start=730).value, scored.value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.predict(stacked(), VISITS[:2], start=100, within=9), "landmarks alone"),
        (lambda: sj.predict(stacked(), VISITS[:2], start=0, within=2000), "says nothing|past the"),
        (lambda: sj.predict(stacked(), VISITS[:2], horizon=100), "say which with `start=`"),
        (lambda: stacked().survival(100, VISITS[:2]), "a baseline for each landmark"),
        (lambda: sj.auc(stacked(), within=2000), "follows its subjects for 1095"),
        (lambda: sj.landmarks(visits(), [0, 9000], within=9), "at risk at the landmark 9000"),
        (lambda: sj.landmarks(sj.from_formula(CURRENT, VISITS), [0], within=9), "`cluster=`"),
        (lambda: sj.auc(by_age(), horizon=70), "take `within=`"),
        (lambda: sj.auc(by_age(), start=99, within=1), "Nobody is at risk"),
        (lambda: sj.auc(by_age(), start=60, horizon=5), "does not lie after the start"),
        (lambda: sj.auc(by_age(), start=[60, 61], within=5), "must be one time"),
        (lambda: sj.validate(by_age(), within=5, horizon=70), "either `horizon=`"),
        (lambda: sj.validate(by_age(), within=50), "lies past the follow-up"),
    ],
)
def test_a_slip_gets_a_sentence(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_command(capsys):
    arguments = "--cluster=id --start=730 --within=365,1095 --bootstrap=0 --on=pbcseq --json"
    assert main(["validate", "pbcseq", CURRENT, *arguments.split()]) == 0
    report = json.loads(capsys.readouterr().out)["horizons"]["1095"]
    close(report["measures"]["auc"]["value"], R["landmark"]["auc"])


@pytest.mark.slow
def test_each_landmarks_figure_is_that_of_its_own_model():
    found = sj.over_landmarks(visits(), TIMES, within=1095, bootstrap=30)
    at_entry = sj.cox(sj.landmarks(visits(), TIMES, within=1095, covariates="entry"))
    for curve, fit in ("current", stacked()), ("entry", at_entry):
        close(found.figures[curve]["apparent"], [sj.ipa(fit, start=s).value for s in TIMES], 1e-4)
    table = found.to_pandas()
    close(table.gain, table.current - table.entry)
    assert (table.current_lower < table.current).all() and table.at_risk[730] == 278
    lines = sj.plots.over_landmarks(found).lines
    close([line.get_ydata() for line in lines], [table.current, table.entry])
    assert "<img" in found.to_html() and json.dumps(found.to_dict())


@pytest.mark.slow
def test_a_page_under_late_entry_has_true_labels_and_the_usual_warnings():
    report = sj.explain(by_age())
    page = " ".join(re.sub("<[^>]*>", " ", report.to_html()).split())
    assert (
        f"Longest follow-up {PBC.time.max() / 365.25:.4f}" in page and "First entry 26.27" in page
    )
    assert sj.plots.kaplan_meier(by_age().data).dataLim.x0 == PBC.age.min()
    curve = sj.plots.survival_curves(by_age(), {"bili": 1}).lines[0]
    close([curve.get_xdata()[0], curve.get_ydata()[0]], [PBC.age.min(), 1])

    veteran = sj.datasets.load("veteran").assign(entry=lambda t: t.index % 2 / 2)
    said = [
        [
            line
            for line in sj.explain(sj.cox(sj.from_formula(formula, veteran))).cautions
            if "fade" in line
        ]
        for formula in ("Surv(time, status) ~ karno", "Surv(entry, time, status) ~ karno")
    ]
    assert said[0] and said[0] == said[1]
