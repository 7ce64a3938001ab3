"""A fit of split follow-up, used through the columns that the user had before the split."""

import functools
import json

import numpy as np
import pytest
from common import FIXTURES, close

import survjax as sj
from survjax.cli import main
from survjax.saving import file

R = json.loads((FIXTURES / "later-start.json").read_text())["split"]
TABLE = sj.datasets.load("veteran")
FORMULA = "Surv(time, status) ~ karno + age"
SUBJECT = {"karno": 90, "age": 60}
pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote")


@functools.cache
def split(model=sj.cox, formula=FORMULA, varying="karno"):
    return model(sj.split_follow_up(sj.from_formula(formula, TABLE), [90], varying=[varying]))


def test_the_risks_are_survfits_from_any_form_of_the_row():
    each_period = dict.fromkeys(split().names[:2], 90) | {"age": 60}
    unsplit = sj.from_formula(FORMULA, TABLE[:1].assign(**SUBJECT))
    for new in SUBJECT, np.array([[90.0, 60]]), each_period, np.array([[90.0, 90, 60]]), unsplit:
        close(sj.predict(split(), new, horizon=[90, 200]).risk[0], R, 1e-6)
        close(1 - split().survival([90, 200], new)[0], R, 1e-6)
    # A piece stands for its whole subject.
    own = np.asarray(split().incidence([200]))[:, 0]
    close(own, split().incidence([200], TABLE)[split().data.cluster, 0])


def test_the_limits_are_the_delta_methods():
    """Tsiatis's variance, from the risk sets of the pieces."""
    pieces = split().data.with_rows(cluster=None)
    fit = sj.cox(pieces, ties="breslow")
    x, start, stop = map(np.asarray, (pieces.x, pieces.start, pieces.time))
    hazard, variance, by_beta = 0, 0, 0
    for time in stop[np.asarray(pieces.event) & (stop <= 200)]:
        z = np.array([90 * (time <= 90), 90 * (time > 90), 60])
        risk = np.exp((x - z) @ np.asarray(fit.coef)) * ((start < time) & (time <= stop))
        step = 1 / risk.sum()
        hazard += step
        variance += step**2
        by_beta += step * (z - step * risk @ x)
    error = np.sqrt(variance + by_beta @ np.asarray(fit.cov) @ by_beta)
    upper = -np.expm1(-hazard * np.exp(1.959964 * error / hazard))
    close(sj.predict(fit, SUBJECT, horizon=200).upper, upper, 1e-6)
    # The same, as the path of a subject whose columns change.
    changing = sj.cox(sj.from_arrays(stop, pieces.event, x, start=start), ties="breslow")
    rows = sj.from_arrays([90, 200], [0, 1], [[90, 0, 60], [0, 90, 60]], start=[0, 90])
    close(sj.predict(changing, rows, horizon=200, path=[1, 1]).upper, upper, 1e-6)


def test_a_file_predicts_from_the_users_columns(tmp_path, capsys):
    fit = split(
        formula="Surv(time, status) ~ rcs(karno, 3) + celltype + strata(trt)", varying="celltype"
    )
    want = sj.predict(fit, TABLE[:5], horizon=200).risk
    for horizons in None, [200]:
        fit.save(tmp_path / "model.json", horizons=horizons)
        close(sj.predict(sj.load(tmp_path / "model.json"), TABLE[:5], horizon=200).risk, want)
    assert main(["predict", str(tmp_path / "model.json"), "veteran", "--horizon=200"]) == 0
    close(float(capsys.readouterr().out.splitlines()[1].split(",")[-3]), want[0], 1e-5)
    with pytest.raises(sj.InputError, match="no one equation"):
        sj.equation(fit, horizon=200)


def test_a_file_that_does_not_list_its_periods_finds_them_in_the_names(tmp_path):
    path = tmp_path / "model.json"
    split().save(path)
    content = file.checked_content(path)
    content["labels"]["design"] = None
    del content["labels"]["periods"], content["first_entry"]
    file.write(content, path)
    close(sj.predict(sj.load(path), SUBJECT, horizon=[90, 200]).risk[0], R, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [sj.lin_ying, sj.royston_parmar])
def test_other_models_join_their_periods_curves(model):
    fit = split(model)
    bare = fit.refit(fit.data.with_x(np.asarray(fit.data.x), names=["early", "late", "age"]))
    early, late = np.asarray(bare.cumulative_hazard([90, 200], [[90, 0, 60], [0, 90, 60]]))
    close(fit.cumulative_hazard([200], SUBJECT)[0], early[0] + late[1] - late[0], 1e-6)


@pytest.mark.slow
def test_it_is_validated_as_its_risks_are():
    risks = np.asarray(split().incidence(200, TABLE))[:, 0]
    data = sj.from_formula(FORMULA, TABLE)
    want = sj.validate(data, probability=risks, horizon=200, bootstrap=0).measures
    external = sj.validate(split(), data=TABLE, horizon=200, bootstrap=0)
    internal = sj.validate(split(), horizon=200, bootstrap=20)
    for name, figure in want.items():
        close(external.measures[name]["value"], figure["value"])
        close(internal.measures[name]["apparent"], figure["value"], 1e-4)
    assert "within 200 of time zero" in repr(internal) and "karno" in internal.to_html()
    close(sj.auc(split(), horizon=200).value, want["auc"]["value"])


def test_it_is_compared_with_the_proportional_fit():
    plain = sj.cox(sj.from_formula(FORMULA, TABLE))
    later = sj.compare(plain, split(), measures="concordance", bootstrap=0).records[1]
    close([later["likelihood_ratio"], later["df"]], [2 * (split().loglik - plain.loglik), 1])
    close(later["difference"], sj.concordance(split()).value - sj.concordance(plain).value)
    options = {"data": TABLE, "horizon": 200}
    elsewhere = sj.compare(plain, split(), measures="brier", bootstrap=0, **options).records[1]
    close(elsewhere["value"], sj.brier(split(), **options).value)
    close(sj.concordance(split(), data=TABLE).value, sj.concordance(split()).value)
