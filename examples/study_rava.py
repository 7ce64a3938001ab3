"""Rava and Xu, Tables 1 to 4: n = 1000 and 100 runs."""

from typing import Any

import numpy as np

import survjax as sj
from survjax import scenarios as sc

from .common import cells, mean, publish, runs

NEVER = 1e12
LAWS = {"binary": sc.Bernoulli(), "uniform": sc.Uniform(0, 3**0.5)}
POINTS = {"binary": [0, 1], "uniform": (np.arange(2000) + 0.5) / 2000 * 3**0.5}
TABLE_1 = {  # R² and Ω² at τ = ∞, 4.3 and 1.3
    ("binary", 1): (0.090, 0.090, 0.087, 0.090, 0.029, 0.029),
    ("binary", 3): (0.211, 0.209, 0.234, 0.229, 0.158, 0.166),
    ("binary", 15): (0.308, 0.304, 0.353, 0.341, 0.431, 0.431),
    ("binary", 50): (0.321, 0.324, 0.374, 0.364, 0.486, 0.484),
    ("uniform", 1): (0.072, 0.074, 0.067, 0.071, 0.027, 0.026),
    ("uniform", 3): (0.190, 0.191, 0.186, 0.192, 0.128, 0.129),
    ("uniform", 15): (0.368, 0.360, 0.377, 0.367, 0.356, 0.363),
    ("uniform", 50): (0.438, 0.430, 0.452, 0.440, 0.456, 0.467),
}
TABLE_2 = {  # the columns in the model, and R² for the three baselines
    (0,): (0.012, 0.016, 0.008),
    (1,): (0.084, 0.122, 0.060),
    (2,): (0.013, 0.015, 0.008),
    (3,): (0.001, 0.001, 0.001),
    (0, 2): (0.025, 0.031, 0.017),
    (0, 1, 2): (0.122, 0.174, 0.087),
    (0, 1, 2, 3): (0.124, 0.176, 0.089),
}
TABLE_3 = {
    1: (0.094, 0.094, 0.063, 0.063),
    3: (0.208, 0.208, 0.207, 0.208),
    15: (0.306, 0.306, 0.433, 0.434),
    50: (0.329, 0.330, 0.491, 0.493),
}
TABLE_4 = {
    1: (0.099, 0.090),
    3: (0.291, 0.208),
    15: (0.668, 0.308),
    50: (0.851, 0.328),
    100: (0.911, 0.332),
    1000: (0.988, 0.333),
}


def statistic(data: sj.SurvivalData) -> dict[str, Any]:
    fit = sj.lin_ying(data)
    return {
        "additive": sj.time_r2(fit).value,
        "cox": sj.time_r2(sj.cox(data)).value,
        "covariate": sj.covariate_r2(fit, baseline=1.0).value,
    }


def study(law: str, beta: float, upper: float = NEVER, share: float = 0) -> dict[str, Any]:
    censoring = sc.UniformCensoring(share=share) if share else sc.UniformCensoring(upper)
    return sj.simulate(
        statistic, sc.Scenario(1000, LAWS[law], sc.Additive([beta]), censoring), runs=runs(100)
    ).values


rows = []
for law, beta in cells(TABLE_1):
    rows.append([law, beta])
    for k, tau in enumerate([NEVER, 4.3, 1.3]):
        r2, omega = TABLE_1[law, beta][2 * k : 2 * k + 2]
        population = sj.population_time_r2(lambda t: t, [beta], POINTS[law], horizon=tau)
        rows[-1] += [mean(study(law, beta, tau)["additive"], r2), f"{omega:g} / {population:.3f}"]
publish(
    "rava-1",
    ["Z", "β", *(f"{what}, τ = {tau}" for tau in ("∞", 4.3, 1.3) for what in ("`time_r2`", "Ω²"))],
    rows,
)


def nested(data: sj.SurvivalData) -> list[Any]:
    return [sj.time_r2(sj.lin_ying(data.select(columns))).value for columns in cells(TABLE_2)]


baselines = {"1": sc.Power(0), "t": sc.Power(1), "1/(2√t)": sc.Power(-0.5, 0.5)}
grid = {
    name: sc.Scenario(1000, sc.Uniform(0, 3**0.5, columns=4), sc.Additive([1, 3, 1, 0], b))
    for name, b in baselines.items()
}
values = sj.simulate(nested, grid, runs=runs(100)).values
rows = [
    [
        " + ".join(f"Z{j + 1}" for j in columns),
        *(mean(values[name][k], p) for name, p in zip(grid, TABLE_2[columns], strict=True)),
    ]
    for k, columns in enumerate(cells(TABLE_2))
]
publish("rava-2", ["model", *(f"baseline {name}" for name in grid)], rows)

rows = []
for beta in cells(TABLE_3):
    found = [
        study("binary", beta, share=share)[model]
        for share in (0, 0.3)
        for model in ("additive", "cox")
    ]
    rows.append([beta, *map(mean, found, TABLE_3[beta])])
publish("rava-3", ["β", "Lin-Ying", "Cox", "Lin-Ying, 30% censored", "Cox, 30% censored"], rows)

found = {beta: study("binary", beta) for beta in cells(TABLE_4)}
rows = [
    [beta, *map(mean, (one["covariate"], one["additive"]), TABLE_4[beta])]
    for beta, one in found.items()
]
publish("rava-4", ["β", "`covariate_r2`", "`time_r2`"], rows)
