"""The thesis's Models 1 and 2: Aalen's eight estimators, and the coverage of the bands."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj
from survjax import scenarios as sc

from .common import QUICK, cells, mean, output, printed, runs
from .common import publish as publish_to

publish = functools.partial(publish_to, page="aalen-study")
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


def second_effect(t: Any) -> Any:
    return jnp.array([0, t**2 / 2])


def scenario(model: int, n: int, level: float) -> sc.Scenario:
    if model == 2:
        return sc.Scenario(n, sc.CopulaUniform(level), sc.Additive([1, 1]), sc.TypeI(1))
    events = sc.Additive([1, 0], varying=second_effect, frailty=level)
    return sc.Scenario(
        n,
        sc.Discrete(np.arange(1, 9) / 8, columns=2),
        events,
        [sc.TypeI(1), sc.ExponentialCensoring(0.3)],
    )


def statistic(model: int, data: sj.SurvivalData) -> dict[str, Any]:
    found = {}
    for name, options in ESTIMATORS.items():
        limits = sj.aalen(
            data, **options, hazard=HAZARDS[model] if name == "true_wls" else None
        ).interval(TIMES)
        found[name] = {
            "value": limits.estimate[:, 1:],
            "lower": limits.lower[:, 1:],
            "upper": limits.upper[:, 1:],
        }
    return found


def summary(model: int, n: int) -> pd.DataFrame:
    grid = {
        level: scenario(model, n, level) for level in ((0, 1, 4) if model == 1 else (0, 0.5, 0.9))
    }
    truth = np.column_stack([TIMES, TIMES**2 / 2 if model == 1 else TIMES])
    table = sj.simulate(functools.partial(statistic, model), grid, runs=runs(3000), key=n).summary(
        truth, reference="ols"
    )
    name, time, column = table.statistic.str.extract(r"(\w+)\[(\d), (\d)\]").T.to_numpy()
    return table.assign(
        model=model,
        n=n,
        level=table.cell,
        estimator=name,
        t=TIMES[time.astype(int)],
        column=column.astype(int) + 1,
    )


KEYS = ["model", "n", "level", "column", "t"]
ours = pd.concat([summary(model, n) for model in cells([1, 2]) for n in cells([50, 100, 200])])
ours.to_csv(output("thesis.csv"), index=False)
ours, theirs = (
    ours.set_index([*KEYS, "estimator"]),
    printed("thesis").set_index([*KEYS, "quantity"]),
)
shown = [key[:-1] for key in ours.index if key[3:] == (1, 0.6, "ols")]
for quantity in "efficiency", "coverage":
    rows = []
    for key in shown + [(2, 50, 0, 1, 0.8)] * (not QUICK):
        rows.append([key[0], key[1], f"{key[2]:g}", key[4]])
        for name in ESTIMATORS:
            mine, what = (
                ours.loc[(*key, name)],
                "mse" if (quantity, name) == ("efficiency", "ols") else quantity,
            )
            rows[-1].append(
                f"{theirs.loc[(*key, quantity), name.removesuffix('_printed')]:.3f} / "
                f"{mine[what]:.3f} ± {mine[f'{what}_se']:.3f}"
            )
    publish(f"thesis-{quantity}", ["Model", "n", "Var γ or ρ", "t", *ESTIMATORS], rows)

BANDS = {
    "andersen-borgan": (0, 0.97),
    "hall-wellner": (0, 0.98),
    "equal-precision": (0.1, 0.97),
    "robust": (0.1, 0.94),
}


def covers(data: sj.SurvivalData, key: Any) -> dict[str, Any]:
    fit, found = sj.aalen(data), {}
    for method, (start, _) in BANDS.items():
        times = np.linspace(start, 0.8, 800)
        band = fit.band(times, method, key=key)
        found[method] = (
            ((band.lower[:, 1:] <= times[:, None]) & (times[:, None] <= band.upper[:, 1:]))
            .all(0)
            .mean()
        )
    return found


values = sj.simulate(covers, scenario(2, 200, 0), runs=runs(2000), keyed=True).values
publish(
    "thesis-bands",
    ["band", "from t", "coverage"],
    [[name, start, mean(values[name], want)] for name, (start, want) in BANDS.items()],
)
