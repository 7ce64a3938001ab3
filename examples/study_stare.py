"""Stare's question: which measures move under censoring before, and after, the last event?"""

import jax

import survjax as sj
from survjax import scenarios as sc

from .common import publish_wide, shown, study

MEASURES = (
    sj.kent_oquigley,
    sj.latent_r2,
    sj.royston_sauerbrei,
    sj.heller,
    sj.rank_r2,
    sj.concordance,
    sj.oquigley_xu_stare,
    sj.xu_oquigley,
    sj.covariate_r2,
    sj.schemper_henderson,
    sj.time_r2,
    sj.nagelkerke,
)
CENSORING = {
    "none": [sc.TypeI(1e9), sc.ExponentialCensoring(0)],
    "before: drop-out": [sc.TypeI(1e9), sc.ExponentialCensoring(0.4)],
    "after: ends at 0.7": [sc.TypeI(0.7), sc.ExponentialCensoring(0)],
    "ends at 0.7, with drop-out": [sc.TypeI(0.7), sc.ExponentialCensoring(1)],
}


def scenario(censoring: list[sc.TypeI | sc.ExponentialCensoring]) -> sc.Scenario:
    return sc.Scenario(250, sc.Normal(), sc.Cox([1.0]), censoring)


def statistic(data: sj.SurvivalData) -> dict[str, jax.Array]:
    fit = sj.cox(data)
    return {measure.__name__: measure(fit).value for measure in MEASURES} | {
        "rank_r2, extrapolated": sj.rank_r2(fit, extrapolate=True).value,
        "oquigley_xu_stare, imputed": sj.oquigley_xu_stare(fit, imputations=3).value,
        "share censored": (~data.event).mean(),
    }


table = study(statistic, scenario, 1000, censoring=CENSORING).summary()
publish_wide("stare", table.assign(text=shown(table)), "statistic", "censoring")
