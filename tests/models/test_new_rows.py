"""Predictions for levels and strata that the fit may not know."""

import numpy as np
import pytest
from common import MODELS, TABLE, close

import survjax as sj

each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@each_model
def test_prediction_with_levels_that_are_missing_or_unseen(model):
    formula = "Surv(time, status) ~ a + g"
    fit, some = model(sj.from_formula(formula, TABLE)), TABLE[TABLE.g != "p"]
    curves = np.asarray(fit.survival(np.arange(60.0)))
    assert np.all((curves >= 0) & (curves <= 1)) and np.all(np.diff(curves) <= 1e-12)
    close(fit.survival(np.arange(60.0), some[["g", "a"]]), curves[some.index])
    want = sj.concordance(fit, data=fit.data.with_weights(1.0 * (TABLE.g != "p"))).value
    close(sj.concordance(fit, data=some).value, want)
    close(sj.concordance(fit, data=sj.from_formula(formula, some)).value, want)
    with pytest.raises(sj.InputError, match="'g' has the level 'z'"):
        fit.survival([1], {"a": [0], "g": ["z"]})
    with pytest.raises(sj.InputError, match="'g' has the level 'z'"):
        sj.concordance(fit, data=sj.from_formula(formula, TABLE.replace({"g": {"q": "z"}})))


@pytest.mark.parametrize("model", [sj.cox, sj.lin_ying])
def test_prediction_needs_a_known_stratum(model):
    fit = model(sj.from_formula("Surv(time, status) ~ a + b + strata(s)", TABLE))
    rows = TABLE[TABLE.s == "w"]
    close(fit.survival([4.0], rows), fit.survival([4.0])[rows.index.to_numpy()])
    close(fit.survival([4.0], rows[["a", "b"]].to_numpy(), strata="w"), fit.survival([4.0], rows))
    for new, message in (
        (rows[["a", "b"]], "Unknown column 's'"),
        (rows.assign(s="z"), "no stratum 'z'"),
        (np.zeros((1, 2)), "strata="),
    ):
        with pytest.raises(sj.InputError, match=message):
            fit.survival([4.0], new)
    with pytest.raises(sj.InputError, match="has the strata"):
        sj.rank_r2(fit, data=sj.from_formula("Surv(time, status) ~ a + b", TABLE))
