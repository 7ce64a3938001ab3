"""One run of a study, and the programs that a grid's cells share."""

import warnings
from collections.abc import Callable, Hashable, Mapping

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..backend.keys import outline
from ..backend.program import Program
from ..backend.tracing import no_shortcuts
from ..base.errors import FitError, InputError, SurvjaxNote, SurvjaxWarning
from ..base.types import AnyArray, Count, Key
from ..data.survival_data import SurvivalData
from ..replicate.bootstrap import data_sample
from ..replicate.checkpoint import Identity, identify
from ..replicate.runner import RunOptions, program_for
from ..scenarios.grid import Cell

Draw = Callable[[Key], SurvivalData]


class Run(eqx.Module):
    """Run i: the statistic on the data drawn from `fold_in(key, i)`."""

    statistic: Callable[..., PyTree[AnyArray]]
    draw: Draw
    key: Key
    keyed: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True, default=False)  # see `resumed`

    def data(self, index: Count | int) -> SurvivalData:
        return self.draw(jax.random.fold_in(self.key, index))

    def __call__(self, index: Count | int) -> PyTree[AnyArray]:
        data = self.data(index)
        run_key = jax.random.fold_in(self.key, index)
        keys = [jax.random.fold_in(run_key, 2**31 - 1)] if self.keyed else []
        with no_shortcuts(self.exact):
            return self.statistic(data, *keys)

    def identity(self) -> Identity:
        drawn = self.data(0)
        sample = data_sample(drawn) if isinstance(drawn, SurvivalData) else jax.tree.leaves(drawn)
        return identify("simulation", self.key, sample)

    def failure(self, index: int) -> str:
        """Why a run has no value: what it says when it is repeated outside `jit`."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", SurvjaxWarning)
            warnings.simplefilter("ignore", SurvjaxNote)
            try:
                self(index)
            except (InputError, FitError) as error:
                return str(error)
        said = dict.fromkeys(str(warning.message) for warning in caught)
        return " ".join(said) or "The statistic is not finite."

    def shape(self) -> Hashable:
        """Equal for runs that differ in the values of their scenarios' arrays only."""
        leaves, structure = jax.tree.flatten(self.draw)
        parts = (
            outline(leaf) if isinstance(leaf, Hashable) or eqx.is_array(leaf) else id(leaf)
            for leaf in leaves
        )
        return id(self.statistic), structure, *parts


def programs(tasks: Mapping[Cell, Run], options: RunOptions) -> dict[Cell, Program]:
    """Each cell's program. The statistic is traced once for each shape."""
    traced: dict[Hashable, Program] = {}
    for task in tasks.values():
        if task.shape() not in traced:
            traced[task.shape()] = program_for(task, options)
    return {cell: traced[task.shape()] for cell, task in tasks.items()}
