"""The selection methods side by side, and how honestly each is validated on pure noise."""

import sys
from typing import Any

import numpy as np

import survjax as sj
from survjax import scenarios as sc

from .common import QUICK, cells, mean, publish, runs

EFFECTS = [0.5, -0.5, 0.4, -0.3, 0.25]
METHODS: dict[str, dict[str, Any]] = {
    "stepwise, BIC": {"method": "stepwise"},
    "lasso": {"method": "lasso", "folds": 5},
    "gates": {"method": "gates"},
    "gates, smooth R_E": {"method": "gates", "objective": "rank_r2", "path": 8, "steps": 20},
    "gates, Kent-O'Quigley": {
        "method": "gates",
        "objective": "kent_oquigley",
        "path": 8,
        "steps": 20,
    },
}
# Rows, columns, their correlation, the factor on the effects, and the runs.
PROBLEMS = [(500, 50, 0.3, 1.0, 30), (250, 1000, 0.5, 2.0, 20)]


def recovery() -> None:
    rows = []
    for n, p, correlation, strength, count in cells(PROBLEMS):
        beta = strength * np.pad(EFFECTS, (0, p - 5))
        train, test = (
            sc.Scenario(
                size,
                sc.CorrelatedNormal(correlation, columns=p),
                sc.Cox(beta),
                sc.ExponentialCensoring(0.35),
            )
            for size in (n, 2000)
        )
        samples = [(train(seed), test(1000 + seed)) for seed in range(2 if QUICK else count)]
        for name, options in cells(METHODS.items()):
            if options["method"] == "stepwise" and p > n:
                continue
            found = []
            for own, other in samples:
                selection = sj.select(sj.cox(own, lasso=1e9), **options)
                mask = np.asarray(selection.mask)
                found.append(
                    [mask[:5].sum(), mask[5:].sum(), sj.concordance(selection, data=other).value]
                )
            rows.append([f"{n} x {p}", name, *map(mean, np.array(found).T)])
    publish(
        "selection", ["rows x columns", "method", "true found, of 5", "false", "held-out C"], rows
    )


def noise() -> None:
    scenario = sc.Scenario(
        150,
        sc.CorrelatedNormal(0.0, columns=30),
        sc.Cox(np.zeros(30)),
        sc.ExponentialCensoring(0.35),
    )
    rows = []
    for name, options in list(METHODS.items())[:3]:
        found = []
        for seed in range(runs(60)):
            selection = sj.select(sj.cox(scenario(seed), lasso=1e9), **options)
            corrected = sj.optimism(selection, sj.concordance, replicates=15, key=seed)
            folded = sj.cross_validate(selection, sj.concordance, folds=5, key=seed)
            found.append(
                [len(selection.selected), corrected.apparent, corrected.corrected, folded.corrected]
            )
        rows.append([name, *map(mean, np.array(found, float).T)])
    publish(
        "noise",
        ["method", "terms chosen", "apparent C", "less the optimism", "cross-validated"],
        rows,
    )


if "noise" not in sys.argv:
    recovery()
if not QUICK and "recovery" not in sys.argv:
    noise()
