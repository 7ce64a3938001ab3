"""Cox's model against scikit-survival's forest, on a NumPy generator with a bend Cox misses."""

import numpy as np
from sksurv.ensemble import RandomSurvivalForest
from sksurv.util import Surv

import survjax as sj

from .common import runs


def draw(rng: np.random.Generator, n: int = 300) -> sj.SurvivalData:
    x = rng.normal(size=(n, 3))
    life, leaves = rng.exponential([np.exp(-x[:, 0] - np.abs(x[:, 1])), np.full(n, 2.0)])
    return sj.from_arrays(np.minimum(life, leaves), life <= leaves, x)


def cox(data: sj.SurvivalData) -> object:  # compiled, in batches
    return sj.concordance(sj.cox(data[:200]), data=data[200:]).value


def forest(data: sj.SurvivalData) -> object:  # in a loop, on the same data sets
    learner = RandomSurvivalForest(50, min_samples_leaf=10, random_state=0)
    learner.fit(data.x[:200], Surv.from_arrays(data.event[:200], data.time[:200]))
    return sj.concordance(data[200:], risk=learner.predict(data.x[200:])).value


print(sj.simulate({"cox": cox, "forest": forest}, sj.scenarios.from_numpy(draw), runs=runs(200)))
