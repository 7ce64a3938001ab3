"""What a saved file gives away, by trying to take it."""

import json
import shutil
import warnings

import numpy as np
import pytest
from common import FIXTURES, close
from kinds import KINDS, ROWS, cause_of, fitted

import survjax as sj
from survjax.saving.privacy import with_pooled_errors

slow = pytest.mark.slow
PBC = sj.datasets.load("pbc")
COLUMNS = ["age", "bili", "albumin"]
FORMULA = f"Surv(time, status) ~ {' + '.join(COLUMNS)}"


def array(part):
    return np.reshape(part["values"], part["shape"])


def equations(path):
    equation = json.loads(path.read_text())["equation"]
    return equation.get("equations", [equation])


def recovered(path):
    """Each risk set's sums, from the baseline's differences; and from theirs, whoever left."""
    found = []
    for equation in equations(path):
        table = equation["baseline"]
        value, slopes = (np.diff(array(table[name])[:, 0], axis=0) for name in ("value", "slopes"))
        with np.errstate(all="ignore"):
            total = 1 / value[:, None]
            left = np.diff(-slopes * total**2, axis=0) / np.diff(total, axis=0)
        found.append(left + array(equation["centre"])[None])
    return np.vstack(found)


def given_away(path, covariates):
    gaps = np.abs(recovered(path)[:, None] - np.asarray(covariates, float)[None]).max(2)
    return int((gaps < 0.01).any(0).sum())


def pbc_fit():
    return sj.cox(sj.from_formula(FORMULA, PBC))


def limits(model, horizons, new=PBC, **options):
    found = sj.predict(model, new, horizon=horizons, **options)
    return np.array([found.risk, found.lower, found.upper])


def test_no_subject_is_recovered_and_the_limits_hardly_move(tmp_path):
    fit, path = pbc_fit(), tmp_path / "m.json"
    with pytest.warns(sj.SurvjaxWarning, match="covariates can be worked out"):
        fit.save(path, exact_limits=True)
    assert given_away(path, PBC[COLUMNS]) >= 57
    with pytest.warns(sj.SurvjaxNote, match="pools of at least 10.*event times.*risk score"):
        fit.save(path)
    assert given_away(path, PBC[COLUMNS]) == 0
    every_step = np.unique(PBC.time[PBC.status == 1])
    got, want = limits(sj.load(path), every_step), limits(fit, every_step)
    close(got[0], want[0], 1e-12)
    close(got[1:], want[1:], 0.02)


def test_close_horizons_give_nobody_away_and_distant_ones_stay_exact(tmp_path):
    fit, path = pbc_fit(), tmp_path / "m.json"
    near = np.unique(PBC.time[PBC.status == 1])[10:40]
    with pytest.warns(sj.SurvjaxWarning):
        fit.save(path, horizons=near, exact_limits=True)
    assert given_away(path, PBC[COLUMNS]) > 10
    fit.save(path, horizons=near)
    assert given_away(path, PBC[COLUMNS]) == 0
    close(limits(sj.load(path), near), limits(fit, near), 0.02)
    fit.save(path, horizons=[365, 1826])
    close(limits(sj.load(path), [365, 1826]), limits(fit, [365, 1826]), 1e-10)


