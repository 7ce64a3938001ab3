"""Running a fit or a measure as one compiled call."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.stages import Lowered
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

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
_Call = tuple[tuple[Any, ...], dict[str, Any]]  # a call's positional and keyword arguments


class Labelled(eqx.Module):
    """A pytree with names for people, which must not make its compiled code specific to it."""

    def anonymous(self) -> "Labelled":
        raise NotImplementedError


def anonymised(tree: T) -> T:
    return jax.tree.map(
        lambda leaf: leaf.anonymous() if isinstance(leaf, Labelled) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Labelled),
    )


class Skeleton(NamedTuple):
    """A pytree without its arrays, whose places hold None."""

    structure: PyTreeDef
    leaves: list[object]

    @staticmethod
    def split(tree: object) -> tuple[list[jax.Array], "Skeleton"]:
        leaves, structure = jax.tree.flatten(tree)
        rest = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        return [leaf for leaf in leaves if eqx.is_array(leaf)], Skeleton(structure, rest)

    def filled(self, arrays: Iterable[ArrayLike]) -> Any:
        """The pytree again, with these arrays in order."""
        values = iter(arrays)
        leaves = [next(values) if leaf is None else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)

    def __reduce__(self) -> tuple[Callable[[object], "Skeleton"], tuple[object]]:
        # Equinox's tree structures do not survive pickling, but its modules do.
        return _skeleton, (self.filled(itertools.repeat(np.zeros(0))),)


def _skeleton(tree: object) -> Skeleton:
    return Skeleton.split(tree)[1]


def _on_arrays(
    function: Callable[..., object], tree: tuple[object, ...]
) -> tuple[Callable[..., list[jax.Array]], list[Skeleton]]:
    """`function(*tree)` from arrays to arrays, and a list that gets the rest of its result."""
    given = Skeleton.split(tree)[1]
    skeletons = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        results, rest = Skeleton.split(function(*given.filled(arrays)))
        skeletons.append(rest)
        return results

    flat.__name__ = function.__name__
    return flat, skeletons


def trace(
    function: Callable[..., object], tree: tuple[object, ...]
) -> tuple[core.ClosedJaxpr, Skeleton]:
    """The jaxpr of `function(*tree)` on the tree's arrays, and the rest of its result."""
    flat, skeletons = _on_arrays(function, tree)
    arrays, _ = Skeleton.split(tree)
    closed = jax.make_jaxpr(flat)(*arrays)
    return closed, skeletons[0]


def with_constants(jaxpr: core.Jaxpr) -> Callable[..., list[jax.Array]]:
    """A jaxpr as a function of its constants and then its arguments."""
    count = len(jaxpr.constvars)
    return lambda *a: core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, a[:count]))(*a[count:])


def _own_device(arrays: list[jax.Array]) -> jax.Device | None:
    """The device to compile for; None if the call is traced, or is JAX's to run in another way."""
    if is_traced(arrays) or is_staging() or jax.config.values["jax_disable_jit"]:
        return None
    return device_for(arrays) if mesh_of(arrays) is None else None


def _workload(arrays: list[jax.Array], least: Workload) -> Workload:
    size = max((array.size for array in arrays), default=0)
    if size > _MEDIUM_ELEMENTS:
        return "heavy"
    if least == "light" and size > _LIGHT_ELEMENTS:
        return "medium"
    return least


def compiled(function: Callable[P, R], *, least: Workload = "light") -> Callable[P, R]:
    """Run as one compiled call, shared by all data of the same shape, in any process.

    Arrays are traced and all other arguments are static. Small arguments mean little work, and so
    a quick compilation, unless the function has a `least` workload.
    """
    name = function.__module__, function.__qualname__

    def plain(args: tuple[Any, ...], kwargs: dict[str, Any]) -> R:
        return function(*args, **kwargs)

    plain.__name__ = function.__name__
    nested = eqx.filter_jit(plain)

    def by_name(key: bytes, tree: _Call, arrays: list[jax.Array], device: jax.Device) -> R:
        """For survjax's own code, which is traced only if no program is known by this key."""

        def lower() -> tuple[Lowered, Skeleton]:
            flat, skeletons = _on_arrays(plain, tree)
            with tracing_for(device):
                return lowered_for(device, jax.jit(flat), arrays), skeletons[0]

        key += placement(arrays)
        run, rest = executable(key, lower, _workload(arrays, least), (device,))
        return rest.filled(run(*arrays))

    def by_trace(tree: _Call, arrays: list[jax.Array], device: jax.Device) -> R:
        """For a call that holds a user's code, whose constants become arguments."""
        with tracing_for(device):
            closed, rest = trace(plain, tree)
        arrays = [*closed.consts, *arrays]
        if _own_device(arrays) != device:  # the user's function has read other arrays
            return on_whole_arrays(plain, *tree)

        def lower() -> tuple[Lowered, None]:
            jitted = jax.jit(with_constants(closed.jaxpr), keep_unused=True)
            return lowered_for(device, jitted, arrays), None

        run, _ = kept(
            (trace_key(closed), device, placement(arrays)),
            lambda: executable(None, lower, _workload(arrays, least), (device,)),
        )
        return rest.filled(run(*arrays))

    @functools.wraps(function)
    @own_arithmetic()
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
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
        if key is None:
            return by_trace(tree, arrays, device)
        return by_name(key, tree, arrays, device)

    return call


def compiled_heavy(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function whose work grows faster than its arguments."""
    return compiled(function, least="heavy")


def compiled_for_loops(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, and optimised even for small arguments, since users call it again and again."""
    return compiled(function, least="medium")


def nan_unless(ok: ArrayLike, tree: T) -> T:
    """A pytree whose floating-point leaves are NaN unless `ok`."""
    return jax.tree.map(
        lambda leaf: jnp.where(ok, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf, tree
    )
