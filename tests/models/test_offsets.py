import json

import numpy as np
import pandas as pd
import pytest
from common import CASES, FIXTURES, MODELS, close

import survjax as sj
from survjax.measures.registry import MEASURES, applicable

R = json.loads((FIXTURES / "offset.json").read_text())
TABLE = pd.read_csv(CASES / "formula-table.csv")
DATA = sj.from_formula("Surv(time, status) ~ a + b + offset(z / 2)", TABLE)


@pytest.mark.slow
def test_cox_against_r():
    fit = sj.cox(DATA)
    close([fit.coef, fit.se, [fit.loglik_null, fit.loglik]], [R["coef"], R["se"], R["loglik"]])
    close(fit.tests()["score"][0], R["score"])
    close(fit.martingale_residuals()[:5], R["martingale"])
    close(fit.test_proportional_hazards().statistic, R["zph"], 1e-6)
    close(fit.survival([100, 500], TABLE[:3]), R["survival"])
    close(sj.concordance(fit).value, R["concordance"])
    for measure, name in (
        (sj.royston_sauerbrei, "R.D"),
        (sj.latent_r2, "R.KO"),
        (sj.nagelkerke, "R.N"),
    ):
        close(measure(fit).value, R["royston"][name], 1e-6)


def test_aft_against_r():
    fit, want = MODELS["aft"](DATA), R["weibull"]
    close([*fit.coef, fit.scale, fit.loglik], [*want["coef"], want["scale"], want["loglik"]], 1e-6)
    close(fit.linear_predictor(TABLE[:3]), want["predictor"], 1e-6)
    close(fit.quantile(1 - np.exp(-1), TABLE[:3])[:, 0], np.exp(want["predictor"]), 1e-6)


@pytest.mark.parametrize("model", ["cox", "aft", "lin-ying"])
@pytest.mark.slow
def test_a_fitted_term_as_an_offset_changes_no_prediction(model):
    full = MODELS[model](sj.from_formula("Surv(time, status) ~ a + z", TABLE))
    table = TABLE.assign(known=TABLE.z * float(full.coef[-1]))
    fit = MODELS[model](sj.from_formula("Surv(time, status) ~ a + offset(known)", table))
    close(fit.coef, full.coef[:-1])
    close(fit.survival([50, 400], table[:4]), full.survival([50, 400], table[:4]))
    # The likelihood ratio is against the offset alone, so its measures do change.
    for name in set(applicable(fit)) - {
        "cox_snell",
        "nagelkerke",
        "oquigley_xu_stare",
        "royston_ph",
    }:
        close(MEASURES[name].function(fit).value, MEASURES[name].function(full).value, 1e-6)
    close(sj.rank_r2(fit, data=table[:150]).value, sj.rank_r2(full, data=table[:150]).value)


@pytest.mark.slow
def test_the_offset_follows_its_rows():
    fit = sj.cox(DATA)
    close(sj.cox(sj.split_follow_up(DATA, [100, 300])).coef, fit.coef)
    close(sj.cox_loss(np.asarray(DATA.x @ fit.coef), DATA) * 131, -fit.loglik)
    same = sj.from_arrays(DATA.time, DATA.event, DATA.x, offset=TABLE.z / 2)
    close(fit.survival([100], same), fit.survival([100]))
    close(sj.oquigley_xu_stare(fit, data=same).value, sj.oquigley_xu_stare(fit).value)
    with pytest.raises(sj.InputError, match="has an offset"):
        fit.survival([100], np.zeros((1, 2)))
    with pytest.raises(sj.InputError, match="both have an offset"):
        sj.rank_r2(fit, data=sj.from_arrays(DATA.time, DATA.event, DATA.x))
    with pytest.raises(sj.InputError, match="takes no offset"):
        sj.aalen(DATA)
