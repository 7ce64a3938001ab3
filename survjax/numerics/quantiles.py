"""Weighted quantiles."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.types import Vector
from .ranks import sorting_order
from .scans import cumulative_weight


def quantiles(values: Vector, weight: Vector, levels: Float[Array, " k"]) -> Float[Array, " k"]:
    """R's default quantiles (type 7), with a whole weight as that many repeats of its value."""
    order = sorting_order(values)
    count = cumulative_weight(weight[order])
    place = jnp.maximum(count[-1] - 1, 0) * levels
    below = jnp.floor(place)
    ranks = jnp.minimum(jnp.stack([below, below + 1]) + 0.5, count[-1])
    low, high = values[order[jnp.searchsorted(count, ranks, method="compare_all")]]
    return low + (place - below) * (high - low)
