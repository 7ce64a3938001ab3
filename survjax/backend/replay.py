"""Replaying traced programs from a store, so that a new process need not trace them again.

Only the command sets a store. All that it traces is survjax's own code, so a program follows from
its name and its arguments' shapes and options. That does not hold for a user's function.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")
Store = Callable[[Any, Callable[[], Any]], Any]  # the value under a key, made if it is missing

_stores: list[Store] = []


@contextlib.contextmanager
def stored_in(store: Store) -> Iterator[None]:
    _stores.append(store)
    try:
        yield
    finally:
        _stores.pop()


def is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def outline(tree: Any) -> Any:
    """A pytree with shapes in place of its arrays."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(lambda leaf: shape(leaf) if eqx.is_array(leaf) else leaf, tree)


def recalled(key: Any, make: Callable[[], T]) -> T:
    """`make()`, which must depend on the pytree `key` alone."""
    return _stores[-1](jax.tree.flatten(key), make) if _stores else make()


def replayed(name: Any, function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function` under a top-level `jit`, through its stored program if there is a store."""
    if not _stores:
        return function(*args, **kwargs)
    arrays, static = eqx.partition((args, kwargs), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def export() -> tuple[bytearray, T]:
        outlines = []

        def flat(*leaves: Any) -> list[Any]:
            args, kwargs = eqx.combine(jax.tree.unflatten(structure, leaves), static)
            result = function(*args, **kwargs)
            outlines.append(outline(result))
            return jax.tree.leaves(eqx.filter(result, eqx.is_array))

        return jax.export.export(jax.jit(flat))(*outline(leaves)).serialize(), outlines[0]

    program, shapes = recalled((name, outline((args, kwargs))), export)
    results = iter(jax.export.deserialize(program).call(*leaves))
    return jax.tree.map(lambda leaf: next(results) if is_shape(leaf) else leaf, shapes)
