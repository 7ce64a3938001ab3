"""Stare's question: which measures move under censoring before, and after, the last event?"""

import jax
import numpy as np
from scipy.special import ndtri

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


# The covariates of the last slide, as fine grids of quantiles. It does not say which skewed one.
U = (np.arange(20_000) + 0.5) / 20_000
COVARIATES = {"normal": ndtri(U), "uniform": U, "exponential": -np.log(U)}
SHARES = {f"{percent}% censored": percent / 100 for percent in (1, 30, 60, 90)}


def ended(z: np.ndarray, share: float) -> sc.Scenario:
    return sc.Scenario(250, sc.Discrete(z), sc.Cox([1.0]), sc.TypeI(share=share))


def corrected(data: sj.SurvivalData) -> dict[str, jax.Array]:
    cox = sj.cox(data)
    weibull = sj.aft(data, dist="weibull")
    return {
        "R_E": sj.rank_r2(cox).value,
        "R_E, extrapolated": sj.rank_r2(cox, extrapolate=True).value,
        "Weibull ρ²": sj.oquigley_xu_stare(weibull).value,
        "Weibull ρ², imputed": sj.oquigley_xu_stare(weibull, imputations=3).value,
    }


table = study(statistic, scenario, 1000, censoring=CENSORING).summary()
publish_wide("stare", table.assign(text=shown(table)), "statistic", "censoring")

table = study(corrected, ended, 400, z=COVARIATES, share=SHARES).summary()
publish_wide("stare-end", table.assign(text=shown(table)), ["z", "statistic"], "share")
