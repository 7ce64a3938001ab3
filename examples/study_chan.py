"""Chan, Xu and Chambers: Table 1, misspecified error laws, and least squares under censoring."""

from collections import OrderedDict
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import survjax as sj
from survjax import scenarios as sc

from .common import printed, publish_wide, shown, study

# Each covariate law has variance 1/4. As fine grids of quantiles, all four share one program.
U = (np.arange(20_000) + 0.5) / 20_000
COVARIATES = {
    "Bernoulli": U > 0.5,
    "normal": ndtri(U) / 2,
    "uniform": U * 3**0.5,
    "exponential": -np.log(U) / 2,
}
LOGISTIC, EXTREME = 3**0.5 / np.pi, 6**0.5 / np.pi  # the scales that give a variance of 1
SCALES = {"lognormal": 1, "loglogistic": LOGISTIC, "weibull": EXTREME, "exponential": 1}
SCALES |= (UNLOGGED := {"gaussian": 1, "logistic": LOGISTIC})
CENSORING = {"random": sc.UniformCensoring, "type I": sc.TypeI, "type II": sc.TypeII}


def scenario(
    law: str, censoring: Any = sc.TypeI, z: Any = COVARIATES["normal"], share: float = 0.25,
    omega: float = 0.5,
) -> sc.Scenario:  # fmt: skip
    beta = 2 * np.sqrt(omega / (1 - omega)) / (EXTREME if law == "exponential" else 1)
    logged = {"log": law in UNLOGGED} if censoring is sc.UniformCensoring else {}
    events = sc.AFT([beta], law, SCALES[law])
    return sc.Scenario(100, sc.Discrete(z), events, censoring(share=share, **logged))


def fitted(data: sj.SurvivalData, law: str) -> Any:
    return sj.latent_r2(sj.aft(data, dist=law)).value


def every_law(data: sj.SurvivalData, law: str) -> Any:
    return OrderedDict(
        (one, fitted(data, one)) for one in (UNLOGGED if law in UNLOGGED else SCALES)
    )


def naive(data: sj.SurvivalData) -> Any:
    plain = jnp.corrcoef(data.time, data.x[:, 0])[0, 1] ** 2
    return {"least squares": plain, "`latent_r2`": fitted(data, "gaussian")}


def large(censored: float) -> sc.Scenario:
    censoring = sc.UniformCensoring(share=censored, log=True)
    return sc.Scenario(10_000, sc.Normal(0, 0.5), sc.AFT([2.0], "gaussian"), censoring)


if __name__ == "__main__":
    theirs = printed("chan").melt(["law", "censoring"], var_name="z")
    factors = {"law": theirs.law.unique(), "censoring": CENSORING, "z": COVARIATES}
    table = study(fitted, scenario, 2000, **factors).summary().merge(theirs)
    publish_wide("chan-1", table.assign(text=shown(table, table.value)), ["law", "censoring"], "z")
    table = study(every_law, scenario, 2000, law=list(SCALES)).summary()
    publish_wide("chan-misspecified", table.assign(text=shown(table)), "law", "statistic")
    table = study(naive, large, 50, censored={f"{k}%": k / 100 for k in (0, 25, 50, 75)}).summary()
    publish_wide("chan-naive", table.assign(text=shown(table)), "censored", "statistic")
