"""Weighted least squares, with weights inverse to a pilot's hazards or to known ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.precision import epsilon, ratio
from ...base.types import Count, Index, Mask, Matrix, Vector
from ...data.risksets import risk_set
from ...data.rows import Rows
from ...numerics.blocks import map_blocks
from .design import Design, Stack, invert, outer


class Hazards(eqx.Module):
    """Every row's hazard at any row's time: from a pilot, a vector or a function of (t, x)."""

    pilot: Matrix | None
    known: Any

    def at(self, rows: Rows, z: Matrix, row: Count) -> Vector:
        if self.pilot is not None:
            return z @ self.pilot[row]
        if callable(self.known):
            return jnp.broadcast_to(self.known(rows.time[row], rows.x), (rows.size,))
        return self.known[rows.order]


def weighted(rows: Rows, design: Design, hazards: Hazards) -> tuple[Stack, Vector, Mask]:
    """The inverses, each event's own weight, and where OLS stood in.

    OLS stands in wherever someone at risk has a hazard that is not positive, to rounding.
    """
    q = design.z.shape[1]
    products = outer(design.z).reshape(rows.size, q * q)

    def block(index: Index) -> tuple[Float[Array, "b qq"], Vector, Mask]:
        present = risk_set(rows, index) & (rows.weight > 0)[None]
        hazard = jnp.where(present, jax.vmap(lambda k: hazards.at(rows, design.z, k))(index), 0)
        floor = epsilon() ** 0.7 * jnp.abs(hazard).max(1, keepdims=True)
        precision = ratio(1.0, hazard)
        own = precision[jnp.arange(len(index)), index]
        return (
            (precision * rows.weight[None]) @ products,
            own,
            jnp.any(present & ~(hazard > floor), axis=1),
        )

    gram, own, unstable = map_blocks(block, jnp.arange(rows.size))
    inverse, singular = invert(gram.reshape(-1, q, q), None, design.frozen)
    fallback = unstable | jnp.any(singular != design.frozen[None], axis=1) | ~design.full_rank
    return (
        jnp.where(fallback[:, None, None], design.inverse, inverse),
        jnp.where(fallback, 1.0, own),
        fallback,
    )
