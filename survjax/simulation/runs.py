"""One run of a study."""

import warnings
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..backend.keys import outline
from ..backend.tracing import no_shortcuts
from ..base.errors import SurvjaxNote, SurvjaxWarning
from ..base.status import failing_as_when_traced
from ..base.types import AnyArray, Count, Key
from ..data.survival_data import SurvivalData
from ..replicate.bootstrap import data_sample
from ..replicate.checkpoint import Identity, identify
from ..replicate.loop import in_words

Draw = Callable[[Key], SurvivalData]


class Run(eqx.Module):
    """Run i: the statistic on the data drawn from `fold_in(key, i)`."""

    statistic: Callable[..., PyTree[AnyArray]]
    draw: Draw
    key: Key
    keyed: bool = eqx.field(static=True)
    batched: bool | None = eqx.field(static=True, default=None)  # as the user asked
    exact: bool = eqx.field(static=True, default=False)  # see `resumed`

    def data(self, index: Count | int) -> SurvivalData:
        return self.draw(jax.random.fold_in(self.key, index))

    def on(self, data: SurvivalData, index: Count | int) -> PyTree[AnyArray]:
        """The statistic on this run's data."""
        keys = []
        if self.keyed:
            keys.append(jax.random.fold_in(jax.random.fold_in(self.key, index), 2**31 - 1))
        with no_shortcuts(self.exact), failing_as_when_traced():
            return self.statistic(data, *keys)

    def __call__(self, index: Count | int) -> PyTree[AnyArray]:
        return self.on(self.data(index), index)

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
            except Exception as error:  # the statistic may hold anyone's code
                return in_words(error)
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
