"""AUC, the Brier score, calibration and net benefit, for fits and for other people's models."""

import jax
import numpy as np
import pytest
from common import MODELS, OUTCOMES, PREDICTION, close, data, sample

import survjax as sj
from survjax.numerics.envelope import highest_line
from survjax.numerics.quantiles import quantiles

TIME, EVENT, X = sample()


@pytest.mark.parametrize("case", PREDICTION["scores"], ids=lambda case: case["formula"])
def test_against_score(case):
    train, test = (OUTCOMES.iloc[np.array(case[part]) - 1] for part in ("train", "test"))
    fit, horizon = sj.cox(sj.from_formula(case["formula"], train)), case["horizon"]
    close(fit.incidence(horizon, test)[:, 0], case["risk"], 1e-6)
    for name in "auc", "brier":
        found = getattr(sj, name)(fit, data=test, horizon=horizon)
        close([found.value, found.se], [case[name], case[f"{name}_se"]], 1e-6)
    close(sj.ipa(fit, data=test, horizon=horizon).value, case["ipa"], 1e-6)


def test_five_subjects_by_hand():
    # G is 3/4 from time 2, so at 3.5 the weights are 1, 0, 4/3, 4/3, 4/3 and the risk is 7/15.
    rows, p = sj.from_arrays([1, 2, 3, 4, 5], [1, 0, 1, 0, 1]), [0.9, 0.6, 0.4, 0.4, 0.1]
    given = {"probability": p, "horizon": 3.5}
    close(sj.auc(rows, **given).value, (1 + 4 / 3 * 0.75) / (7 / 3))
    score = (0.01 + 4 / 3 * (0.36 + 0.16 + 0.01)) / 5
    close(sj.brier(rows, **given).value, score)
    close(sj.ipa(rows, **given).value, 1 - score / (7 / 15 * 8 / 15))
    close(sj.calibration(rows, **given).ratio, 7 / 15 / 0.48)
    benefit = sj.net_benefit(rows, [0.2, 0.5, 0.95], **given)
    close(benefit.model, [0.8 * (5 / 8 - 3 / 8 / 4), 0, 0])
    close(benefit.treat_all[:2], [7 / 15 - 8 / 15 / 4, -1 / 15])


def test_the_published_rotterdam_and_gbsg_case():
    formula = "Surv(years, event) ~ size_class + rcs(pmin(nodes, 19), c(0, 1, 9)) + I(grade == 3)"
    fit, gbsg = (
        sj.cox(sj.from_formula(formula, sj.datasets.load("rotterdam"))),
        sj.datasets.load("gbsg"),
    )

    def printed(got, want, digits=7):
        close(got, want, 0, 0.6 * 10.0**-digits)

    printed(fit.coef, [0.3418423, 0.5735549, 0.3039651, -0.8111669, 0.3617101])
    printed(2 * (fit.loglik - fit.loglik_null), 530.9968, 4)
    both = [sj.concordance(fit, data=gbsg, method=m).value for m in ("harrell", "uno")]
    printed(both, [0.6524008, 0.6353713])
    area, score, share = (m(fit, data=gbsg, horizon=4.99) for m in (sj.auc, sj.brier, sj.ipa))
    printed([area.value, area.se], [0.6774637, 0.0280274])
    printed([score.value, score.se, share.value], [0.2247775, 0.0078523, 0.1006387])
    found = sj.calibration(fit, data=gbsg, horizon=5)
    printed([found.ratio, found.ratio_lower, found.ratio_upper], [1.01739, 0.90587, 1.14264], 5)
    printed([found.slope, found.slope_lower, found.slope_upper], [1.056204, 0.81589, 1.29652], 5)
    printed([found.ici, found.e50, found.e90], [0.0301288, 0.0261996, 0.0745937])


@pytest.mark.parametrize("model", ["cox", "lin-ying"])
def test_curves_and_their_integral(model):
    fit = MODELS[model](data())
    times = np.unique(TIME[TIME < 9])
    scores = sj.brier_curve(fit, times)
    close(scores.value[3], sj.brier(fit, horizon=times[3]).value)
    close(sj.auc_curve(fit, times).se[2], sj.auc(fit, horizon=times[2]).se)
    width, whole = np.diff([*times, 8.5]), sj.integrated_brier(fit, horizon=8.5)
    close(whole.value, width @ scores.value / 8.5)
    reference = scores.value / (1 - sj.ipa_curve(fit, times).value)
    close(whole.scaled, 1 - (width @ scores.value) / (width @ reference))
    close(fit.incidence(6.5)[:, 0], 1 - fit.survival([6.5, 7])[:, 0])


def test_gonen_heller():
    fit = sj.cox(sj.from_formula("Surv(exact, status) ~ a + b", OUTCOMES))
    close(sj.gonen_heller(fit).value, PREDICTION["plain"]["C.GH"])
    fit = sj.cox(data(strata=np.arange(120) % 3))
    eta, group = np.asarray(fit.linear_predictor()), np.arange(120) % 3
    pairs = (group[:, None] == group) & ~np.eye(120, dtype=bool)
    close(sj.gonen_heller(fit).value, np.mean(1 / (1 + np.exp(-np.abs(eta[:, None] - eta)[pairs]))))


