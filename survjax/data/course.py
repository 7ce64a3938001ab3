"""Covariates that hold in turn, along which a model adds up its hazard."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..base.types import AnyArray, Floats
from .risksets import nudged
from .rows import Subjects

ORIGIN = -1.0  # a start before all events, those at time zero included


class Course(NamedTuple):
    """Each subject's pieces. The first reaches back to the origin, and the last goes on for ever.

    Attributes:
        pieces: their covariates, with the axes subjects x pieces.
        changes: the time after which each further piece holds. It is infinite for an unused one.
    """

    pieces: Subjects
    changes: Float[Array, "*n changes"]

    @staticmethod
    def constant(subjects: Subjects) -> "Course":
        return Course(jax.tree.map(lambda column: column[:, None], subjects), subjects.x[:, :0])

    @property
    def n_pieces(self) -> int:
        """The number of each subject's pieces."""
        return self.changes.shape[-1] + 1

    def take(self, index: AnyArray) -> "Course":
        return jax.tree.map(lambda column: column[index], self)

    def flat(self) -> Subjects:
        """All the pieces as rows of their own, subject by subject."""
        size = self.pieces.stratum.size
        return jax.tree.map(lambda column: column.reshape(size, *column.shape[2:]), self.pieces)

    def edges(self, times: Float[Array, "n t"]) -> Float[Array, "n edges t"]:
        """The origin and each piece's end, none of them later than each of the subject's times."""
        ends = jnp.pad(self.changes, ((0, 0), (1, 1)), constant_values=jnp.inf)
        return jnp.minimum(ends.at[:, 0].set(ORIGIN)[..., None], times[:, None])

    def piece_at(self, times: Floats) -> Int[Array, " t"]:
        """For one subject, the piece that holds at each time."""
        return (times[:, None] > nudged(self.changes)[None]).sum(1)
