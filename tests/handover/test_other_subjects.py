"""Subgroups, comparisons on other data, imputed tables, pages and the commands."""

import functools
import io
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, close
from kinds import KINDS, PLAIN, ROWS, cause_of, fitted
from scipy import special

import survjax as sj
from survjax.cli import main
from survjax.numerics.random_effects import random_effects
from survjax.numerics.rubin import rubin

slow = pytest.mark.slow
R = json.loads((FIXTURES / "handover.json").read_text())
pytestmark = pytest.mark.filterwarnings(
    "ignore::survjax.SurvjaxWarning", "ignore::survjax.SurvjaxNote"
)


def plain(table=ROWS, formula=PLAIN):
    return sj.cox(sj.from_formula(formula, table))


def test_the_random_effects_summary_is_metafors():
    found = random_effects(*(np.array(R["metafor"][k]) for k in ("values", "errors")), 0.95)
    close(found, [*R["metafor"]["summary"], R["metafor"]["tau2"]], 1e-6)
    assert random_effects(np.array([1.0, 1.01, 0.99]), np.ones(3), 0.95).tau2 == 0


def test_barnard_and_rubin_by_hand():
    errors = np.sqrt([0.040, 0.045, 0.038, 0.042, 0.041])
    found = rubin(np.array([0.50, 0.62, 0.41, 0.55, 0.47]), errors, 0.95, 20)
    close([found["value"], found["se"] ** 2, found["df"]], [0.51, 0.04882, 14.08833], 1e-6)


def imputed():
    veteran = sj.datasets.load("veteran")
    row = np.arange(1, len(veteran) + 1)
    for k in range(1, 6):
        yield veteran.assign(karno=np.where(row % 4, veteran.karno, 60 + 25 * np.sin(k * row)))


@slow
def test_pooling_is_that_of_mice_and_its_model_is_saved(tmp_path):
    fits = [plain(t, "Surv(time, status) ~ karno + celltype") for t in imputed()]
    pooled = sj.pool([sj.explain(fit, measures="concordance") for fit in fits])
    for part in "value", "se", "df", "p":
        close([c[part] for c in pooled.coefficients.values()], R["mice"][part], 1e-6)
    close(list(pooled.tests["celltype"].values()), R["mice"]["joint"], 1e-6)
    pooled.save(tmp_path / "m.json")
    saved, new = sj.load(tmp_path / "m.json"), next(imputed())[:3]
    close([saved.coef, saved.se], [R["mice"]["value"], R["mice"]["se"]], 1e-6)
    each = [sj.predict(fit, new, horizon=90) for fit in fits]
    logs = np.log(-np.log1p(-np.array([[p.risk, p.upper] for p in each])))
    arms = [rubin(v, (u - v) / 1.96, 0.95)["se"] * 1.96 for v, u in logs.transpose(2, 1, 0)]
    found = sj.predict(saved, new, horizon=90)
    got = np.log(-np.log1p(-np.array([found.risk, found.upper])))
    close([got[0], got[1] - got[0]], [logs[:, 0].mean(0), arms], 0, 0.01)
    json.dumps(pooled.to_dict(), allow_nan=False)


@slow
def test_pooled_coefficients_share_the_first_tables_centres_and_tables_may_differ_in_size():
    tables = [t[k:] for k, t in enumerate(imputed())]
    scaled, raw = (
        sj.pool(
            [
                sj.explain(plain(t, f"Surv(time, status) ~ {term}"), measures="concordance")
                for t in tables
            ]
        )
        for term in ("scale(karno)", "karno")
    )
    close(scaled.model.coef, raw.model.coef * tables[0].karno.std())
    assert "differ in size" in repr(raw)


@slow
def test_validations_are_pooled():
    fit, tables = plain(), [ROWS.assign(a=ROWS.a + k * np.sin(ROWS.index) / 4) for k in range(3)]
    reports = [sj.validate(fit, data=t, horizon=6, bootstrap=0) for t in tables]
    pooled = sj.pool(reports)
    slopes, ratios = ([r.measures[n]["value"] for r in reports] for n in ("slope", "ratio"))
    close(pooled.measures["slope"]["value"], np.mean(slopes))
    close(pooled.measures["ratio"]["value"], np.exp(np.log(ratios).mean()))
    assert not pooled.coefficients
    with pytest.raises(sj.InputError, match="none to pool"):
        pooled.save("unused.json")


