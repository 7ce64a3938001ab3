"""The thesis's Tables 5.7 and 5.14 to 5.16: the bands' coverage, and the weights of WLS."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj
from survjax.data.risksets import risk_set

from .common import cells, printed, publish, runs
from .study_thesis import HAZARDS, LEVELS, scenario

# Each band is taken over the span that the thesis gives it.
SPANS = {
    "robust": 0,
    "andersen-borgan": 0,
    "hall-wellner": 0,
    "equal-precision": 0.01,
}
BANDWIDTHS = {"ise": "ise", "empirical": 1 / 8}


def coverage(data: sj.SurvivalData, key: jax.Array) -> dict[str, jax.Array]:
    """Of the first covariate's function, which is t in both models."""
    fit = sj.aalen(data)
    found = {}
    for method, start in SPANS.items():
        times = np.linspace(start, 1, 201)[1:]
        band = fit.band(times, method, over=(start, 1), key=key)
        inside = (band.lower[:, 1] <= times) & (times <= band.upper[:, 1])
        found[method] = inside.all()
        if method == "robust":
            found["robust, at each time"] = inside.mean()
    times = np.linspace(0.1, 0.4, 100)
    band = fit.band(times, "robust", key=key)
    found["robust, 0.1 to 0.4"] = ((band.lower[:, 1] <= times) & (times <= band.upper[:, 1])).all()
    return found


def weights(data: sj.SurvivalData, model: int) -> dict[str, jax.Array]:
    """The correlation is over all the pairs of an event time and a subject who is at risk then."""
    rows = data.rows
    index = jnp.arange(rows.size)
    true = jax.vmap(lambda time: HAZARDS[model](time, rows.x))(rows.time)
    found = {}
    for name, bandwidth in BANDWIDTHS.items():
        fit = sj.aalen(data, method="wls", bandwidth=bandwidth)
        pilot = fit.row_hazards.pilot @ fit.basis.columns(rows.x).T
        counted = risk_set(rows, index) & (fit.leads & fit.used)[:, None] & rows.real[None]
        cov = jnp.cov(true.ravel(), pilot.ravel(), aweights=counted.ravel() * 1.0)
        found[f"{name}_correlation"] = cov[0, 1] / jnp.sqrt(cov[0, 0] * cov[1, 1])
        found[f"{name}_unstable"] = fit.fallbacks / jnp.sum(fit.leads & fit.used)
    return found


def statistic(data: sj.SurvivalData, key: jax.Array, model: int) -> dict[str, jax.Array]:
    return coverage(data, key) | weights(data, model)


def means(model: int, n: int) -> pd.DataFrame:
    factors = {"model": [model], "n": [n], "level": cells(LEVELS[model])}
    grid = sj.scenarios.grid(scenario, **factors)
    table = sj.simulate(statistic, grid, runs=runs(1000), key=n, keyed=True).summary()
    return table.pivot_table("mean", [*factors], "statistic").reset_index()


if __name__ == "__main__":
    ours = pd.concat([means(model, n) for model in cells([1, 2]) for n in cells([50, 100, 200])])
    table = ours.merge(
        printed("thesis-bands"), on=["model", "n", "level"], suffixes=("", "_printed")
    )
    for marker, columns in {
        "thesis-bands": ["robust", "robust, at each time", "robust, 0.1 to 0.4", *list(SPANS)[1:]],
        "thesis-weights": [
            f"{b}_{kind}" for b in BANDWIDTHS for kind in ("correlation", "unstable")
        ],
    }.items():
        rows = []
        for cell in table.to_dict("records"):
            row = [f"{cell[factor]:g}" for factor in ("model", "n", "level")]
            for name in columns:
                theirs = f"{cell[f'{name}_printed']:.3f} / " if f"{name}_printed" in cell else ""
                row.append(f"{theirs}{cell[name]:.3f}")
            rows.append(row)
        publish(marker, ["model", "n", "level", *columns], rows, "aalen-study")
