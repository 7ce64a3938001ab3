"""Saving, loading, predicting, recalibrating and writing out."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, close, data, python
from kinds import KINDS, PLAIN, ROWS, cause_of, fitted
from scipy import special

import survjax as sj
from survjax import scenarios as sc
from survjax.measures.registry import applicable

slow = pytest.mark.slow
each_kind = pytest.mark.parametrize(
    "kind", [k if k == "cox" else pytest.param(k, marks=slow) for k in KINDS]
)
pytestmark = pytest.mark.filterwarnings("ignore:The risks have no intervals")
NEW = ROWS[::-7]


def figures(model, kind):
    found = sj.predict(model, NEW, horizon=[2.5, 6], cause=cause_of(kind))
    return np.array([found.risk, found.lower, found.upper])


def typed_in(text, row):
    names = {name: getattr(np, name) for name in dir(np) if not name.startswith("_")}
    names |= {"ndtr": special.ndtr} | dict(row)
    exec(text, names)
    return names["risk"]


@each_kind
def test_a_saved_model_predicts_as_its_fit(kind, tmp_path):
    fit, cause = fitted(kind), cause_of(kind)
    with warnings.catch_warnings(action="ignore"):  # test_privacy.py has the default
        fit.save(tmp_path / "m.json", exact_limits=True)
    saved, want = sj.load(tmp_path / "m.json"), figures(fit, kind)
    close(want[0], fit.incidence([2.5, 6], NEW, cause=cause), 1e-10)
    np.testing.assert_allclose(figures(saved, kind), want, 1e-10)
    assert kind == "lasso" or np.all((want[1] <= want[0]) & (want[0] <= want[2]))
    close(*(sj.concordance(m, data=ROWS, cause=cause).value for m in (saved, fit)))
    assert fit.title() in repr(saved) and [p.name for p in tmp_path.iterdir()] == ["m.json"]

    text = sj.equation(saved, horizon=6, cause=cause)
    close([typed_in(text, row) for _, row in NEW.iterrows()], want[0][:, 1], 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_has_no_rows(kind):
    saved = sj.load(FIXTURES / "model-v2" / f"{kind}.json")
    assert not isinstance(saved, sj.Fit) and not hasattr(saved, "data")
    assert saved.title() in repr(saved) and saved in {saved}
    assert "save" in dir(saved) and all(hasattr(saved, name) for name in dir(saved))
    assert ("no standard errors" in repr(saved)) == (kind == "lasso")
    assert list(saved.to_pandas().index) == list(saved.names)
    with pytest.raises(sj.InputError, match="It has no rows"):
        sj.explain(saved)
    with pytest.raises(sj.InputError, match="holds no rows"):
        saved.cumulative_hazard(5)
    for resampling in sj.optimism, sj.cross_validate:
        with pytest.raises(sj.InputError, match="no rows to resample"):
            resampling(saved, sj.concordance)


def test_a_loaded_model_cannot_be_refitted_for_a_partial_measure():
    saved = sj.load(FIXTURES / "model-v2" / "cox.json")
    with pytest.raises(sj.InputError, match="needs a fit"):
        sj.rank_r2(saved, data=ROWS, given=["g"])


@slow
def test_the_files_of_format_1_open_in_a_new_process():
    code = """import json, sys, warnings, survjax as sj
