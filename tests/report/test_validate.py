"""The validation report and its command."""

import functools
import json

import numpy as np
import pytest
from common import OUTCOMES, TABLE, close, data, noisy

import survjax as sj
from survjax.cli import main


@pytest.mark.slow
def test_internal_validation_against_a_plain_loop():
    rows = data()
    report = sj.validate(sj.cox(rows), horizon=6, bootstrap=12, thresholds=[0.3, 0.5])

    def figures(fit, sample):
        found = sj.calibration(fit, data=sample, horizon=6)
        scores = [m(fit, data=sample, horizon=6).value for m in (sj.auc, sj.brier)]
        benefit = sj.net_benefit(fit, [0.3, 0.5], data=sample, horizon=6)
        return np.array([*scores, found.slope, found.ratio, *benefit.model])

    gaps = []
    for weights in sj.bootstrap(lambda d: d.weights, rows, replicates=12).replicates:
        fit = sj.cox(rows.with_weights(weights))
        gaps.append(figures(fit, None) - figures(fit, rows))
    got = [report.measures[name]["value"] for name in ("auc", "brier", "slope", "ratio")]
    close(
        [*got, *report.net_benefit["model"]], figures(sj.cox(rows), None) - np.mean(gaps, 0), 1e-4
    )
    assert all(m["lower"] <= m["value"] <= m["upper"] for m in report.measures.values())
    assert "corrected" in repr(report) and report.to_html().count("<img") == 3
    json.dumps(report.to_dict(), allow_nan=False)


@pytest.mark.slow
def test_the_command_validates_outside_and_scores_a_column(tmp_path, capsys):
    formula, develop, other = "Surv(time, status) ~ a + b", tmp_path / "a.csv", tmp_path / "b.csv"
    fit, new = sj.cox(sj.from_formula(formula, OUTCOMES[:70])), OUTCOMES[20:]
    OUTCOMES[:70].to_csv(develop)
    new.assign(p=np.asarray(fit.incidence(5, new))[:, 0]).to_csv(other)

    def run(*arguments):
        assert main(["validate", *map(str, arguments), "--horizon", "5", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    found = run(develop, formula, "--on", other, "--bootstrap", 40, "--html", tmp_path / "v.html")
    close(found["measures"]["auc"]["lower"], sj.auc(fit, data=new, horizon=5).lower)
    assert found["measures"]["ici"]["interval"] == "noncentral" and len(found["cohorts"]) == 2
    assert "Kaplan-Meier curve" in (tmp_path / "v.html").read_text()
    column = run(
        other,
        "Surv(time, status)",
        "--probability",
        "p",
        "--bootstrap",
        0,
        "--calibration-method",
        "cox",
    )
    assert found["calibration_method"] == column["calibration_method"] == "cox"
    for name, figure in column["measures"].items():
        close(figure["value"], found["measures"][name]["value"], 1e-6)
    assert run(other, "Surv(time, status) ~ 1", "--risk", "a")["calibration"] is None


def test_late_horizons_get_a_message():
    fit = sj.cox(data())
    with pytest.raises(sj.InputError, match="past the follow-up of the development"):
        sj.validate(fit, horizon=500)
    with pytest.raises(sj.FitError, match="too few events"):
        sj.auc(fit, horizon=0.5)
    report = sj.validate(data(), risk=data().x[:, 0], horizon=20)
    assert "still followed at the horizon 20" in report.warnings[0]


@pytest.mark.slow
def test_a_selection_is_repeated_in_each_resample():
    selection = sj.select(sj.cox(noisy()), "stepwise")
    report = sj.validate(selection, bootstrap=8)
    area = functools.partial(sj.auc, horizon=report.horizon)
    close(report.measures["auc"]["apparent"], area(selection.fit).value)
    assert report.repeated and "repeating the whole training" in report.methods_paragraph()
    assert report.measures["auc"]["optimism"] > 0


@pytest.mark.slow
def test_a_column_with_the_name_of_a_way_of_resampling_is_ambiguous():
    table = TABLE.assign(cluster=TABLE.g)
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ a", table, cluster="family"))
    for other in None, table:
        with pytest.raises(sj.InputError, match=r"ambiguous.*by='`cluster`'.*resample='cluster'"):
            sj.validate(fit, data=other, horizon=6, by="cluster")
    options = {"data": table, "horizon": 6, "bootstrap": 20}
    assert len(sj.validate(fit, by="`cluster`", **options).subgroups.groups) == 3
    resampled = sj.validate(fit, resample="row", **options)
    assert resampled.subgroups is None
    assert resampled.to_dict() == sj.validate(fit, by="row", **options).to_dict()
