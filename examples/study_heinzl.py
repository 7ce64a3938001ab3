"""Heinzl, Stare and Mittlböck, Tables 1 and 2: a confounder by regression or by strata."""

from typing import Any

import numpy as np

import survjax as sj
from survjax import scenarios as sc

from .common import cells, mean, publish, runs

PRINTED = {  # Weibull, normal and converged, by regression and then by strata
    (1, 100): (0.65, 0.67, 987, 0.63, 0.65, 1000),
    (1, 200): (0.65, 0.67, 1000, 0.64, 0.66, 1000),
    (1, 500): (0.65, 0.67, 1000, 0.64, 0.66, 1000),
    (2, 100): (0.48, 0.50, 984, 0.46, 0.47, 993),
    (2, 200): (0.48, 0.50, 999, 0.47, 0.48, 1000),
    (2, 500): (0.48, 0.50, 1000, 0.48, 0.49, 1000),
}


def statistic(data: sj.SurvivalData) -> dict[int, Any]:
    level = data.x[:, 2:] @ np.arange(1, 5)
    layered = sj.from_arrays(data.time, data.event, data.x[:, :2], strata=level, n_strata=5)
    fits = [(sj.cox(data), [2, 3, 4, 5]), (sj.cox(layered), [])]
    return {
        table: [
            [
                sj.kent_oquigley(fit, given=also + given, error=e).value
                for e in ("weibull", "normal")
            ]
            for fit, given in fits
        ]
        for table, also in ((1, []), (2, [1]))
    }


rows = []
for n in cells([100, 200, 500]):
    model = sc.Cox([1, 1, *np.log([1.25, 1.5, 1.75, 2])])
    scenario = sc.Scenario(n, [sc.Normal(columns=2), sc.Factor(np.ones(5))], model)
    for table, ways in sj.simulate(statistic, scenario, runs=runs(1000), key=n).values.items():
        for k, way in enumerate(["regression", "strata"]):
            *means, converged = PRINTED[table, n][3 * k : 3 * k + 3]
            count = f"{converged} / {np.isfinite(ways[k]).all(0).sum()}"
            rows.append([table, n, way, *map(mean, ways[k], means), count])
publish("heinzl", ["Table", "n", "confounder by", "Weibull", "normal", "converged"], sorted(rows))
