"""The search for the time at which a rising curve reaches a level."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..base.types import Count, Floats, Scalar

_REACH = 40  # in log time: how far from its start the search can go
_HALVINGS = 56  # enough to use up a float64
EDGE = _REACH - 0.1  # a search that ends this far from its start has found no crossing


def log_crossing(is_early: Callable[[Floats], Bool[Array, "..."]], start: Floats) -> Floats:
    """By bisection around `start`, the log of each time at which `is_early(time)` turns false."""

    def halve(_: Count, state: tuple[Floats, Scalar]) -> tuple[Floats, Scalar]:
        log_time, step = state
        return log_time + jnp.where(is_early(jnp.exp(log_time)), step, -step), step / 2

    first_step = jnp.asarray(_REACH / 2, start.dtype)
    log_time, _ = lax.fori_loop(0, _HALVINGS, halve, (start, first_step))
    return log_time
