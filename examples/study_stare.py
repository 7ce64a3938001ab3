"""Stare's question: which measures move under censoring before, and after, the last event?"""

from typing import Any

import survjax as sj
from survjax import scenarios as sc

from .common import mean, publish, runs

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
CENSORING = {  # the end of the study, and the rate of dropping out
    "none": (1e9, 0),
    "before: drop-out": (1e9, 0.4),
    "after: ends at 0.7": (0.7, 0),
    "ends at 0.7, with drop-out": (0.7, 1.0),
}


def statistic(data: sj.SurvivalData) -> dict[str, Any]:
    fit = sj.cox(data)
    return {measure.__name__: measure(fit).value for measure in MEASURES} | {
        "rank_r2, extrapolated": sj.rank_r2(fit, extrapolate=True).value,
        "oquigley_xu_stare, imputed": sj.oquigley_xu_stare(fit, imputations=3).value,
        "share censored": 1 - data.event.mean(),
    }


grid = {
    name: sc.Scenario(
        250, sc.Normal(), sc.Cox([1.0]), [sc.TypeI(end), sc.ExponentialCensoring(rate)]
    )
    for name, (end, rate) in CENSORING.items()
}
values = sj.simulate(statistic, grid, runs=runs(1000)).values
publish(
    "stare",
    ["", *grid],
    [[name, *(mean(values[cell][name]) for cell in grid)] for name in values["none"]],
)
