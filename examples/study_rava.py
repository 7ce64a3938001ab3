"""Rava and Xu, Tables 1 to 4: n = 1000 and 100 runs."""

import numpy as np
import pandas as pd

import survjax as sj
from survjax import scenarios as sc

from .common import cells, printed, publish_wide, shown, study

ENDS = {"∞": 1e12, "4.3": 4.3, "1.3": 1.3}
DISTRIBUTIONS = {"binary": sc.Bernoulli(), "uniform": sc.Uniform(0, 3**0.5)}
POINTS = {"binary": [0, 1], "uniform": (np.arange(2000) + 0.5) / 2000 * 3**0.5}
BASELINES = {"1": sc.Power(0), "t": sc.Power(1), "1/(2√t)": sc.Power(-0.5, 0.5)}
MODELS = [0], [1], [2], [3], [0, 2], [0, 1, 2], [0, 1, 2, 3]


def scenario(
    β: float,
    Z: sc.Bernoulli | sc.Uniform = DISTRIBUTIONS["binary"],
    τ: float = 1e12,
    share: float = 0,
) -> sc.Scenario:
    censoring = sc.UniformCensoring(share=share) if share else sc.UniformCensoring(τ)
    return sc.Scenario(1000, Z, sc.Additive([β]), censoring)


def four(baseline: sc.Power) -> sc.Scenario:
    return sc.Scenario(1000, sc.Uniform(0, 3**0.5, columns=4), sc.Additive([1, 3, 1, 0], baseline))


def statistic(data: sj.SurvivalData) -> dict[str, sj.Estimate]:
    fit = sj.lin_ying(data)
    time_r2 = sj.time_r2(fit)
    return {
        "Lin-Ying": time_r2,
        "Cox": sj.time_r2(sj.cox(data)),
        "`covariate_r2`": sj.covariate_r2(fit, baseline=1.0),
        "`time_r2`": time_r2,
    }


def nested(data: sj.SurvivalData) -> dict[str, sj.Estimate]:
    estimates = {}
    for columns in cells(MODELS):
        name = " + ".join(f"Z{j + 1}" for j in columns)
        estimates[name] = sj.time_r2(sj.lin_ying(data.select(columns)))
    return estimates


def omega(Z: str, β: float, τ: str) -> float:
    return float(sj.population_time_r2(lambda t: t, [β], POINTS[Z], horizon=ENDS[τ]))


def beside(number: int, simulation: sj.Simulation) -> pd.DataFrame:
    table = printed(f"rava-{number}").merge(simulation.summary())
    return table.assign(text=shown(table, table.r2))


if __name__ == "__main__":
    table = beside(1, study(statistic, scenario, 100, Z=DISTRIBUTIONS, β=[1, 3, 15, 50], τ=ENDS))
    exact = [f"{r.omega:g} / {omega(r.Z, r.β, r.τ):.3f}" for r in table.itertuples()]
    parts = (
        table.assign(of="`time_r2`, τ = " + table.τ),
        table.assign(of="Ω², τ = " + table.τ, text=exact),
    )
    publish_wide("rava-1", pd.concat(parts).sort_index(kind="stable"), ["Z", "β"], "of")
    table = beside(2, study(nested, four, 100, baseline=BASELINES))
    publish_wide("rava-2", table.assign(of="baseline " + table.baseline), "statistic", "of")
    table = beside(3, study(statistic, scenario, 100, β=[1, 3, 15, 50], share=[0, 0.3]))
    publish_wide(
        "rava-3",
        table.assign(of=table.statistic + np.where(table.share, ", 30% censored", "")),
        "β",
        "of",
    )
    table = beside(4, study(statistic, scenario, 100, β=[1, 3, 15, 50, 100, 1000]))
    publish_wide("rava-4", table, "β", "statistic")
