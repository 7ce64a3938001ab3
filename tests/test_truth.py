"""A quick slice of the truth study, and what its published table must hold."""

import dataclasses
import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from common import ROOT, close, data
from scipy import special, stats

import survjax as sj
from examples.truth_designs import DESIGNS
from examples.truth_figures import Explained
from survjax.measures.needs import DropOut
from survjax.measures.registry import MEASURES
from survjax.validation.traits import REPORTED

STUDY = pd.read_csv(ROOT / "docs" / "truth.csv")
OWN = [name for name, entry in MEASURES.items() if entry.compute.__module__.startswith("survjax")]
EVERY_MEASURE = Explained(sj.cox, tuple(OWN), 0).truth
pytestmark = pytest.mark.filterwarnings(
    "ignore:The censoring weights are extreme", "ignore:.* cannot use the censoring model"
)


def test_the_study_leaves_no_figure_or_design_out():
    studied = STUDY[STUDY.model.isna()].groupby("use").figure.agg(set)
    assert studied["explain"] >= set(OWN) and set(STUDY.design) == set(DESIGNS)
    assert studied["internal"] == studied["external"] >= {*REPORTED, "observed", "model"}


@functools.cache
def values(name, complete):
    """The same sixteen cohorts, as they are observed or in full."""
    design = DESIGNS[name]
    design = design.in_full(2000) if complete else dataclasses.replace(design, n=2000)
    return sj.simulate(EVERY_MEASURE, design, runs=16, chunk_size=1).values


def biased(name):
    """The measures that miss their uncensored value by four errors, and by 0.003."""
    gaps = {n: values(name, False)[n] - values(name, True)[n] for n in OWN}
    return {n for n, gap in gaps.items() if abs(gap.mean()) > max(4 * stats.sem(gap), 0.003)}


def excused(*kinds):
    kinds += DropOut.IGNORED, DropOut.DILUTES
    return {name for name in OWN if MEASURES[name].dropout in kinds}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["no effect", "strong effect", "skewed, tied", "rare level"])
def test_independent_drop_out_moves_only_the_measures_that_say_so(name):
    known = {"xu_oquigley"} if name == "skewed, tied" else set()  # a fault that the manual states
    assert biased(name) - excused() == known


@pytest.mark.slow
def test_dependent_drop_out_needs_the_censoring_model():
    assert {"auc", "ipa", "rank_r2"} <= biased("dependent censoring")
    assert biased("the same, modelled") <= excused(DropOut.KAPLAN_MEIER)


# What the reports say in each design that has a cell under 90%.
WARNINGS = {
    "24 columns": "With the lasso and many columns",
    "skewed, tied": "quarter of the events share one time",
    "heavy censoring": "drop out, which moves .*Cox-Snell",
    "dependent censoring": "Censoring depends on the risk",
    "the same, modelled": "drop out, which moves .*Cox-Snell",
    "non-proportional": "The effects fade with time",
    "delayed entry": "hides early events, which lowers Cox-Snell",
    "rare codes": "events have the rarer value .* raises `time_r2`",
}


@pytest.mark.slow
def test_the_reports_warn_wherever_an_interval_covers_poorly():
    poor = STUDY[STUDY.coverage < 89.5]
    assert set(poor.design) == set(WARNINGS)
    of_explain = poor.use.isin(["explain", "no bootstrap", "Wald"])
    for (name, explained), cells in poor.groupby(["design", of_explain]):
        cohort = DESIGNS[name](jax.random.key(0))
        if "Lin-Ying" in set(cells.model):
            fit = sj.lin_ying(cohort)
        else:
            fit = sj.cox(cohort, lasso=10.0 if "lasso" in set(cells.model) else None)
        if explained:
            measure = "cox_snell" if fit.model == "cox" else "concordance"
            said = sj.explain(fit, measures=measure).cautions
        else:
            said = sj.validate(fit, data=cohort, horizon=0.5, bootstrap=0).to_dict()["warnings"]
        assert re.search(WARNINGS[name], " ".join(said)), name


@pytest.mark.slow
def test_the_large_cohorts_meet_the_closed_forms():
    concordance = stats.norm(0, np.sqrt(2)).expect(lambda gap: special.expit(abs(gap)))
    for name, want in ("gonen_heller", concordance), ("latent_r2", 1 / (1 + np.pi**2 / 6)):
        found = values("strong effect", True)[name]
        close(found.mean(), want, 0, 4 * stats.sem(found))


@pytest.mark.slow
def test_aalens_intervals_allow_for_the_noise_in_its_effects():
    report = sj.explain(sj.aalen(data()), bootstrap=50)
    found, drawn = report.to_dict()["measures"], report.bootstrap.replicates
    centre = 2 * found["rank_r2"]["value"] - drawn["rank_r2"].mean()
    want = centre + np.array([-1, 0, 1]) * 1.959964 * drawn["rank_r2"].std(ddof=1)
    close([found["rank_r2"][part] for part in ("lower", "debiased", "upper")], want, 1e-6)
    assert found["time_r2"]["upper"] >= np.quantile(drawn["time_r2"], 0.975) - 1e-12


@pytest.mark.slow
def test_the_calibration_error_of_true_risks_may_be_zero():
    rng = np.random.default_rng(0)
    lower = []
    for rate in np.exp(rng.normal(size=(10, 200))):
        time = rng.exponential(1 / rate)
        cohort = sj.from_arrays(np.minimum(time, 1), time < 1)
        report = sj.validate(cohort, probability=-np.expm1(-rate / 2), horizon=0.5, bootstrap=100)
        lower.append(report.measures["ici"]["lower"])
    assert lower.count(0) >= 8
