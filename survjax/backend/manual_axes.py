"""Running inside a user's `shard_map`.

There JAX types each array by the mesh axes over which it varies, and a loop's state must have that
type from the start. survjax's code never talks to another shard, so within a call the types say
nothing. They are taken off on the way in and put back on the way out.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

T = TypeVar("T")
Axes = frozenset[str]

# The identity, with another type. Unlike `lax.pcast`, its transpose adds nothing over the shards.
_retyped = Primitive("survjax_retyped")
_retyped.def_impl(lambda array, axes: array)
_retyped.def_abstract_eval(
    lambda kind, axes: kind.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))
)
mlir.register_lowering(_retyped, lambda context, array, axes: [array])
batching.defvectorized(_retyped)
ad.deflinear2(
    _retyped,
    lambda cotangent, array, axes: [_retyped.bind(cotangent, axes=array.aval.mat.varying)],
)


def _axes_of(leaf: object) -> Axes:
    return jax.typeof(leaf).mat.varying if isinstance(leaf, jax.core.Tracer) else frozenset()


def varying_axes(tree: object) -> Axes:
    """The mesh axes over which any leaf varies; none outside `shard_map`."""
    return frozenset().union(*map(_axes_of, jax.tree.leaves(tree)))


def on_each_shard(function: Callable[..., T], *arguments: object) -> T:
    """A function that needs no other shard's values."""
    axes = varying_axes(arguments)
    if not axes:
        return function(*arguments)

    def untyped(leaf: Array) -> Array:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        # The gradient in an argument that the shards share is the sum of theirs, as `pcast` has it.
        varying = lax.pcast(leaf, tuple(axes - _axes_of(leaf)), to="varying")
        return _retyped.bind(varying, axes=frozenset())

    def typed(leaf: Array) -> Array:
        return _retyped.bind(leaf, axes=axes) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(typed, function(*jax.tree.map(untyped, arguments)))
