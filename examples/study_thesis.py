"""The thesis's Models 1 and 2: Aalen's eight estimators."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj
from survjax import scenarios as sc

from .common import cells, output, printed, publish_wide, shown, study

TIMES = np.array([0.2, 0.4, 0.6, 0.8])
ESTIMATORS = {
    "ols": {},
    "expanded": {"method": "expanded"},
    "true_wls": {"method": "wls"},
    "wls": {"method": "wls", "bandwidth": 1 / 8},
    "ise_wls": {"method": "wls", "bandwidth": "ise"},
    "ridge": {"method": "ridge"},
    "lcurve": {"method": "ridge", "ridge": "lcurve"},
    "lcurve_printed": {"method": "ridge", "ridge": "lcurve-printed"},
    "gcv": {"method": "ridge", "ridge": "gcv"},
}
HAZARDS = {1: lambda t, x: 2 + x[:, 0] + t * x[:, 1], 2: lambda t, x: 1 + x.sum(1)}
LEVELS = {1: (0, 1, 4), 2: (0, 0.5, 0.9)}  # of the frailty's variance, or of the correlation


def second_effect(t: jax.Array) -> jax.Array:
    return jnp.array([0, t**2 / 2])


def scenario(model: int, n: int, level: float) -> sc.Scenario:
    if model == 2:
        return sc.Scenario(n, sc.CopulaUniform(level), sc.Additive([1, 1]), sc.TypeI(1))
    events = sc.Additive([1, 0], varying=second_effect, frailty=level)
    censoring = [sc.TypeI(1), sc.ExponentialCensoring(0.3)]
    return sc.Scenario(n, sc.Discrete(np.arange(1, 9) / 8, columns=2), events, censoring)


def statistic(data: sj.SurvivalData, model: int) -> dict[str, dict[str, jax.Array]]:
    estimates = OrderedDict()  # JAX would sort the keys of a plain dict
    for name, options in ESTIMATORS.items():
        fit = sj.aalen(data, **options, hazard=HAZARDS[model] if name == "true_wls" else None)
        limits = fit.interval(TIMES)
        # Column 0 is the baseline, which the thesis does not tabulate.
        value = limits.estimate[:, 1:]
        lower = limits.lower[:, 1:]
        upper = limits.upper[:, 1:]
        estimates[name] = {
            "value": value,
            "se": (upper - value) / 1.959964,
            "lower": lower,
            "upper": upper,
        }
    return estimates


def summary(model: int, n: int) -> pd.DataFrame:
    simulation = study(statistic, scenario, 3000, key=n, model=[model], n=[n], level=LEVELS[model])
    truth = np.column_stack([TIMES, TIMES**2 / 2 if model == 1 else TIMES])
    table = simulation.summary(truth, reference="ols")
    name, time, column = table.statistic.str.extract(r"(\w+)\[(\d), (\d)\]").T.to_numpy()
    return table.assign(estimator=name, t=TIMES[time.astype(int)], column=column.astype(int) + 1)


if __name__ == "__main__":
    ours = pd.concat([summary(model, n) for model in cells([1, 2]) for n in cells([50, 100, 200])])
    ours.to_csv(output("thesis.csv"), index=False)
    last = ours.query("model == 2 and n == 50 and level == 0 and t == 0.8")
    theirs = printed("thesis").melt(
        ["model", "n", "level", "column", "t", "quantity"], var_name="as_in"
    )
    for quantity in "efficiency", "coverage":
        table = (
            pd.concat([ours[ours.t == 0.6], last]).query("column == 1").assign(quantity=quantity)
        )
        table = table.assign(as_in=table.estimator.str.removesuffix("_printed")).merge(theirs)
        table = table.assign(
            text=shown(table, table.value, quantity, ".3f"), level=table.level.map("{:g}".format)
        )
        if quantity == "efficiency":  # that of OLS is 1, so its MSE stands there
            ols = table.estimator == "ols"
            table.loc[ols, "text"] = shown(table[ols], table.value[ols], "mse", ".3f")
        publish_wide(
            f"thesis-{quantity}", table, ["model", "n", "level", "t"], "estimator", "aalen-study"
        )
