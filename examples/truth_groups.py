"""The truth study's figures for groups of columns: their losses, shares and permutation losses.

`importance` lays out concrete numbers, so the cohorts go through it one by one.
"""

import dataclasses

import jax
import numpy as np

import survjax as sj
from survjax.base.types import Host

from .truth_designs import HORIZON, Design
from .truth_figures import PAIR, Name

# Every sub-model adjusts for column 2, which has an effect too.
GROUPS = {"effects": [0, 1], "noise": [3, 4, 5]}
COLUMNS = 6
SLOPES = np.array([0.6, 0.6, 0.6, 0.2, -0.2, 0.2])


def outside_model(x: Host) -> dict[str, Host]:
    """A fixed model that relies on the noise too."""
    return {"probability": -np.expm1(-HORIZON * np.exp(x @ SLOPES))}


@dataclasses.dataclass(frozen=True)
class Grouped:
    replicates: int

    def __call__(self, data: sj.SurvivalData, key: int) -> dict[Name, tuple[float, float, float]]:
        options = {"groups": GROUPS, "bootstrap": self.replicates, "key": key}
        fit = sj.cox(data)
        refitted = sj.importance(fit, measures=PAIR, **options)
        permuted = sj.importance(
            outside_model, measures="rank_r2,brier", data=data, horizon=HORIZON, **options
        )
        found = {}
        for use, result in ("dropped", refitted), ("permuted", permuted):
            for name in dict.fromkeys(record["measure"] for record in result.records):
                for group, loss in result.losses(name).items():
                    found[f"{use} group of {group}", name] = loss.lower, loss.value, loss.upper
        shares = sj.shapley(fit, **options)
        for k, group in enumerate(GROUPS):
            limits = (None, None) if shares.lower is None else (shares.lower[k], shares.upper[k])
            found[f"share of a group of {group}", "rank_r2"] = limits[0], shares.value[k], limits[1]
        return found

    def values(self, design: Design, runs: int) -> dict[Name, Host]:
        """Each figure's lower limits, values and upper limits."""
        design = dataclasses.replace(design, p=COLUMNS)
        each = [self(design(jax.random.key(run)), run) for run in range(runs)]
        return {name: np.array([run[name] for run in each], float).T for name in each[0]}

    def truths(self, design: Design, n: int, runs: int) -> dict[Name, tuple[float, float]]:
        """Each true value with its error. A group without an effect has zero, by any measure."""
        large = design.in_full(n, COLUMNS)
        each = [Grouped(0)(large(jax.random.key(10_000 + run)), run) for run in range(runs)]
        found = {}
        for name in each[0]:
            values = [run[name][1] for run in each]
            error = np.std(values, ddof=1) / np.sqrt(runs)
            is_zero = design.effect == 0 or name[0].endswith("noise")
            found[name] = (0.0, 0.0) if is_zero else (np.mean(values), error)
        return found
