"""Operations that `vmap` would make slow on a CPU.

A function with a batching rule of its own keeps its constants inside a `jit`. Otherwise a
conditional around it could batch them, which JAX refuses.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import custom_batching, lax
from jaxtyping import Array

from ..base.types import Flag
from .platforms import by_platform

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])


@custom_batching.custom_vmap
def _in_any_run(flag: Flag) -> Flag:
    return flag


@_in_any_run.def_vmap
def _over_runs(size: int, batched: object, flags: Flag) -> tuple[Flag, bool]:
    # The result is not batched, so a conditional on it stays a conditional.
    return _in_any_run(jnp.any(flags)), False


def if_needed(needed: Flag, general: Callable[[], T], special: Callable[[], T]) -> T:
    """`general()`, which is always right; or the quicker `special()`, if no run needs more.

    Under `vmap` a plain conditional computes both. A GPU would wait for the host to choose.
    """
    return by_platform(cpu=lambda: lax.cond(_in_any_run(needed), general, special), gpu=general)


def one_by_one(function: F) -> F:
    """A function that takes the runs of a batch in turn."""
    return custom_batching.sequential_vmap(jax.jit(function))


def when_alone(
    special: Callable[[Array], Array], general: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """`special`, which suits neither a batch nor a derivative. Those get its equal, `general`."""
    single = custom_batching.custom_vmap(jax.jit(special))
    single.def_vmap(lambda size, batched, values: (jax.vmap(general)(values), True))
    chosen = jax.custom_jvp(single)
    chosen.defjvp(lambda primals, tangents: jax.jvp(general, primals, tangents))
    return chosen