@pytest.mark.slow
def test_predictions_give_what_their_fit_gives():
    rows, fit, times = data(), sj.cox(data(), ties="breslow"), np.unique(TIME)
    curves = {"survival": np.asarray(fit.survival(times)), "times": times}
    chances = {"probability": np.asarray(fit.incidence(6)[:, 0]), "horizon": 6}
    for measure in sj.auc, sj.brier, sj.ipa, sj.concordance:
        for given in chances, curves | {"horizon": 6}:
            close(measure(rows, **given).value, measure(fit, horizon=6).value)
    for measure in sj.integrated_brier, sj.time_r2, sj.schemper_henderson:
        close(measure(rows, **curves).value, measure(fit).value, 1e-6)
    close(sj.calibration(rows, **chances, method="cox").ici, sj.calibration(fit, horizon=6).ici)
    efron = sj.cox(rows)
    score = np.asarray(efron.linear_predictor())
    for measure in sj.royston_sauerbrei, sj.kent_oquigley, sj.gonen_heller, sj.nagelkerke:
        close(measure(rows, risk=3 * score).value, measure(efron).value)
    assert sj.royston_sauerbrei(rows, risk=-score).d < 0


GOOD = 1 / (1 + np.exp(-X[:, 0]))
CURVES = {"survival": np.column_stack([1 - GOOD / 2, 1 - GOOD]), "times": [3, 6]}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"probability": 100 * GOOD, "horizon": 6}, r"`probability` is outside \[0, 1\]"),
        ({"probability": GOOD}, "Say with `horizon=`"),
        ({"risk": GOOD, "horizon": 6}, "cannot be taken from `risk`"),
        (CURVES | {"survival": 1 - CURVES["survival"]}, "curve rises.*one less"),
        (CURVES | {"times": [1, 2, 3]}, "2 columns"),
        (CURVES | {"horizon": 7}, "end at 6"),
        ({"survival": CURVES["survival"]}, "with their `times=`"),
    ],
)
def test_bad_predictions_are_refused(given, message):
    with pytest.raises(sj.InputError, match=message):
        sj.brier(data(), **given)


def test_survival_in_place_of_risk_is_noted():
    with pytest.warns(sj.SurvjaxNote, match="not of survival"):
        sj.brier(data(), probability=1 - GOOD, horizon=6)


def test_new_rows_with_missing_values():
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ a + g + strata(s)", OUTCOMES))
    new = OUTCOMES.copy()
    new.loc[1, "a"], new.loc[2, "g"], new.loc[4, "s"] = np.nan, None, None
    with pytest.raises(sj.InputError, match="missing='nan'"):
        fit.survival([3], new)
    found, gaps = np.asarray(fit.survival([3], new, missing="nan")), np.isin(range(120), [1, 2, 4])
    assert np.array_equal(np.isnan(found[:, 0]), gaps)
    close(found[~gaps], fit.survival([3], OUTCOMES)[~gaps])
    assert np.isnan(fit.linear_predictor(new, missing="nan")).sum() == 2
    with pytest.warns(sj.SurvjaxNote, match="Dropped 3"):
        close(sj.auc(fit, data=new).value, sj.auc(fit, data=new[~gaps]).value)


def test_the_envelope_and_the_quantiles():
    rng = np.random.default_rng(0)
    group, point_group = np.sort(rng.integers(0, 3, 50)), rng.integers(0, 4, 37)
    level, slope, point = (
        rng.normal(size=50),
        np.sort(rng.integers(0, 20, 50) / 9),
        rng.normal(size=37),
    )
    want = np.where(group[:, None] == point_group, level[:, None] + np.outer(slope, point), -np.inf)
    close(jax.jit(highest_line)(level, slope, group, point, point_group), want.max(0))
    counts, levels = rng.integers(0, 3, 37), np.array([0, 0.1, 0.5, 0.9, 1])
    want = np.quantile(np.repeat(point, counts), levels)
    close(jax.jit(quantiles)(point, 1.0 * counts, levels), want)


def test_curves_that_do_not_span_the_time_are_not_integrated():
    rows = sj.from_formula("Surv(time, status) ~ karno", sj.datasets.load("veteran"))
    fit = sj.cox(rows)

    def given(times):
        return {"survival": fit.survival(times), "times": times}

    late = given([200, 250, 300])
    for measure in sj.integrated_brier, sj.time_r2:
        with pytest.raises(sj.InputError, match="start late"):
            measure(rows, horizon=300, **late)
    with pytest.raises(sj.InputError, match="start at 200, after the horizon 90"):
        sj.auc(rows, horizon=90, **late)
    with pytest.raises(sj.InputError, match="end early"):
        sj.schemper_henderson(rows, **given([0, 30, 60]))
    close(sj.brier(rows, horizon=250, **late).value, sj.brier(fit, horizon=250).value)
    assert np.isnan(sj.brier_curve(rows, [90, 250], **late).value).tolist() == [True, False]
    report = sj.validate(rows, horizon=250, bootstrap=0, **late)
    assert "integrated_brier" not in report.measures and "start late" in report.warnings[-1]


def test_traced_curves_take_a_list_of_times():
    table = sj.datasets.load("veteran")
    data = sj.from_formula("Surv(time, status) ~ karno", table)
    times = [1, 50, 200, 999]
    curves = np.exp(-np.outer(np.exp(-0.03 * table.karno), times) / 20)

    def value(curves):
        return sj.schemper_henderson(data, survival=curves, times=times).value

    close(jax.jit(value)(curves), value(curves))
