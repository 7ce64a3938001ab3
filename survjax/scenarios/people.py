"""Drawn subjects, as a model of event times sees them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.types import Index, Matrix, PerRow


class People(NamedTuple):
    """Their covariates hold from each of `starts` to the next. The first start is zero."""

    path: Float[Array, "n k p"]
    starts: Float[Array, "n k"]
    cluster: Index | None = None

    @staticmethod
    def fixed(x: Matrix, cluster: Index | None = None) -> "People":
        return People(x[:, None], jnp.zeros((len(x), 1)), cluster)

    @property
    def x(self) -> Matrix:
        """The covariates at time zero."""
        return self.path[:, 0]

    @property
    def change(self) -> bool:
        return self.starts.shape[1] > 1

    def shared(self, values: PerRow) -> PerRow:
        """One draw for each cluster, from one for each subject."""
        return values if self.cluster is None else values[self.cluster]
