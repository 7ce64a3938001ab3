"""Which row a value belongs to, for every argument that has one value for each row."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from common import close

import survjax as sj

VETERAN = sj.datasets.load("veteran")
FORMULA = "Surv(time, status) ~ karno"
SHUFFLED = VETERAN.sample(frac=1, random_state=0)
NAMED = VETERAN.set_axis([f"p{k}" for k in range(137)])
C = 0.7092799


def concordance(table, risk):
    return sj.concordance(sj.from_formula(FORMULA, table), risk=risk).value


@pytest.mark.parametrize("table", [VETERAN, SHUFFLED, NAMED], ids=["plain", "shuffled", "named"])
def test_the_same_labels_are_matched_in_any_order(table):
    close(concordance(table, (-table.karno).sort_values()), C)
    close(concordance(table, -table[["karno"]].sort_values("karno")), C)
    weights = (1 + table.prior / 10).sort_values()
    close(sj.cox(sj.from_formula(FORMULA, table, weights=weights)).coef, [-0.0376594], 1e-6)
    close(sj.cox(sj.from_formula(FORMULA, table).with_weights(weights)).coef, [-0.0376594], 1e-6)
    loose = sj.from_arrays(table.time, table.status, table.karno.sort_values(), weights=weights)
    close(sj.cox(loose).coef, [-0.0376594], 1e-6)
    columns = {"time": table.time, "status": table.status, "karno": table.karno.sort_values()}
    close(sj.cox(sj.from_formula(FORMULA, columns)).coef, [-0.03342375], 1e-6)


def test_every_other_argument_by_row_is_matched():
    data = sj.from_formula(FORMULA, NAMED)
    layered = sj.cox(sj.from_formula(f"{FORMULA} + strata(trt)", NAMED))
    chance = 1 - NAMED.karno / 101
    curves = pd.DataFrame({0: 1.0, 90: 1 - chance})
    uses = [
        (chance, lambda v: sj.brier(data, probability=v, horizon=90).value),
        (curves, lambda v: sj.brier(data, survival=v, times=[0, 90], horizon=90).value),
        (NAMED.karno, lambda v: sj.concordance(data, predicted_time=v).value),
        (chance, lambda v: sj.cox_loss(v, data)),
        (chance, lambda v: sj.scored(v, data).x),
        (NAMED.age, lambda v: sj.from_formula(FORMULA, NAMED, cluster=v).cluster),
        (NAMED.trt, lambda v: sj.kaplan_meier(data, 90, by=v)),
        (NAMED.trt, lambda v: layered.survival(90, NAMED, strata=v)),
        (NAMED.trt, lambda v: layered.survival(90, strata=v)),
        (NAMED.trt, lambda v: sj.aalen(data).grouped_residuals(v, [90]).observed),
        (chance, lambda v: sj.aalen(data, method="wls", hazard=v).cumulative(90)),
    ]
    for values, use in uses:
        close(use(values.sample(frac=1, random_state=1)), use(values.to_numpy()))


def test_a_default_index_goes_by_position_with_a_note_where_it_could_mean_either():
    close(concordance(NAMED, -VETERAN.karno), C)
    with pytest.warns(sj.SurvjaxNote, match=r"taken by position.*\.loc\[table.index\]"):
        close(concordance(SHUFFLED, -SHUFFLED.karno.reset_index(drop=True)), C)
    bare = sj.from_arrays(SHUFFLED.time.to_numpy(), SHUFFLED.status.to_numpy())
    with pytest.warns(sj.SurvjaxNote, match="shuffled index"):
        close(sj.concordance(bare, risk=-SHUFFLED.karno).value, C)


def test_any_other_index_is_refused():
    twice = pd.concat([VETERAN, VETERAN])
    for table, risk in (VETERAN, NAMED.karno), (twice, twice.karno.sort_values()):
        with pytest.raises(sj.InputError, match="to_numpy"):
            concordance(table, risk)
    close(concordance(twice, -twice.karno), C)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_values_may_be_as_long_as_the_table_or_as_the_kept_rows():
    table = SHUFFLED.assign(karno=SHUFFLED.karno.mask(SHUFFLED.age > 68))
    kept = table.dropna()
    want = concordance(kept, -kept.karno.to_numpy())
    for rows in table, kept:
        for risk in -rows.karno.sort_values(), -rows.karno.to_numpy(), list(-rows.karno):
            close(concordance(table, risk), want)
        ages = rows.age.sort_values()
        data = sj.from_formula(FORMULA, table, weights=ages / 60, cluster=ages)
        close(data.weights, kept.age / 60)
        close(data.cluster, kept.age.rank(method="dense") - 1)


def test_values_for_columns_and_strata_go_by_name():
    data = sj.from_formula("Surv(time, status) ~ age + karno + strata(trt)", VETERAN)
    close(
        sj.cox(data, penalty=pd.Series({"karno": 900, "age": 1})).coef,
        sj.cox(data, penalty=[1, 900]).coef,
    )
    shares = pd.Series({2: 0.9, 1: 0.1}), [0.1, 0.9]
    close(*(sj.kent_oquigley(sj.cox(data), stratum_weights=w).value for w in shares))
    with pytest.raises(sj.InputError, match="must name exactly"):
        sj.cox(data, penalty=pd.Series({"karno": 900, "sex": 1}))


def test_data_that_jit_handed_back_do_not_use_another_table():
    same = jax.jit(lambda data: data)
    same(sj.from_formula(FORMULA, VETERAN))
    with pytest.raises(sj.InputError, match="no longer know their table"):
        sj.concordance(same(sj.from_formula(FORMULA, SHUFFLED)), risk=-SHUFFLED.karno)


def test_curves_by_group():
    data = sj.from_formula("Surv(time, status) ~ celltype", SHUFFLED)
    with pytest.warns(sj.SurvjaxNote, match="does not use the formula's terms.*by="):
        assert sj.kaplan_meier(data, 90).shape == (1,)
    want = [[0.2880658], [0.7407407], [0.2916667], [0.6222222]]
    close(sj.kaplan_meier(data, 90, by="celltype"), want, 1e-6)
    close(sj.kaplan_meier(pickle.loads(pickle.dumps(data)), 90, by="celltype"), want, 1e-6)
    layered = sj.from_formula("Surv(time, status) ~ strata(trt)", VETERAN)
    close(sj.kaplan_meier(layered, 90, by="celltype"), want, 1e-6)
    close(sj.nelson_aalen(data, 90, by="trt"), sj.nelson_aalen(layered, 90))
    with pytest.warns(sj.SurvjaxNote, match="Dropped 27 of 137"):
        found = sj.kaplan_meier(data, 90, by=SHUFFLED.celltype.mask(SHUFFLED.celltype == "adeno"))
    close(found, want[1:], 1e-6)
    lines = sj.plots.kaplan_meier(data, by="trt").get_legend().get_texts()
    assert [text.get_text() for text in lines] == ["1", "2"]
    mgus = sj.datasets.load("mgus").dropna(subset="mspike")
    with pytest.warns(sj.SurvjaxNote):
        causes = sj.from_formula("Surv(time, cause) ~ sex", mgus, censored="censored")
        sj.aalen_johansen(causes, 120, cause="progression")
    found = sj.aalen_johansen(causes, 120, cause="progression", by="sex")
    close(found, [[0.07432981], [0.05565001]], 1e-6)


def test_folds_as_labels():
    fit = sj.cox(sj.from_formula(FORMULA, SHUFFLED))
    parts = [(VETERAN[VETERAN.trt != k], VETERAN[VETERAN.trt == k]) for k in (1, 2)]
    want = [sj.concordance(sj.cox(sj.from_formula(FORMULA, a)), data=b).value for a, b in parts]
    for folds in "trt", SHUFFLED.trt.sort_values(), SHUFFLED.trt.to_numpy():
        found = sj.cross_validate(fit, sj.concordance, folds=folds)
        close(found.corrected, np.mean(want))
    assert "se between folds" in repr(found) and "Monte Carlo" not in repr(found)


def test_one_column_and_one_row_in_their_usual_shapes():
    fit = sj.cox(sj.from_formula(f"{FORMULA} + celltype", VETERAN))
    close(concordance(VETERAN, -VETERAN[["karno"]].to_numpy()), C)
    close(fit.survival([30, 90], VETERAN.iloc[5]), fit.survival([30, 90], VETERAN[5:6]))
    plain = sj.cox(sj.from_arrays(VETERAN.time, VETERAN.status, VETERAN[["age", "karno"]]))
    close(plain.survival(90, VETERAN.iloc[5]), plain.survival(90, VETERAN[5:6]))


def test_dates_and_wide_lists_are_refused_in_any_container():
    zoned = pd.Series(pd.date_range("2020-01-01", periods=3, tz="Europe/Berlin"))
    spans = pl.Series(np.arange(1, 4).astype("timedelta64[D]").astype("timedelta64[us]"))
    for x in (
        zoned,
        zoned.to_frame().assign(a=1.0),
        spans,
        pl.DataFrame({"a": [1.0] * 3, "b": spans}),
    ):
        with pytest.raises(sj.InputError, match="dates, durations"):
            sj.from_arrays([1, 2, 3], [1, 1, 1], x)
    with pytest.raises(sj.InputError, match="5,000 columns"):
        sj.cox(sj.from_arrays([1, 2], [1, 1], [[0.0] * 5001] * 2))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_long_ids_beside_a_missing_one_stay_apart():
    ids = [2**60, 2**60 + 1, 2**60 + 2, None]
    columns = {"t": [1, 2, 3, 4], "id": ids}
    arrow = pa.table(columns)
    loose = [columns | {"id": kind(ids)} for kind in (pl.Series, pa.array, pd.array)]
    typed = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for table in pl.DataFrame(columns), arrow, typed, columns, *loose:
        close(sj.from_formula("Surv(t) ~ strata(id)", table).strata, [0, 1, 2])
    for given in loose:
        data = sj.from_formula("Surv(t) ~ 1", {"t": [1, 2, 3, None]}, cluster=given["id"])
        close(data.cluster, [0, 1, 2])


def test_a_factor_keeps_its_order_in_any_container():
    levels, words = ["lo", "mid", "hi"], ["hi", "lo", "mid"] * 2
    arrow = pa.table({"t": range(1, 7), "g": pd.Categorical(words, levels)})
    for table in (
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
        {"t": arrow["t"], "g": arrow["g"]},
        {"t": range(1, 7), "g": pl.Series(words, dtype=pl.Enum(levels))},
    ):
        assert sj.from_formula("Surv(t) ~ g", table).names == ("g[T.mid]", "g[T.hi]")
