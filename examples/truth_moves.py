"""What the truth study asks of `reclassification`. It runs one cohort at a time, as a user does."""

import dataclasses

import jax
import numpy as np

import survjax as sj
from survjax.base.types import Host, Scalar

from .truth_designs import HORIZON, Design
from .truth_figures import Model, Name

CUTS = [0.3, 0.5]
# The old model's columns, of which the fourth is noise. The new model has them all.
OLD = {"added noise": [0, 1, 2], "added effects": [0]}


@dataclasses.dataclass(frozen=True)
class Reclassified:
    """On the training rows, whose truth is the population's; and on others, with each fit's own."""

    model: Model
    replicates: int

    def _figures(self, old: sj.Fit, new: sj.Fit, **options: object) -> dict[str, sj.Estimate]:
        free = sj.reclassification(old, new, horizon=HORIZON, **options)
        cut = sj.reclassification(old, new, horizon=HORIZON, cuts=CUTS, **options)
        return {"idi": free.idi, "nri": free.nri, "nri with cuts": cut.nri}

    def _pairs(self, data: sj.SurvivalData) -> dict[str, tuple[sj.Fit, sj.Fit]]:
        new = self.model(data)
        return {use: (self.model(data.select(columns)), new) for use, columns in OLD.items()}

    def truth(self, data: sj.SurvivalData) -> dict[Name, Scalar | float]:
        found = self._figures(*self._pairs(data)["added effects"], bootstrap=0)
        effects = {("added effects", name): estimate.value for name, estimate in found.items()}
        return effects | {("added noise", name): 0.0 for name in found}

    def _run(self, design: Design, run: int) -> dict[Name, list[float]]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), run), 4)
        other = _drawn(design, keys[1])
        large = _drawn(design.in_full(40 * design.n), keys[2])
        found = {}
        for use, pair in self._pairs(_drawn(design, keys[0])).items():
            own = self._figures(*pair, bootstrap=self.replicates, key=keys[3])
            found |= {(use, name): _limits(estimate) for name, estimate in own.items()}
            truth = self._figures(*pair, data=large)
            for name, estimate in self._figures(*pair, data=other).items():
                found[f"{use}, other subjects", name] = [*_limits(estimate), truth[name].value]
        return found

    def values(self, design: Design, count: int) -> dict[Name, Host]:
        runs = [self._run(design, run) for run in range(count)]
        return {name: np.array([run[name] for run in runs], float).T for name in runs[0]}


def _drawn(design: Design, key: jax.Array) -> sj.SurvivalData:
    """A cohort whose columns have names, by which the old model finds its own."""
    return _draw(design, key).relabelled(named=True)


_draw = jax.jit(Design.__call__)


def _limits(estimate: sj.Estimate) -> list[float]:
    return [estimate.lower, estimate.value, estimate.upper]
