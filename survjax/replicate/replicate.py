"""One resample of a bootstrap, as a task for the runner or for a loop."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.jit import compiled
from ..backend.tracing import as_key, no_shortcuts
from ..base.status import failing_as_when_traced
from ..base.types import AnyArray, Count, Index, Key, Seed, Vector
from ..data.survival_data import SurvivalData, require_data
from .own_rows import resample
from .resampling import Units

Statistic = Callable[[SurvivalData], PyTree[AnyArray]]


class Replicate(eqx.Module):
    """Run 0 is the estimate, and run i + 1 is replicate i or, given groups, leaves out group i."""

    statistic: Statistic
    data: SurvivalData
    units: Units
    key: Key
    group: Index  # of each slot; negative for the bootstrap, so that one program serves both
    bayesian: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True, default=False)  # see `resumed`

    @staticmethod
    def of(
        statistic: Statistic,
        data: SurvivalData,
        key: Seed,
        by: str = "auto",
        bayesian: bool = False,
    ) -> "Replicate":
        units = Units.of(require_data(data), by)
        group = jax.device_put(np.full(data.rows.size, -1, np.int32))
        return Replicate(statistic, data, units, as_key(key), group, bayesian)

    def factors(self, index: AnyArray) -> Vector:
        """How often a run takes each slot's unit."""
        return _factors(self.units, self.key, self.group, index, self.bayesian)

    def __call__(self, index: Count) -> PyTree[AnyArray]:
        return self.weighted(self.factors(index))

    def weighted(self, factor: Vector) -> PyTree[AnyArray]:
        # The gather comes last, since XLA would repeat any later step wherever weights are read.
        drawn = self.units.resampled(self.data, factor)
        with no_shortcuts(self.exact or no_shortcuts.value):
            return self.statistic(drawn.with_rows(replicate=not no_shortcuts.value))


class AsRows(eqx.Module):
    """The same runs for code that knows nothing of weights: a drawn row is repeated."""

    replicate: Replicate

    def __call__(self, index: Count | int) -> PyTree[AnyArray]:
        task = self.replicate
        data = task.data
        if index:
            factor = task.factors(np.asarray(index))
            drawn = resample(data, np.asarray(factor)[np.asarray(data.unsort(task.units.slot))])
            data = data.taken(drawn.positions, drawn.cluster).with_rows(resampled=True)
        with failing_as_when_traced():
            return task.statistic(data)


@compiled
def _factors(units: Units, key: Key, group: Index, index: AnyArray, bayesian: bool) -> Vector:
    draw = units.dirichlet if bayesian else units.counts
    factor = jnp.where(group < 0, draw(jax.random.fold_in(key, index - 1)), group != index - 1)
    return jnp.where(index == 0, 1.0, factor)
