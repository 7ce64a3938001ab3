"""How often the analytic and bootstrap 95% intervals hold the population value, near zero too."""

from typing import Any

import numpy as np
from jax.scipy.special import gammaln, ndtri

import survjax as sj
from survjax import scenarios as sc

from .common import publish, runs

END = 2.0
METHODS = ("analytic", "percentile", "basic", "normal", "bc", "bca")


def population(beta: float) -> dict[str, float]:
    alpha, rate = (
        np.linspace(0.05, 1, 100_000),
        np.exp(beta * np.asarray(ndtri((np.arange(3000) + 0.5) / 3000))),
    )
    gain = 2 * np.min(np.euler_gamma * (alpha - 1) + gammaln(alpha) + (alpha * beta) ** 2 / 2)
    both = rate[:, None] + rate
    seen = -np.expm1(-END * both)
    values = {
        "kent_oquigley": -np.expm1(-gain),
        "rank_r2": np.sum(seen * np.abs(rate[:, None] - rate) / both) / seen.sum(),
        "latent_r2": beta**2 / (beta**2 + np.pi**2 / 6),
        "time_r2": sj.population_time_r2(lambda t: 0 * t, [1.0], rate, horizon=END),
    }
    return {name: round(float(value), 8) + 0.0 for name, value in values.items()}


def estimates(fit: sj.CoxFit) -> dict[str, sj.Estimate]:
    return {
        "kent_oquigley": sj.kent_oquigley(fit),
        "rank_r2": sj.rank_r2(fit),
        "latent_r2": sj.latent_r2(fit),
        "time_r2": sj.time_r2(fit, horizon=END),
    }


def intervals(data: sj.SurvivalData, key: Any) -> dict[str, Any]:
    fit = sj.cox(data)
    drawn = sj.bootstrap(
        lambda d: {n: e.value for n, e in estimates(fit.refit(d)).items()},
        data,
        replicates=399,
        key=key,
    )
    analytic = [
        {name: getattr(e, side) for name, e in estimates(fit).items()}
        for side in ("lower", "upper")
    ]
    return {"analytic": analytic} | {method: drawn.interval(method) for method in METHODS[1:]}


grid = {
    beta: sc.Scenario(
        100,
        sc.Normal(columns=3),
        sc.Cox([beta, 0, 0]),
        [sc.TypeI(END), sc.ExponentialCensoring(0.2)],
    )
    for beta in (0, 0.25, 0.5, 1)
}
values, rows = sj.simulate(intervals, grid, runs=runs(1000), keyed=True).values, []
for beta in grid:
    for name, truth in population(beta).items():
        limits = [[side[name] for side in values[beta][method]] for method in METHODS]
        shares = [
            "" if low is None else f"{np.mean((low <= truth) & (truth <= high)):.3f}"
            for low, high in limits
        ]
        rows.append([f"`{name}`", beta, f"{truth:.3f}", *shares])
publish("coverage", ["measure", "β", "population", *METHODS], sorted(rows))
