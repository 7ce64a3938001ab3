"""Chan, Xu and Chambers: Table 1, misspecified errors, and least squares under censoring."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike

import survjax as sj
from survjax import scenarios as sc

from .common import printed, publish_wide, shown, study

# Each covariate has variance 1/4. As fine grids of quantiles, all four share one program.
U = (np.arange(20_000) + 0.5) / 20_000
COVARIATES = {
    "Bernoulli": U > 0.5,
    "normal": ndtri(U) / 2,
    "uniform": U * 3**0.5,
    "exponential": -np.log(U) / 2,
}
# The scales that give an error a variance of 1.
LOGISTIC = 3**0.5 / np.pi
EXTREME = 6**0.5 / np.pi
# These two model the time itself, which can be negative, so no model of log time fits their data.
UNLOGGED = {"gaussian": 1, "logistic": LOGISTIC}
SCALES = {"lognormal": 1, "loglogistic": LOGISTIC, "weibull": EXTREME, "exponential": 1} | UNLOGGED
FREE_SCALE = ("lognormal", "loglogistic", "weibull")
CENSORING = {"random": sc.UniformCensoring, "type I": sc.TypeI, "type II": sc.TypeII}

Censoring = type[sc.UniformCensoring | sc.TypeI | sc.TypeII]


def scenario(
    distribution: str,
    censoring: Censoring = sc.TypeI,
    z: ArrayLike = COVARIATES["normal"],
    share: float = 0.25,
    omega: float = 0.5,
) -> sc.Scenario:
    """The slope is chosen so that the true explained variation is `omega`."""
    beta = 2 * np.sqrt(omega / (1 - omega))
    if distribution == "exponential":  # its scale is fixed, so its error's variance is not 1
        beta /= EXTREME
    options = {"log": distribution in UNLOGGED} if censoring is sc.UniformCensoring else {}
    events = sc.AFT([beta], distribution, SCALES[distribution])
    return sc.Scenario(100, sc.Discrete(z), events, censoring(share=share, **options))


def fitted(data: sj.SurvivalData, distribution: str) -> jax.Array:
    return sj.latent_r2(sj.aft(data, dist=distribution)).value


def every_distribution(data: sj.SurvivalData, distribution: str) -> dict[str, jax.Array]:
    """The measure under each distribution that can be fitted to data from the true one."""
    candidates = UNLOGGED if distribution in UNLOGGED else SCALES
    # JAX would sort the keys of a plain dict.
    return OrderedDict((name, fitted(data, name)) for name in candidates)


def by_likelihood(data: sj.SurvivalData) -> dict[str, jax.Array]:
    """Their own measure and two of explained randomness, under each law of the log time."""
    found = OrderedDict()
    for name in FREE_SCALE:
        fit = sj.aft(data, dist=name)
        for measure in sj.latent_r2, sj.kent_oquigley, sj.oquigley_xu_stare:
            found[f"`{measure.__name__}` {name}"] = measure(fit).value
    return found


def naive(data: sj.SurvivalData) -> dict[str, jax.Array]:
    least_squares = jnp.corrcoef(data.time, data.x[:, 0])[0, 1] ** 2
    return {"least squares": least_squares, "`latent_r2`": fitted(data, "gaussian")}


def large(censored: float) -> sc.Scenario:
    censoring = sc.UniformCensoring(share=censored, log=True)
    return sc.Scenario(10_000, sc.Normal(0, 0.5), sc.AFT([2.0], "gaussian"), censoring)


if __name__ == "__main__":
    rows = ["distribution", "censoring"]
    theirs = printed("chan").melt(rows, var_name="z")
    factors = {
        "distribution": theirs.distribution.unique(),
        "censoring": CENSORING,
        "z": COVARIATES,
    }
    table = study(fitted, scenario, 2000, **factors).summary().merge(theirs)
    publish_wide("chan-1", table.assign(text=shown(table, table.value)), rows, "z")

    table = study(every_distribution, scenario, 2000, distribution=list(SCALES)).summary()
    publish_wide("chan-misspecified", table.assign(text=shown(table)), "distribution", "statistic")

    table = study(by_likelihood, scenario, 2000, distribution=FREE_SCALE).summary()
    measure, law = table.statistic.str.split(expand=True).T.to_numpy()
    table = table.assign(measure=measure, law=law, text=shown(table)).sort_values(
        "measure", kind="stable"
    )
    publish_wide("chan-likelihood", table, ["measure", "distribution"], "law")

    censored = {f"{percent}%": percent / 100 for percent in (0, 25, 50, 75)}
    table = study(naive, large, 50, censored=censored).summary()
    publish_wide("chan-naive", table.assign(text=shown(table)), "censored", "statistic")
