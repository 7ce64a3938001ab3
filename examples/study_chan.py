"""Chan, Xu and Chambers: Table 1, misspecified error laws, and least squares under censoring."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import survjax as sj
from survjax import scenarios as sc

from .common import cells, mean, printed, publish, runs

# Each covariate law has variance 1/4. As fine grids of quantiles, all four share one program.
U = (np.arange(20_000) + 0.5) / 20_000
COVARIATES = {
    "Bernoulli": U > 0.5,
    "normal": ndtri(U) / 2,
    "uniform": U * 3**0.5,
    "exponential": -np.log(U) / 2,
}
SCALES = {
    "lognormal": 1,
    "loglogistic": 3**0.5 / np.pi,
    "weibull": 6**0.5 / np.pi,
    "exponential": 1,
    "gaussian": 1,
    "logistic": 3**0.5 / np.pi,
}
UNLOGGED = ("gaussian", "logistic")


def scenario(dist: str, covariate: str, censoring: str) -> sc.Scenario:
    """Ω² is 0.5, and a quarter of the outcomes are censored."""
    beta = np.pi * (2 / 3) ** 0.5 if dist == "exponential" else 2.0
    kinds = {
        "type I": sc.TypeI,
        "type II": sc.TypeII,
        "random": functools.partial(sc.UniformCensoring, log=dist in UNLOGGED),
    }
    return sc.Scenario(
        100,
        sc.Discrete(COVARIATES[covariate]),
        sc.AFT([beta], dist, SCALES[dist]),
        kinds[censoring](share=0.25),
    )


def fitted(dists: Any, data: sj.SurvivalData) -> dict[str, Any]:
    return {dist: sj.latent_r2(sj.aft(data, dist=dist)).value for dist in dists}


rows = []
for row in cells(printed("chan").to_dict("records")):
    dist, censoring = row["dist"], row["censoring"]
    grid = {name: scenario(dist, name, censoring) for name in COVARIATES}
    values = sj.simulate(functools.partial(fitted, [dist]), grid, runs=runs(2000)).values
    rows.append([dist, censoring, *(mean(values[name][dist], row[name]) for name in grid)])
publish("chan-1", ["law", "censoring", *COVARIATES], rows)

rows = []
for true in cells(reversed(SCALES)):
    laws = UNLOGGED if true in UNLOGGED else SCALES
    values = sj.simulate(
        functools.partial(fitted, laws), scenario(true, "normal", "type I"), runs=runs(2000)
    ).values
    rows.append([true, *(mean(values[dist]) if dist in values else "" for dist in SCALES)])
publish("chan-misspecified", ["true law, by fitted law", *SCALES], rows[::-1])


def naive(data: sj.SurvivalData) -> tuple[Any, Any]:
    return jnp.corrcoef(data.time, data.x[:, 0])[0, 1] ** 2, fitted(["gaussian"], data)["gaussian"]


grid = {
    share: sc.Scenario(
        10_000,
        sc.Normal(0, 0.5),
        sc.AFT([2.0], "gaussian"),
        sc.UniformCensoring(share=share, log=True),
    )
    for share in (0, 0.25, 0.5, 0.75)
}
values = sj.simulate(naive, grid, runs=runs(50)).values
publish(
    "chan-naive",
    ["censored", "least squares", "`latent_r2`"],
    [[f"{s:.0%}", *map(mean, values[s])] for s in grid],
)