@slow
@pytest.mark.parametrize("kind", ["cox", "causes"])
def test_each_subgroup_is_judged_as_its_own_table(kind):
    table = ROWS.assign(site=np.array(["n", "s", "e"])[ROWS.index // 40]).sample(
        frac=1, random_state=1
    )
    fit, cause = plain() if kind == "cox" else fitted(kind), cause_of(kind)
    options = {"horizon": 8, "bootstrap": 0, "cause": cause}
    report = sj.validate(fit, data=table, by="site", **options)
    groups = {name: g["measures"] for name, g in report.subgroups.groups.items() if g["measures"]}
    for site, found in groups.items():
        alone = sj.validate(fit, data=table[table.site == site], **options)
        events = alone.cohorts["validation"]["events_by_horizon"]
        assert report.subgroups.groups[site]["events"] == events
        for name in "auc", "ratio", "slope":
            close(
                *([m[name][part] for part in ("value", "upper")] for m in (found, alone.measures))
            )
    c, se = (np.array([g["auc"][part] for g in groups.values()]) for part in ("value", "se"))
    want = special.expit(random_effects(special.logit(c), se, 0.95).value)
    close(report.subgroups.summary["auc"]["value"], want)
    json.dumps(report.to_dict(), allow_nan=False)
    assert "Pooled" in repr(report) and "A forest plot" in report.to_html()


@slow
def test_folds_by_centre_leave_each_centre_out():
    table = ROWS.assign(site=ROWS.index // 40)
    found = sj.validate(plain(table), horizon=6, bootstrap=20, by="site", folds="site").subgroups
    held = table.site == 1
    alone = sj.validate(plain(table[~held]), data=table[held], horizon=6, bootstrap=0)
    for name in "concordance", "ratio", "slope":
        close(found.groups[1]["measures"][name]["value"], alone.measures[name]["value"], 1e-6)
    with pytest.raises(sj.InputError, match="all the rows of a stratum or a level"):
        sj.validate(plain(), horizon=6, bootstrap=20, by="g", folds="g")
    assert len(sj.validate(plain(), horizon=6, bootstrap=20, by="g").subgroups.groups) == 3


def trained_by(in_a_fold):
    """A procedure that gives a Cox fit for the whole data, and something else for fewer rows."""
    whole = plain().data
    return sj.procedure(lambda rows: sj.cox(rows) if rows.n == whole.n else in_a_fold(rows), whole)


def test_subgroups_refuse_a_training_that_gives_only_a_score_in_some_fold():
    training = trained_by(lambda rows: lambda x: x[:, 0])
    with pytest.raises(sj.InputError, match="must return a fit in every fold"):
        sj.validate(training, horizon=6, bootstrap=20, by="g", folds=2)


@slow
def test_models_are_compared_on_the_rows_that_all_can_score():
    small, large = plain(formula="Surv(time, status) ~ b"), plain()
    table = ROWS.assign(a=ROWS.a.mask(ROWS.index < 5), b=ROWS.b.mask(ROWS.index > 114))
    old = pd.Series(sj.predict(large, ROWS, horizon=6).risk).mask(ROWS.index == 50)[::-1]
    models = {"large": large, "small": small, "copy": {"probability": old}}
    found = sj.compare(models, data=table, horizon=6, bootstrap=50)
    records, both = found.to_pandas().set_index(["model", "measure"]), table.dropna().drop(50)
    assert found.rows == len(both) == 109 and "11 rows are left out" in repr(found)
    for name in "auc", "brier", "concordance":
        want = getattr(sj, name)(small, data=both, horizon=6).value
        close(records.value["small", name], want)
    close(
        records.loc["copy"][["difference", "lower", "upper"]].astype(float),
        np.zeros((len(records) // 3, 3)),
        0,
        1e-9,
    )
    assert (
        records.lower["small", "auc"]
        < records.difference["small", "auc"]
        < records.upper["small", "auc"]
    )
    timeless = sj.compare(large, small, data=ROWS, measures="concordance", bootstrap=0)
    close(timeless.records[1]["value"], sj.concordance(small).value)
    with pytest.raises(sj.InputError, match="give `data="):
        sj.compare(models, horizon=6)


@slow
@pytest.mark.parametrize(
    "kind", [k if k == "cox" else pytest.param(k, marks=pytest.mark.long) for k in KINDS]
)
def test_a_saved_models_page_holds_its_equation_and_a_subject_who_follows_it(kind):
    saved = sj.load(FIXTURES / "model-v1" / f"{kind}.json")
    options = {"data": ROWS, "horizon": [3, 6], "bootstrap": 0, "cause": cause_of(kind)}
    report = sj.validate(saved, time_unit="years", **options)
    own = sj.validate(fitted(kind), **options)
    close(report.to_pandas().value.astype(float), own.to_pandas().value.astype(float), 1e-6)
    text = report[6].to_html()
    assert "Equation of the risk by 6 years" in text and list(report[6].cohorts) == ["validation"]
    cells = re.findall(r"<td[^>]*>([^<]*)", text.split("A typical subject")[1].split("</table")[0])
    subject = {name: [value] for name, value in zip(cells[::2], cells[1::2], strict=True)}
    want = sj.predict(
        saved,
        pd.read_csv(io.StringIO(pd.DataFrame(subject).to_csv())),
        horizon=6,
        cause=cause_of(kind),
    )
    close(float(cells[-1]), want.risk[0], 0, 6e-4)


@slow
def test_a_page_describes_the_variables_and_tests_each_term():
    table = ROWS.assign(a=(2000 + 100 * ROWS.a).mask(ROWS.index < 3))
    fit = plain(table, "Surv(time, status) ~ rcs(a, 3) + g")
    report = sj.validate(fit, data=table, horizon=6, bootstrap=0)
    found = report.cohorts["development"]["variables"]
    assert found["a"]["missing"] == 3 and found["a"]["median"] == table.a.median()
    close(
        list(found["g"]["shares"].values()), table[3:].g.value_counts(normalize=True).sort_index()
    )
    text, coef, cov = report.to_html(), np.asarray(fit.coef[:2]), np.asarray(fit.cov[:2, :2])
    assert "e+03" not in re.sub("<img[^>]*>", "", text)
    assert f">{coef @ np.linalg.solve(cov, coef):#.4g}<" in text and "Each variable" in text
    with pytest.raises(sj.InputError, match="If the horizon is in days"):
        sj.validate(fit, horizon=1826)


@slow
def test_the_commands_hand_a_model_over(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = ROWS[["id", "time", "status", "a", "g"]].assign(risk="high")
    table.loc[:3, "id"] = ["007", "=1+1", "@SUM(A1)", "-5"]
    table.assign(a=table.a.mask(table.index == 4)).to_csv("t.csv", index=False)
    assert main(["explain", "t.csv", PLAIN, "--save", "m.json", "--measures", "concordance"]) == 0
    assert main(["predict", "m.json", "t.csv", "--horizon", "6", "--output", "out.csv"]) == 0
    found = pd.read_csv("out.csv", dtype={"id": str})
    assert list(found.id[:4]) == ["007", "'=1+1", "'@SUM(A1)", "-5"] and len(found) == 120
    assert list(found)[-4:] == ["risk", "predicted_risk", "lower", "upper"]
    want = sj.predict(plain(table.drop(4)), table.drop(4), horizon=6)
    close(found.predicted_risk.dropna(), want.risk)
    close(found.upper.dropna(), want.upper, 0.02)  # the file's limits are pooled
    assert main(["predict", "m.json", "t.csv", "--horizon", "6", "--output", "t.csv"]) == 2
    capsys.readouterr()
    rest = ["--horizon", "6", "--bootstrap", "0", "--by", "g", "--json"]
    assert main(["validate", "m.json", "t.csv", *rest]) == 0
    assert len(json.loads(capsys.readouterr().out)["subgroups"]["groups"]) == 3


@slow
@pytest.mark.parametrize("kind", ["cox", "aft", "fine-gray"])
def test_a_file_for_some_horizons_is_judged_as_its_fit(kind, tmp_path):
    fit = fitted(kind) if kind != "aft" else sj.aft(sj.from_formula(PLAIN, ROWS))
    fit.save(tmp_path / "m.json", horizons=[2.5, 6])
    cut, other = sj.load(tmp_path / "m.json"), ROWS[20:]
    for measure in [sj.concordance] + [sj.kent_oquigley] * (kind != "fine-gray"):
        close(measure(cut, data=other).value, measure(fit, data=other).value)
    close(sj.auc(cut, data=other).value, sj.auc(fit, data=other, horizon=6).value)
    close(*(sj.brier_curve(model, [2.5, 6], data=other).value for model in (cut, fit)))
    fit.save(tmp_path / "early.json", horizons=[1])
    early = sj.validate(sj.load(tmp_path / "early.json"), data=other, bootstrap=0)
    assert not [line for line in early.warnings if "unit" in line]  # its follow-up is not 1
    for call in sj.integrated_brier, functools.partial(sj.auc_curve, horizons=[3]):
        with pytest.raises(sj.InputError, match=r"horizons .*only"):
            call(cut, data=other)


@slow
def test_a_fine_gray_models_c_is_the_same_by_every_way():
    """Those who failed of another cause stay comparable, as in Wolbers' C."""
    fit, how = fitted("fine-gray"), {"data": ROWS, "horizon": 6}
    want = sj.concordance(fit, **how).value
    compared = sj.compare(fit, fit, measures="concordance", bootstrap=0, **how)
    close(compared.records[0]["value"], want)
    doubled = pd.concat([ROWS, ROWS], ignore_index=True)
    halves = sj.validate(fit, data=doubled, horizon=6, bootstrap=0, by=doubled.index // 120)
    close(
        [one["measures"]["concordance"]["value"] for one in halves.subgroups.groups.values()], want
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [sj.cox, sj.lin_ying])
def test_many_restricted_means_equal_those_of_a_few_at_a_time(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    time = rng.exponential(np.exp(-x @ [1.0, 0.5]))
    table = {"time": time, "event": np.ones(1500), "a": x[:, 0], "b": x[:, 1], "s": x[:, 1] > 0}
    table = pd.DataFrame(table)
    fit = model(sj.from_formula("Surv(time, event) ~ a + b + strata(s)", table))
    with warnings.catch_warnings(action="ignore"):  # of additive hazards below zero
        whole = sj.predict(fit, table, horizon=1.0).restricted_mean
        parts = [sj.predict(fit, table[k : k + 750], horizon=1.0) for k in (0, 750)]
        exact = np.concatenate([part.restricted_mean for part in parts])
    np.testing.assert_allclose(whole, exact, atol=1e-9 if model is sj.cox else 1e-6)
