"""Resamples that separate, and steps that resamples do not repeat."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from common import CASES, FIXTURES, close, data

import survjax as sj

SITES = pd.read_csv(CASES / "one-event-site.csv")
FORMULA = "Surv(time, status) ~ x + z + site"
pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ (replicates|folds) failed")


@pytest.fixture(scope="module")
def fit():
    return sj.cox(sj.from_formula(FORMULA, SITES))


def test_a_measure_without_a_limit_gets_no_interval_and_the_others_lose_no_resample(fit):
    report = sj.explain(fit, bootstrap=1000)
    found = report.to_dict()
    lost = found["measures"].pop("kent_oquigley")
    assert [lost[part] for part in ("debiased", "lower", "upper", "interval")] == [None] * 4
    assert lost["failed"] == 378 and "378 of 1000 resamples failed for Kent" in found["warnings"][0]
    assert found["warnings"][0] in repr(report) and "378 for Kent" in report.to_html()
    for kept in found["measures"].values():
        assert kept["failed"] == 0 and kept["lower"] < kept["debiased"] < kept["value"]


def test_the_limit_is_the_fit_without_the_level_that_has_no_events(fit):
    lone = ((SITES.site == "C") & (SITES.status == 1)).to_numpy()

    def statistic(rows):
        refitted = fit.refit(rows.with_rows(weight=rows.rows.base * rows.sort(~lone)))
        return refitted.coef, refitted.loglik, refitted.linear_predictor()[0], rows.weights

    coef, loglik, predictor, _ = sj.bootstrap(statistic, fit.data, replicates=2).estimate
    without = sj.cox(sj.from_formula(FORMULA, SITES[SITES.site != "C"]))
    close([*coef[:3], loglik], [*without.coef, without.loglik], 1e-5)
    assert np.isnan([coef[3], predictor]).all()


def test_an_ordinary_interval_goes_when_over_a_tenth_fail(fit):
    drawn = sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=100)
    for method in "percentile", "normal", "bc":
        assert np.isnan(drawn.interval(method)[0]).tolist() == [False, False, False, True]


@pytest.mark.slow
@pytest.mark.long
def test_every_report_counts_what_still_fails(fit):
    assert sj.validate(fit, bootstrap=100).failed == 0
    early = sj.validate(fit, horizon=np.sort(SITES.time[SITES.status == 1])[0], bootstrap=100)
    area = early.to_dict()["measures"]["auc"]
    assert area["failed"] > 10 and area["value"] is area["lower"] is None
    assert any(f"{area['failed']} of 100 resamples failed" in line for line in early.warnings)
    assert f"{area['failed']} for AUC" in early.methods_paragraph()

    found = sj.optimism(fit, [sj.heller, sj.concordance], replicates=100)
    assert np.isnan(found.corrected["heller"]) and found.failures["concordance"] == 0
    assert "failed for heller" in repr(found)
    pair = sj.compare(sj.cox(fit.data.select("x")), fit, measures="heller,rank_r2", bootstrap=100)
    assert [r["lower"] is None for r in pair.records] == [True, True, True, False]
    assert "failed for Heller of model 2" in pair.warnings[0]
    assert np.isnan(sj.debias(fit, "heller", bootstrap=100)["heller"].value)
    with pytest.warns(sj.SurvjaxWarning):
        assert np.isnan(sj.shapley(fit, "heller", bootstrap=30).lower).all()
    assert sj.cross_validate(fit, sj.concordance, folds=5).failed == 0
    assert sj.stability(sj.select(fit, "stepwise"), replicates=30).failed == 0


def test_a_released_checkpoint_goes_on_and_its_failed_runs_are_done_again(fit, tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-v1-separated", tmp_path / "copy")
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    found, fresh = (
        sj.bootstrap(lambda d: fit.refit(d).coef[:2], fit.data, replicates=40, checkpoint=place)
        for place in (folder, None)
    )
    close(found.replicates, fresh.replicates)
    assert stored == {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_released_validation_is_kept_and_run_again_beside(fit, tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-v1-validation", tmp_path / "copy")
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.warns(sj.SurvjaxNote, match="without a calibration intercept"):
        found = sj.validate(fit, bootstrap=100, checkpoint=folder)
    close(*(r.measures["slope"]["value"] for r in (found, sj.validate(fit, bootstrap=100))))
    assert all(path.read_bytes() == content for path, content in stored.items())


@pytest.mark.filterwarnings("ignore:Overfitting")
def test_a_scores_training_is_said_not_to_be_allowed_for():
    rows = data()
    trained = sj.cox(sj.scored(-np.log(rows.time) + 0.5 * rows.x[:, 0], rows))
    said = "training is not allowed for"
    for use in (
        lambda: sj.explain(trained, measures="concordance"),
        lambda: sj.cross_validate(trained, sj.concordance, folds=3),
        lambda: sj.compare(sj.cox(rows), trained, measures="concordance", bootstrap=0),
    ):
        with pytest.warns(sj.SurvjaxNote, match=said):
            assert said in repr(use())
    with pytest.warns(sj.SurvjaxNote, match=said):
        assert said in sj.explain(trained).to_dict()["warnings"][0]
    with pytest.warns(sj.SurvjaxNote, match=said):
        jax.eval_shape(lambda one: sj.debias(one, "concordance"), trained)


@pytest.mark.slow
def test_the_other_corrections_say_so_too():
    rows = data()
    trained = sj.cox(sj.scored(rows.x[:, 0], rows))
    chosen = sj.select(sj.cox(rows), "stepwise").chosen
    for one, said in (trained, "training is not allowed for"), (chosen, "not being repeated"):
        for use, options in (
            (sj.optimism, {"measures": sj.concordance, "replicates": 20}),
            (sj.validate, {"bootstrap": 20}),
            (sj.shapley, {}),
        ):
            with pytest.warns(sj.SurvjaxNote, match=said):
                assert said in repr(found := use(one, **options))
            assert use is not sj.validate or "was not allowed for" in found.methods_paragraph()
