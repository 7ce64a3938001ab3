"""Loops that suit the device.

On a GPU each turn of a loop of unknown length waits for the host to read its condition. So there a
turn takes several steps, of which those past the end change nothing.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

S = TypeVar("S")
_target: contextvars.ContextVar[str | None] = contextvars.ContextVar("target", default=None)


@contextlib.contextmanager
def compiling_for(platform: str) -> Iterator[None]:
    """Trace for a platform that this process does not have. Traces made before are forgotten."""
    token = _target.set(platform)
    jax.clear_caches()
    try:
        yield
    finally:
        _target.reset(token)
        jax.clear_caches()


def target() -> str:
    return _target.get() or jax.default_backend()


def each(function: Callable[[Any], S], items: Any) -> S:
    """A few items: in turn on a CPU, which compiles sooner, and otherwise side by side."""
    return lax.map(function, items) if target() == "cpu" else jax.vmap(function)(items)  # type: ignore[no-any-return]


def repeat_while(going: Callable[[S], Any], advance: Callable[[S], S], state: S, stride: int) -> S:
    """`lax.while_loop`, with `stride` steps to a turn unless on a CPU."""
    if target() == "cpu":
        return lax.while_loop(going, advance, state)

    def step(_: Any, state: S) -> S:
        wanted = going(state)
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), advance(state), state)

    return lax.while_loop(going, lambda state: lax.fori_loop(0, stride, step, state), state)
