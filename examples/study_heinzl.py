"""Heinzl, Stare and Mittlböck, Tables 1 and 2: a confounder by regression or by strata."""

import jax
import numpy as np
import pandas as pd

import survjax as sj
from survjax import scenarios as sc

from .common import cells, printed, publish_wide, shown, study


def scenario(n: int) -> sc.Scenario:
    model = sc.Cox([1, 1, *np.log([1.25, 1.5, 1.75, 2])])
    return sc.Scenario(n, [sc.Normal(columns=2), sc.Factor(np.ones(5))], model)


def statistic(data: sj.SurvivalData) -> dict[str, jax.Array]:
    level = data.x[:, 2:] @ np.arange(1, 5)
    stratified = sj.from_arrays(data.time, data.event, data.x[:, :2], strata=level, n_strata=5)
    # Each way of adjusting has its fit, and the columns of that fit which hold the confounder.
    fits = {"regression": (sj.cox(data), [2, 3, 4, 5]), "strata": (sj.cox(stratified), [])}
    values = {}
    for number, also_given in (1, []), (2, [1]):
        for way, (fit, confounder) in fits.items():
            for error in "Weibull", "normal":
                rho2 = sj.kent_oquigley(fit, given=also_given + confounder, error=error.lower())
                values[f"{number} {way} {error}"] = rho2.value
    return values


table = pd.concat(
    study(statistic, scenario, 1000, key=n, n=[n]).summary() for n in cells([100, 200, 500])
)
table = printed("heinzl").merge(table)
table[["Table", "confounder by", "column"]] = table.statistic.str.split(expand=True)
counts = table.converged.astype(str) + " / " + (table.runs - table.failed).astype(str)
means = table.assign(text=shown(table, table.r2))
converged = table.assign(text=counts, column="converged")
publish_wide("heinzl", pd.concat([means, converged]), ["Table", "n", "confounder by"], "column")
