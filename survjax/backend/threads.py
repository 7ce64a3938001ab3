"""Work that another core can do meanwhile."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

import jax

from .keys import settings

A = TypeVar("A")
T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


def in_background(function: Callable[[*Arguments], T], *args: *Arguments) -> Callable[[], T]:
    """Start a call on its own thread, and return a function that waits for its result."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *args)
    pool.shutdown(wait=False)
    return future.result


def _context() -> tuple[object, ...]:
    config = jax.config.values
    mesh = jax.sharding.get_abstract_mesh()
    return settings(), mesh, config["jax_default_device"], config["jax_disable_jit"]


def side_by_side(function: Callable[[A], T], items: Sequence[A]) -> list[T]:
    """`function` of each item, on a few threads, so that one traces while XLA compiles another.

    JAX's context managers hold for one thread, so under any of them the items go in turn.
    """
    with ThreadPoolExecutor(3) as pool:
        if len(items) < 2 or pool.submit(_context).result() != _context():
            return [function(item) for item in items]
        futures = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
