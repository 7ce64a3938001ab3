"""Loops that suit the device.

On a GPU each turn of a loop of unknown length waits for the host to read its condition. So there a
turn takes several steps, of which those past the end change nothing.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..base.types import AnyArray, Count, Flag
from .platforms import by_platform

S = TypeVar("S")


def each(function: Callable[[Array], S], items: AnyArray) -> S:
    """A few items: in turn on a CPU, which compiles sooner, and otherwise side by side."""
    in_turn = functools.partial(lax.map, function)
    return by_platform(jnp.asarray(items), cpu=in_turn, gpu=jax.vmap(function))


def repeat_while(going: Callable[[S], Flag], advance: Callable[[S], S], state: S, stride: int) -> S:
    """`lax.while_loop`, with `stride` steps to a turn unless on a CPU."""
    advance = jax.jit(advance)  # where both paths are traced, they share its trace

    def step_if_wanted(_: Count, state: S) -> S:
        wanted = going(state)
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), advance(state), state)

    def turn(state: S) -> S:
        return lax.fori_loop(0, stride, step_if_wanted, state)

    return by_platform(
        state,
        cpu=functools.partial(lax.while_loop, going, advance),
        gpu=functools.partial(lax.while_loop, going, turn),
    )
