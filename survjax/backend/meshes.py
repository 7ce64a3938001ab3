"""Arrays that a user has sharded over a mesh. Sorting and risk sets need all the rows together."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

A = TypeVar("A")
T = TypeVar("T")


def _jax_arrays(tree: object) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def mesh_of(tree: object) -> Mesh | None:
    """The mesh that is set, or else that of any of these concrete arrays."""
    if not jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    for array in _jax_arrays(tree):
        if isinstance(array.sharding, NamedSharding) and isinstance(array.sharding.mesh, Mesh):
            return array.sharding.mesh
    return None


def replicated(values: jax.Array) -> jax.Array:
    """The array, whole on every device. JAX sees to that itself unless the axes are explicit."""
    sharding = jax.typeof(values).sharding
    if not any(sharding.spec):
        return values
    if not isinstance(values, jax.core.Tracer):
        sharding = values.sharding
    return jax.sharding.reshard(values, sharding.update(spec=PartitionSpec()))


def _explicit_mesh(tree: object) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh()]
    if meshes[0].empty:
        meshes = [jax.typeof(array).sharding.mesh for array in _jax_arrays(tree)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _is_mapped_over(mesh: AbstractMesh) -> bool:
    """Whether a `vmap` has taken one of its axes, which JAX only tells by refusing that axis."""
    try:
        jax.eval_shape(_on_each_device(lambda value: value, mesh), 0)
    except ValueError:
        return True
    return False


def _on_each_device(function: Callable[[A], T], mesh: AbstractMesh) -> Callable[[A], T]:
    whole = PartitionSpec()
    axes = set(mesh.explicit_axes)
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, axis_names=axes)


def on_whole_arrays(function: Callable[..., T], *arguments: object) -> T:
    """On a mesh with explicit axes, JAX would ask how to shard each gather and each loop's state.

    Here each device has the whole arrays. The runs of a `vmap` stay shared among the devices.
    """
    mesh = _explicit_mesh(arguments)
    if mesh is None:
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    other_results = []  # what is no array cannot be returned through `jit`

    def on_arrays(arrays: object) -> T:
        results, others = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        other_results.append(others)
        return results

    if _is_mapped_over(mesh):
        automatic = jax.sharding.auto_axes(on_arrays, out_sharding=PartitionSpec())
        with jax.sharding.use_abstract_mesh(mesh):
            results = jax.jit(automatic)(arrays)
    else:
        results = jax.jit(_on_each_device(on_arrays, mesh))(jax.tree.map(replicated, arrays))
    return eqx.combine(results, other_results[0])
