"""The residuals that compare an AFT model's outcome with its location, as `survreg` has them."""

import jax.numpy as jnp

from ...base.precision import root
from ...base.types import Vector
from ...data.distributions import DISTRIBUTIONS
from ...data.rows import Rows

KINDS = ("standardised", "response", "deviance")


def location_residuals(rows: Rows, location: Vector, scale: Vector, dist: str, kind: str) -> Vector:
    distribution = DISTRIBUTIONS[dist]
    if kind == "response":
        return rows.time - distribution.restore(location)
    error = (distribution.transform(rows.time) - location) / scale
    if kind == "standardised":
        return error

    # A location of the row's own would put an event at the mode, which is zero for each law, and
    # would make a censored row's survival certain.
    best = jnp.where(rows.event, distribution.log_likelihood(jnp.zeros_like(error), rows.event), 0)
    loglik = distribution.log_likelihood(error, rows.event)
    return jnp.where(rows.event, jnp.sign(error), 1) * root(2 * (best - loglik))
