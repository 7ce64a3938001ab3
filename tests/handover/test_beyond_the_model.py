"""Where a model knows nothing, and times that float32 has rounded."""

import warnings

import jax
import numpy as np
import pytest
from common import FIXTURES, close

import survjax as sj

PBC, VETERAN = map(sj.datasets.load, ("pbc", "veteran"))
CUT = VETERAN.assign(c=np.where(VETERAN.index % 2, "short", "long"))
CUT["status"] = CUT.status.mask((CUT.c == "short") & (CUT.time > 40), 0)
CUT["time"] = CUT.time.mask((CUT.c == "short") & (CUT.time > 40), 40)
CENTRES = "Surv(time, status) ~ karno + age + strata(c)"
BOTH = {"karno": [60, 60], "age": [60, 60], "c": ["long", "short"]}


def and_saved(fit, folder, **options):
    fit.save(folder / "m.json", **options)
    return fit, sj.load(folder / "m.json")


def test_values_in_other_units_get_a_warning_that_names_the_variable(tmp_path):
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ age + log(bili) + albumin", PBC))
    usual = {"age": [55], "bili": [2], "albumin": [3.5]}
    for model in and_saved(fit, tmp_path):
        for name, value in ("albumin", 35), ("age", 999), ("albumin", 0.35), ("bili", 170):
            with pytest.warns(sj.SurvjaxWarning, match=f"fitted on: '{name}' in 1 row"):
                sj.predict(model, usual | {name: [value]}, horizon=1826)
        sj.predict(model, usual | {"age": [85]}, horizon=1826)
    assert model.description.ranges == {"age": (20, 80), "bili": (0, 30), "albumin": (1, 5)}
    arrays = sj.cox(sj.from_arrays(PBC.time, PBC.status, PBC[["age", "albumin"]]))
    with pytest.warns(sj.SurvjaxWarning, match="'albumin'"):
        sj.predict(arrays, [[55, 35]], horizon=1826)


def test_past_a_stratums_follow_up_there_is_no_risk(tmp_path):
    fit = sj.cox(sj.from_formula(CENTRES, CUT))
    for model in *and_saved(fit, tmp_path), and_saved(fit, tmp_path, horizons=[40, 300])[1]:
        with pytest.warns(sj.SurvjaxNote, match=r"1 row.*300.*stratum \('short'\).*NaN"):
            found = sj.predict(model, BOTH, horizon=[40, 300])
        for part in found.risk, found.lower, found.upper:
            assert np.isnan(part).tolist() == [[False, False], [False, True]]
        close(found.risk[1, 0], 0.331, 0, 5e-4)
        with pytest.warns(sj.SurvjaxNote, match="'short'"):
            text = sj.equation(model, horizon=300)
        exec(text, row := {"karno": 60, "age": 60, "c": "short"})
        assert np.isnan(row["risk"])


@pytest.mark.slow
def test_validate_and_the_other_models_say_so_too(tmp_path):
    fit = sj.cox(sj.from_formula(CENTRES, CUT))
    with pytest.warns(sj.SurvjaxNote, match="NaN"):
        assert np.isnan(sj.predict(fit, BOTH, horizon=300).restricted_mean).tolist() == [
            False,
            True,
        ]
    inside = sj.validate(fit, horizon=300, bootstrap=20)
    assert any("stratum ('short')" in line for line in inside.warnings)
    for model in fit, and_saved(fit, tmp_path, horizons=[300])[1]:
        with pytest.warns(sj.SurvjaxWarning, match=r"stratum \('short'\)"):
            other = sj.validate(model, data=CUT.assign(age=12 * CUT.age), horizon=300, bootstrap=0)
        assert all(word in " ".join(other.warnings) for word in ("('short')", "'age' in"))
    with pytest.warns(sj.SurvjaxWarning, match="shape of the model's distribution"):
        assert np.isfinite(sj.predict(sj.aft(fit.data), BOTH, horizon=300).risk).all()
    table = CUT.assign(status=CUT.status * (1 + (CUT.index % 3 == 0)))
    data = sj.from_formula("Surv(time, status) ~ karno + age", table, censored=0)
    for model in and_saved(sj.cause_specific(data, formulas={2: "karno + strata(c)"}), tmp_path):
        with pytest.warns(sj.SurvjaxNote, match="NaN"):
            risk = sj.predict(model, BOTH, horizon=300, cause=1).risk
        assert np.isnan(risk).tolist() == [False, True]


def test_the_other_breast_cancer_cohort_raises_no_alarm():
    formula = "Surv(years, event) ~ size_class + nodes + age + pgr"
    fit = sj.cox(sj.from_formula(formula, sj.datasets.load("rotterdam")))
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(sj.predict(fit, sj.datasets.load("gbsg"), horizon=5).risk).all()


TENTHS = VETERAN.assign(time=np.minimum(np.ceil(VETERAN.time / 20), 23) / 10)
PLAIN = "Surv(time, status) ~ karno + age"


def risks(model, horizons=(0.3, 2.3)):
    return sj.predict(model, TENTHS[:1], horizon=horizons).risk[0]


@pytest.mark.slow
def test_float32_keeps_the_step_at_a_horizon(tmp_path):
    want = risks(sj.cox(sj.from_formula(PLAIN, TENTHS)))
    with jax.enable_x64(False):
        fit = sj.cox(sj.from_formula(PLAIN, TENTHS))
        assert fit.coef.dtype == np.float32
        close(risks(fit), want, 1e-4)
        exec(sj.equation(fit, horizon=0.3), row := dict(TENTHS.iloc[0]))
        close(row["risk"], want[0], 1e-4)
        fit.save(tmp_path / "whole.json")
        fit.save(tmp_path / "cut.json", horizons=[0.3, 2.3])
        close(risks(sj.load(tmp_path / "cut.json")), want, 1e-4)
        thirds = sj.cox(sj.from_formula(PLAIN, TENTHS.assign(time=TENTHS.time / 0.9)))
        thirds.save(tmp_path / "thirds.json")
    old = FIXTURES / "model-v1" / "float32.json"
    for path in tmp_path / "whole.json", tmp_path / "cut.json", old:
        close(risks(sj.load(path)), want, 1e-4)
    close(risks(sj.load(tmp_path / "thirds.json"), [0.3 / 0.9, 2.3 / 0.9]), want, 1e-4)


def test_times_that_were_stored_in_float32_keep_it_too():
    want = risks(sj.cox(sj.from_formula(PLAIN, TENTHS)))
    single = TENTHS.astype({"time": "float32"})
    close(risks(sj.cox(sj.from_formula(PLAIN, single))), want)
    close(risks(sj.cox(sj.from_arrays(single.time, single.status, single[["karno", "age"]]))), want)


@pytest.mark.slow
def test_an_additive_median_between_two_steps_is_found_in_float32():
    def medians():
        fit = sj.lin_ying(sj.from_formula("Surv(time, status) ~ karno", VETERAN[::4]))
        return sj.predict(fit, VETERAN, horizon=30).median

    want = medians()
    assert not np.isin(want, VETERAN.time).all()
    with jax.enable_x64(False):
        np.testing.assert_allclose(medians(), want, 1e-3)
