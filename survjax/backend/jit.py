"""Running a fit or a measure as one compiled call."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .executables import executable, kept
from .forking import require_unforked
from .keys import call_key, trace_key
from .manual_axes import on_each_shard
from .meshes import mesh_of, on_whole_arrays
from .options import Workload
from .platforms import device_for, lowered_for, placement, tracing_for
from .tracing import is_staging, is_traced, own_arithmetic

_LIGHT_ELEMENTS = 2**14
_MEDIUM_ELEMENTS = 2**20

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


class Labelled(eqx.Module):
    """A pytree with names for people, which must not make its compiled code specific to it."""

    def anonymous(self) -> Any:
        raise NotImplementedError


def anonymised(tree: T) -> T:
    return jax.tree.map(
        lambda leaf: leaf.anonymous() if isinstance(leaf, Labelled) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Labelled),
    )


class Skeleton(NamedTuple):
    """A pytree without its arrays, whose places hold None."""

    structure: Any
    leaves: list[Any]

    @staticmethod
    def split(tree: Any) -> tuple[list[Any], "Skeleton"]:
        leaves, structure = jax.tree.flatten(tree)
        rest = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        return [leaf for leaf in leaves if eqx.is_array(leaf)], Skeleton(structure, rest)

    def filled(self, arrays: Any) -> Any:
        values = iter(arrays)
        return self.structure.unflatten([next(values) if s is None else s for s in self.leaves])

    def __reduce__(self) -> tuple[Any, ...]:
        # Equinox's tree structures do not survive pickling, but its modules do.
        return _skeleton, (self.filled(itertools.repeat(np.zeros(0))),)


def _skeleton(tree: Any) -> Skeleton:
    return Skeleton.split(tree)[1]


def _on_arrays(
    function: Callable[..., Any], tree: Any
) -> tuple[Callable[..., Any], list[Skeleton]]:
    """`function(*tree)` from arrays to arrays, and a list that gets the rest of its result."""
    given = Skeleton.split(tree)[1]
    found = []

    def flat(*arrays: Any) -> list[Any]:
        results, rest = Skeleton.split(function(*given.filled(arrays)))
        found.append(rest)
        return results

    flat.__name__ = function.__name__
    return flat, found


def trace(function: Callable[..., Any], tree: Any) -> tuple[Any, Skeleton]:
    """The jaxpr of `function(*tree)` on the tree's arrays, and the rest of its result."""
    flat, found = _on_arrays(function, tree)
    return jax.make_jaxpr(flat)(*Skeleton.split(tree)[0]), found[0]


def with_constants(jaxpr: Any) -> Callable[..., list[Any]]:
    """A jaxpr as a function of its constants and then its arguments."""
    count = len(jaxpr.constvars)
    return lambda *a: core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, a[:count]))(*a[count:])


def _own_device(arrays: list[Any]) -> jax.Device | None:
    """The device to compile for; None if the call is traced, or is JAX's to run in another way."""
    if is_traced(arrays) or is_staging() or jax.config.values["jax_disable_jit"]:
        return None
    return device_for(arrays) if mesh_of(arrays) is None else None


def _workload(arrays: list[Any], least: Workload) -> Workload:
    size = max((array.size for array in arrays), default=0)
    if size > _MEDIUM_ELEMENTS:
        return "heavy"
    return "medium" if least == "light" and size > _LIGHT_ELEMENTS else least


def compiled(function: Callable[P, R], *, least: Workload = "light") -> Callable[P, R]:
    """Run as one compiled call, shared by all data of the same shape, in any process.

    Arrays are traced and all other arguments are static. Small arguments mean little work, and so
    a quick compilation, unless the function has a `least` workload.
    """
    name = function.__module__, function.__qualname__

    def plain(args: Any, kwargs: Any) -> R:
        return function(*args, **kwargs)

    plain.__name__ = function.__name__
    nested = eqx.filter_jit(plain)

    def own(key: bytes, tree: Any, arrays: list[Any], device: jax.Device) -> R:
        def lower() -> tuple[Any, Skeleton]:
            flat, found = _on_arrays(plain, tree)
            with tracing_for(device):
                return lowered_for(device, jax.jit(flat), arrays), found[0]

        key += placement(arrays)
        run, rest = executable(key, lower, _workload(arrays, least), (device,))
        return rest.filled(run(*arrays))

    def users(tree: Any, arrays: list[Any], device: jax.Device) -> R:
        with tracing_for(device):
            closed, rest = trace(plain, tree)
        arrays = [*closed.consts, *arrays]
        if _own_device(arrays) != device:  # the user's function has read other arrays
            return on_whole_arrays(plain, *tree)

        def lower() -> tuple[Any, None]:
            jitted = jax.jit(with_constants(closed.jaxpr), keep_unused=True)
            return lowered_for(device, jitted, arrays), None

        run, _ = kept(
            (trace_key(closed), device, placement(arrays)),
            lambda: executable(None, lower, _workload(arrays, least), (device,)),
        )
        return rest.filled(run(*arrays))

    @functools.wraps(function)
    @own_arithmetic()
    def call(*args: Any, **kwargs: Any) -> R:
        require_unforked()
        tree = anonymised((args, kwargs))
        leaves, structure = jax.tree.flatten(tree)
        key = call_key(name, leaves, structure)
        arrays = list(filter(eqx.is_array, leaves))
        device = _own_device(arrays)
        if device is None:
            # `jit` would keep the first trace of a user's function, whatever it reads later.
            chosen = plain if key is None else nested
            return on_each_shard(functools.partial(on_whole_arrays, chosen), *tree)
        return users(tree, arrays, device) if key is None else own(key, tree, arrays, device)

    return cast(Callable[P, R], call)


def compiled_heavy(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function whose work grows faster than its arguments."""
    return compiled(function, least="heavy")


def compiled_for_loops(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, and optimised even for small arguments, since users call it again and again."""
    return compiled(function, least="medium")


def nan_unless(ok: Any, tree: T) -> T:
    """A pytree whose floating-point leaves are NaN unless `ok`."""
    return jax.tree.map(
        lambda leaf: jnp.where(ok, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf, tree
    )
