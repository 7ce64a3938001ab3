"""How honestly each selection method is validated on pure noise."""

import numpy as np

import survjax as sj
from survjax import scenarios as sc

from .common import cells, mean, publish, runs

METHODS = {"stepwise, BIC": "stepwise", "lasso": "lasso", "gates": "gates"}


def noise() -> None:
    scenario = sc.Scenario(
        150,
        sc.CorrelatedNormal(0.0, columns=30),
        sc.Cox(np.zeros(30)),
        sc.ExponentialCensoring(0.35),
    )
    rows = []
    for name, method in cells(METHODS.items()):
        options = {"folds": 5} if method == "lasso" else {}
        results = []
        for seed in range(runs(60)):
            # `select` needs only the kind of model, and this lasso spares the full fit.
            selection = sj.select(sj.cox(scenario(seed), lasso=1e9), method, **options)
            corrected = sj.optimism(selection, sj.concordance, replicates=15, key=seed)
            folded = sj.cross_validate(selection, sj.concordance, folds=5, key=seed)
            results.append(
                [len(selection.selected), corrected.apparent, corrected.corrected, folded.corrected]
            )
        rows.append([name, *map(mean, np.array(results, float).T)])
    publish(
        "noise",
        ["method", "terms chosen", "apparent C", "less the optimism", "cross-validated"],
        rows,
    )


noise()
