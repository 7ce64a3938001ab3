"""Weighted least squares, with weights inverse to a pilot's hazards or to known ones."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.precision import epsilon, ratio
from ...base.types import Count, Floats, Index, Mask, Matrix, Vector
from ...data.risksets import risk_set
from ...data.rows import Rows
from ...numerics.blocks import map_blocks
from .design import Design
from .options import HazardFunction
from .stacks import Stack, invert, outer


class Hazards(eqx.Module):
    """Every row's hazard at any row's time: from a pilot, a vector or a function of (t, x)."""

    pilot: Matrix | None  # α at each row's time, in the basis
    known: Floats | HazardFunction | None

    def at(self, rows: Rows, z: Matrix, row: Count) -> Vector:
        if self.pilot is not None:
            return z @ self.pilot[row]
        if callable(self.known):
            return jnp.broadcast_to(self.known(rows.time[row], rows.x), (rows.size,))
        assert self.known is not None
        return self.known[rows.order]


class Weighted(NamedTuple):
    inverse: Stack  # (Y'WY)⁻¹ at each row's time
    event_weight: Vector  # each row's entry of W at its own time
    fallback: Mask  # where OLS stood in


def weighted(rows: Rows, design: Design, hazards: Hazards) -> Weighted:
    """The parts of the thesis's (2.2.18).

    OLS stands in wherever someone at risk has a hazard that is not positive, to rounding.
    """
    q = design.z.shape[1]
    products = outer(design.z).reshape(rows.size, q * q)

    # W changes with time, so no running sum gives Y'WY: each time needs a pass over the rows.
    def at_times_of(index: Index) -> tuple[Float[Array, "b qq"], Vector, Mask]:
        at_risk = risk_set(rows, index) & (rows.weight > 0)[None]
        hazard = jax.vmap(lambda row: hazards.at(rows, design.z, row))(index)
        hazard = jnp.where(at_risk, hazard, 0)
        w = ratio(1.0, hazard)
        gram = (w * rows.weight[None]) @ products
        event_weight = w[jnp.arange(len(index)), index]
        floor = epsilon() ** 0.7 * jnp.abs(hazard).max(1, keepdims=True)
        unstable = jnp.any(at_risk & ~(hazard > floor), axis=1)
        return gram, event_weight, unstable

    gram, event_weight, unstable = map_blocks(at_times_of, jnp.arange(rows.size))
    inverse, singular = invert(gram.reshape(-1, q, q), None, design.frozen)
    fallback = unstable | jnp.any(singular != design.frozen[None], axis=1) | ~design.full_rank
    return Weighted(
        inverse=jnp.where(fallback[:, None, None], design.inverse, inverse),
        event_weight=jnp.where(fallback, 1.0, event_weight),
        fallback=fallback,
    )