warnings.simplefilter("ignore")
for path in sys.argv[2:]:
    cause = 2 if "causes" in path else None
    found = sj.predict(sj.load(path), json.loads(sys.argv[1]), horizon=6, cause=cause)
    print(json.dumps([found.risk.tolist(), found.upper.tolist()]))"""
    paths = [FIXTURES / "model-v1" / f"{kind}.json" for kind in KINDS]
    lines = python(code, json.dumps(NEW[["a", "b", "g", "s", "time0"]].to_dict("list")), *paths)
    for kind, line in zip(KINDS, lines.splitlines(), strict=True):
        np.testing.assert_allclose(json.loads(line), figures(fitted(kind), kind)[::2, :, 1], 1e-7)


@pytest.mark.long
@slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_measure_judges_a_saved_model_as_its_fit(kind):
    fit, saved = (
        fitted(kind).for_cause(cause_of(kind)),
        sj.load(FIXTURES / "model-v1" / f"{kind}.json"),
    )
    if "time_r2" in applicable(fit):
        with pytest.raises(sj.InputError, match="a saved model lacks"):
            sj.time_r2(saved, data=ROWS, cause=cause_of(kind))
    for name in sorted(set(applicable(fit)) - {"time_r2"}):
        values = []
        for model in fit, saved:
            try:
                values.append(getattr(sj, name)(model, data=ROWS[:100], cause=cause_of(kind)).value)
            except (sj.InputError, sj.FitError):
                values.append(np.nan)
        np.testing.assert_allclose(*values, 1e-6, err_msg=name)


def test_the_interval_is_that_of_rs_survfit():
    veteran = sj.datasets.load("veteran")
    for case in json.loads((FIXTURES / "handover.json").read_text())["survfit"]:
        table = veteran.assign(w=1 + np.arange(len(veteran)) % 3 * case["weighted"])
        fit = sj.cox(sj.from_formula(case["formula"], table, weights="w"), ties=case["ties"])
        found = sj.predict(fit, veteran[:3], horizon=90)
        got = found.risk, found.lower, found.upper, found.median, found.restricted_mean
        close(got, [case[name] for name in ("risk", "lower", "upper", "median", "mean")], 1e-6)


@slow
@pytest.mark.parametrize("kind", [k for k in KINDS if k not in ("cox", "lasso")])
@pytest.mark.long
def test_times_against_the_curves(kind):
    fit, cause, times = fitted(kind), cause_of(kind), np.linspace(0, 9, 3601)
    found = sj.predict(fit, NEW[:4], horizon=9, cause=cause)
    curves = np.asarray(fit.incidence(times, NEW[:4], cause=cause))
    close(found.restricted_mean, np.trapezoid(1 - curves, times), 1e-3)
    reached = curves[:, -1] > 0.5
    close(found.median[reached], times[np.argmax(curves >= 0.5, 1)][reached], 0, 0.003)
    assert not np.any(found.median[~reached] < 9)


@pytest.mark.long
@slow
@pytest.mark.parametrize(
    ("model", "events", "options", "truth"),
    [
        (sj.cox, sc.Cox([0.7], frailty=0.0), {"cluster_size": 3}, -np.expm1(-0.5 * np.exp(0.56))),
        (sj.lin_ying, sc.Additive([1.0]), {}, -np.expm1(-0.9)),
        (sj.aalen, sc.Additive([1.0]), {}, -np.expm1(-0.9)),
        (sj.aft, sc.AFT([-1.0]), {}, special.ndtr(np.log(0.5) + 0.8)),
        (sj.royston_parmar, sc.Cox([0.7]), {}, -np.expm1(-0.5 * np.exp(0.56))),
        (
            sj.gamma_frailty,
            sc.Cox([0.7], frailty=1.0),
            {"cluster_size": 4},
            1 - 1 / (1 + 0.5 * np.exp(0.56)),
        ),
        (sj.cause_specific, sc.CompetingRisks(sc.Cox([0.0]), sc.Cox([0.0])), {}, -np.expm1(-1) / 2),
        (
            lambda d: sj.fine_gray(d, cause=1),
            sc.CompetingRisks(sc.Cox([0.0]), sc.Cox([0.0])),
            {},
            -np.expm1(-1) / 2,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
def test_the_intervals_cover_the_true_risk(model, events, options, truth):
    law, hits = sc.Scenario(240, sc.Uniform(), events, sc.TypeI(1.0), **options), []
    for seed in range(200):
        found = sj.predict(
            model(law(seed)), [[0.8]], horizon=0.5, cause=1 if events.causes else None
        )
        hits.append(found.lower[0] < truth < found.upper[0])

    assert 0.9 < np.mean(hits) < 0.995


@slow
def test_a_file_holds_no_row_and_can_keep_some_horizons(tmp_path):
    fit = sj.cox(sj.from_formula("Surv(exact, status) ~ a + g", ROWS))
    path, traces = tmp_path / "m.json", [*ROWS.id, *map(repr, ROWS.a), *map(repr, ROWS.exact)]
    fit.save(path, horizons=[2.5, 6])
    assert not [word for word in traces if len(word) > 5 and word in path.read_text()]
    saved = sj.load(path)
    got, want = figures(saved, "cox"), figures(fit, "cox")
    close(got[0], want[0], 1e-10)
    close(got[1:], want[1:], 0.02)  # the limits are pooled
    close(*(sj.auc(model, data=ROWS, horizon=6).value for model in (saved, fit)))
    for call in (
        lambda: sj.predict(saved, NEW, horizon=3),
        lambda: saved.survival([3], NEW),
        lambda: sj.auc(saved, data=ROWS, horizon=3),
        lambda: sj.predict(saved, NEW, horizon=6).median,
    ):
        with pytest.raises(sj.InputError, match=r"horizons .*only"):
            call()
    with pytest.raises(sj.InputError, match="holds no rows"):
        sj.concordance(saved)


@slow
def test_neither_ids_nor_dropped_terms_are_saved(tmp_path):
    fit = sj.cox(sj.from_formula(f"{PLAIN} + b + cluster(id)", ROWS).select(["a", "b"]))
    fit.save(tmp_path / "m.json")
    assert "P-00" not in (tmp_path / "m.json").read_text()
    found = sj.predict(sj.load(tmp_path / "m.json"), NEW[["a", "b"]], horizon=6)
    close(found.risk, fit.incidence(6, NEW)[:, 0])


def test_a_bad_file_gets_a_sentence_and_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    sj.cox(data()).save(path := tmp_path / "m.json")
    text, other = path.read_text(), tmp_path / "other.json"
    for content, message in (
        (text[:-40], "not valid JSON"),
        ("[1]", "no saved model"),
        (text.replace('"version": 2', '"version": 3'), "format version 3"),
        (text.replace("120 rows", "920 rows"), "edited"),
    ):
        other.write_text(content)
        with pytest.raises(sj.InputError, match=message):
            sj.load(other)
    other.write_text(json.dumps(json.loads(text), indent=2, sort_keys=True))
    close(sj.load(other).coef, sj.cox(data()).coef)
    monkeypatch.setattr("os.fsync", lambda _: open(tmp_path))  # noqa: SIM115
    with pytest.raises(OSError):
        sj.cox(data(1)).save(path)
    assert path.read_text() == text and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    "terms",
    [
        "ns(a, df=3) * b + I(a > median(a))",
        "bs(a, df=5, degree=2) + poly(time0, 3) + scale(b)",
        "cut(a, c(-Inf, -0.5, 0.25, Inf)) + log(time0, 2) + I(g %in% c('p', 'r')) + I(a^2)",
        "cr(a, df=4) + factor(time0) + pmin(a, 0):g + strata(s, b)",
    ],
)
@pytest.mark.filterwarnings("ignore:No coefficient")
@slow
def test_a_formulas_state_is_saved_and_written_out(terms, tmp_path):
    fit = sj.cox(sj.from_formula(f"Surv(time, status) ~ {terms}", ROWS), penalty=None)
    fit.save(tmp_path / "m.json")
    saved, want = sj.load(tmp_path / "m.json"), fit.incidence(6, NEW)[:, 0]
    close(saved.incidence(6, NEW)[:, 0], want, 1e-10)
    text = sj.equation(saved, horizon=6)
    close([typed_in(text, row) for _, row in NEW.iterrows()], want, 1e-7)


def test_gaps_indexes_and_horizons_in_the_wrong_unit():
    fit, new = fitted("cox"), NEW.assign(a=NEW.a.mask(NEW.index == 112))
    table = sj.predict(fit, new, horizon=6, missing="nan").to_pandas(times=True)
    assert table.index.equals(NEW.index) and list(table.index[table.risk.isna()]) == [112]
    with pytest.raises(sj.InputError, match="If the horizon is in days and the data's times"):
        sj.predict(fit, NEW, horizon=1826)
    with pytest.warns(sj.SurvjaxNote, match="is in years"):
        sj.predict(fit, NEW, horizon=0.02)


@pytest.mark.parametrize(
    "kind",
    [
        "cox",
        *(
            pytest.param(k, marks=pytest.mark.long)
            for k in ("aft", "lin-ying", "spline", "fine-gray")
        ),
    ],
)
@slow
def test_recalibration_equals_a_fit_of_the_score(kind, tmp_path):
    (model, formula, options), fit, other = KINDS[kind], fitted(kind), ROWS[10:]
    other = other.assign(lp=np.asarray(fit.linear_predictor(other)))
    outcome, strata = formula.partition("~")[0], " + strata(s)" * ("strata" in formula)
    for slope, term in (True, "lp"), (False, "offset(lp)"):
        want = model(sj.from_formula(f"{outcome} ~ {term}{strata}", other, **options))
        with warnings.catch_warnings(action="ignore"):
            sj.recalibrate(fit, other, slope=slope).save(tmp_path / "m.json", exact_limits=True)
        got, want = (sj.predict(m, other, horizon=6) for m in (sj.load(tmp_path / "m.json"), want))
        pd.testing.assert_frame_equal(got.to_pandas(), want.to_pandas(), rtol=1e-5)