def test_strata_of_a_few_subjects_say_nothing_of_their_covariates(tmp_path):
    table = PBC.assign(set=np.arange(len(PBC)) // 6)
    sj.cox(sj.from_formula(f"{FORMULA} + strata(set)", table)).save(tmp_path / "m.json")
    assert not array(equations(tmp_path / "m.json")[0]["baseline"]["slopes"]).any()


def test_the_centre_is_not_the_only_event(tmp_path):
    only = (PBC.age - PBC.age.median()).abs().idxmin()
    table = PBC.assign(status=only == PBC.index, time=PBC.time.mask(only == PBC.index, 1))
    fit = sj.cox(sj.from_formula(FORMULA, table), penalty=5.0)
    fit.save(tmp_path / "m.json")
    close(fit.centre, PBC.loc[only, COLUMNS].to_numpy(float))
    assert np.all(np.abs(array(equations(tmp_path / "m.json")[0]["centre"]) - fit.centre) > 0.01)
    close(limits(sj.load(tmp_path / "m.json"), 99)[0], limits(fit, 99)[0], 1e-10)


@slow
@pytest.mark.parametrize("kind", ["cox", "lin-ying", "frailty", "fine-gray", "causes"])
def test_each_kind_has_one_free_number_for_ten_subjects(kind):
    """Whatever the exact slopes are, a file's lie in a space of that few dimensions."""
    own = fitted(kind).without_rows()
    parts = own.hazards if kind == "causes" else [own]
    for equation, exits in zip(parts, own.description.exits, strict=True):
        count = len(equation.baseline.time)
        any_slopes = equation.baseline.replace(slopes=np.eye(count)[:, None])
        saved = with_pooled_errors(any_slopes, equation.clock(), exits, None, late=False)
        pooled = saved.slopes[:, 0]
        steps = pooled[pooled.any(1) & (equation.baseline.time > 0)]
        assert 1 < np.linalg.matrix_rank(steps, 1e-9) <= len(ROWS) / 10


@slow
@pytest.mark.parametrize("how", ["strata", "causes", "pooled", "recalibrated", "pieces"])
def test_no_other_way_to_a_file_gives_a_subject_away(how, tmp_path):
    table = PBC.assign(cause=PBC.status * (1 + PBC.index % 2))
    data = sj.from_formula(FORMULA, table)
    model = {
        "strata": lambda: sj.cox(sj.from_formula(f"{FORMULA} + strata(sex)", table)),
        "causes": lambda: sj.cause_specific(
            sj.from_formula(FORMULA.replace("status", "cause"), table, censored=0)
        ),
        "pooled": lambda: sj.pool([sj.explain(sj.cox(data), measures="concordance")] * 2),
        "recalibrated": lambda: sj.recalibrate(sj.cox(data), table, slope=True),
        "pieces": lambda: sj.cox(sj.split_follow_up(data, np.arange(20, 4000, 200))),
    }[how]()
    model.save(tmp_path / "m.json")
    assert given_away(tmp_path / "m.json", PBC[COLUMNS]) == 0


def test_a_file_of_format_1_warns_and_is_cleaned_by_saving_it_again(tmp_path):
    path = shutil.copy(FIXTURES / "model-v1" / "pbc.json", tmp_path / "m.json")
    assert given_away(path, PBC[COLUMNS]) >= 57
    with pytest.warns(sj.SurvjaxWarning, match="format version 1.*covariates.*save it again"):
        old = sj.load(path)
    horizons = [41, 365, 1826, 4000]
    close(limits(old, horizons), limits(pbc_fit(), horizons), 1e-9)
    old.save(path)
    assert given_away(path, PBC[COLUMNS]) == 0
    with warnings.catch_warnings(action="error"):
        cleaned = sj.load(path)
    close(limits(cleaned, horizons)[0], limits(old, horizons)[0], 1e-12)
    close(limits(cleaned, horizons), limits(old, horizons), 0.02)
    cleaned.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()


@slow
@pytest.mark.filterwarnings("ignore:The risks have no intervals")
@pytest.mark.parametrize("kind", KINDS)
def test_format_2_opens_with_its_values_and_format_1_becomes_it(kind, tmp_path):
    want = limits(fitted(kind), 6, ROWS, cause=cause_of(kind))
    sj.load(FIXTURES / "model-v1" / f"{kind}.json").save(tmp_path / "m.json")
    for path in tmp_path / "m.json", FIXTURES / "model-v2" / f"{kind}.json":
        got = limits(sj.load(path), 6, ROWS, cause=cause_of(kind))
        close(got[0], want[0], 1e-7)
        # In strata this small, single events shake the exact limits of an additive model.
        np.testing.assert_allclose(got, want, 0, 0.03 if kind == "lin-ying" else 0.02)


@slow
def test_an_additive_model_keeps_its_risks_at_horizons_and_aalens_warns(tmp_path):
    fit, path = fitted("lin-ying"), tmp_path / "m.json"
    fit.save(path, horizons=[2.5, 6.5])
    falling = fit.cumulative_hazard(6.5, ROWS, monotone=False) < fit.cumulative_hazard(6.5, ROWS)
    assert falling.any()
    close(limits(sj.load(path), [2.5, 6.5], ROWS)[0], limits(fit, [2.5, 6.5], ROWS)[0], 1e-9)
    fit.save(path, horizons=[6.5])
    close(limits(sj.load(path), 6.5, ROWS), limits(fit, 6.5, ROWS), 1e-9)
    with pytest.warns(sj.SurvjaxWarning, match="covariates of the subject who failed"):
        fitted("aalen").save(path)
    with pytest.warns(sj.SurvjaxWarning, match="a lower risk than the fit"):
        fitted("aalen").save(path, horizons=[6])
