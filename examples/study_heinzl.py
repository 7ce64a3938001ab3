"""Heinzl, Stare and Mittlböck, Tables 1 and 2: a confounder by regression or by strata."""

from typing import Any

import numpy as np
import pandas as pd

import survjax as sj
from survjax import scenarios as sc

from .common import cells, printed, publish_wide, shown, study


def scenario(n: int) -> sc.Scenario:
    model = sc.Cox([1, 1, *np.log([1.25, 1.5, 1.75, 2])])
    return sc.Scenario(n, [sc.Normal(columns=2), sc.Factor(np.ones(5))], model)


def statistic(data: sj.SurvivalData) -> dict[str, Any]:
    level = data.x[:, 2:] @ np.arange(1, 5)
    layered = sj.from_arrays(data.time, data.event, data.x[:, :2], strata=level, n_strata=5)
    fits = {"regression": (sj.cox(data), [2, 3, 4, 5]), "strata": (sj.cox(layered), [])}
    return {
        f"{table} {way} {law}": sj.kent_oquigley(fit, given=also + given, error=law.lower()).value
        for table, also in ((1, []), (2, [1]))
        for way, (fit, given) in fits.items()
        for law in ("Weibull", "normal")
    }


table = pd.concat(
    study(statistic, scenario, 1000, n, n=[n]).summary() for n in cells([100, 200, 500])
)
table = printed("heinzl").merge(table)
table[["Table", "confounder by", "law"]] = table.statistic.str.split(expand=True)
counts = table.converged.astype(str) + " / " + (table.runs - table.failed).astype(str)
parts = table.assign(text=shown(table, table.r2)), table.assign(text=counts, law="converged")
publish_wide("heinzl", pd.concat(parts), ["Table", "n", "confounder by"], "law")
