"""A task's computation, traced once and compiled for chunks of runs of a fixed shape."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Lowered
from jax.typing import ArrayLike

from ..base.errors import InputError
from ..base.types import Count, Index
from . import census
from .executables import Executable, executable, kept, memory_of, recalled
from .forking import require_unforked
from .hoisting import Split, split
from .jit import Skeleton, trace
from .keys import call_key, trace_key
from .lapack import lapack_axes
from .meshes import mesh_of
from .platforms import path_of, tracing_for
from .sizes import Summary
from .tracing import is_staging, is_traced, own_arithmetic
from .waiting import compiling

T = TypeVar("T")
Task: TypeAlias = Callable[[Count], object]  # a pytree that maps a run's number to its result
Arguments: TypeAlias = Sequence[ArrayLike]
Leaves: TypeAlias = list[jax.Array]


def _as_result(leaf: object) -> jax.Array:
    if not eqx.is_array_like(leaf):
        kind = type(leaf).__name__
        raise InputError(f"A statistic must return numbers or arrays, in any pytree; got {kind}.")
    return jnp.asarray(leaf)


def _chunk(parts: Split, batch: int, arguments: Arguments, indices: Index) -> Leaves:
    """The runs, batch by batch. Negative numbers pad the chunk, and their batches are skipped."""
    one_run = parts.one_run(arguments)
    batches = indices.reshape(-1, batch)

    def several(indices: Index) -> Leaves:
        # Padding within a batch repeats a real run, whose results are dropped later.
        indices = jnp.maximum(indices, indices.max(0) * (indices < 0))
        if batch > 1:
            return jax.vmap(one_run)(indices)
        return [jnp.asarray(leaf)[None] for leaf in one_run(indices[0])]  # a constant is no array

    if len(batches) == 1:
        return several(indices)

    def fill(k: Count, results: Leaves) -> Leaves:
        return [
            result.at[k].set(leaf)
            for result, leaf in zip(results, several(batches[k]), strict=True)
        ]

    empty = [
        jnp.zeros((*batches.shape, *aval.shape), aval.dtype) for aval in parts.per_run.out_avals
    ]
    results = lax.fori_loop(0, jnp.sum(batches[:, 0] >= 0), fill, empty)
    return [leaf.reshape(len(indices), *leaf.shape[2:]) for leaf in results]


class Program:
    """A task, with its arrays as arguments, so that new data of the same shape reuse its code.

    A task that holds a user's function is traced now, so the program keeps the values that the
    function reads now. One of survjax's own is traced only if the store lacks it.
    `device` is one of those that will run it.
    """

    def __init__(self, task: Task, device: jax.Device) -> None:
        require_unforked()
        self._task = task
        # Inside a transformation the runs are part of the user's program, whose device is unknown.
        self._device = None if is_traced(task) or is_staging() else device
        self._key = call_key(("task", path_of(device)), *jax.tree.flatten(task))
        self._is_new = False  # whether this process had to look into its trace
        self.constant_results: dict[int, ArrayLike] = {}  # by place, once it has been traced
        if self._key is None or self._device is None or mesh_of(task) is not None:
            self._key = None
            closed, rest = self._traced
            # Copies, since the user may change a NumPy array in place later.
            self._constants = [
                c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts
            ]
            self._identity = trace_key(closed)
            summary = self._remembered("summary", self._summarise)
        else:
            self._identity = self._key
            self._constants = []
            summary, rest = recalled(self._key, lambda: (self._summarise(), self._traced[1]))
        # A trace that was made on a user's mesh runs on that mesh alone.
        in_line = self._device is None or is_traced(self._constants)
        self.mesh = None if in_line else mesh_of(self.arguments(task))
        self.summary = summary
        self.shapes = summary.shapes
        self.structure = rest.structure
        if not self.shapes:
            raise InputError("The statistic returned no numbers.")

    @contextlib.contextmanager
    def _tracing(self) -> Iterator[None]:
        known = contextlib.nullcontext() if self._device is None else tracing_for(self._device)
        with known, own_arithmetic():
            yield

    @functools.cached_property
    def _traced(self) -> tuple[ClosedJaxpr, Skeleton]:
        def one_run(task: Task, index: Count) -> object:
            result = task(index)
            leaves = enumerate(jax.tree.leaves(result))
            self.constant_results = {k: leaf for k, leaf in leaves if not is_traced(leaf)}
            return jax.tree.map(_as_result, result)

        with self._tracing():
            return trace(one_run, (self._task, np.int32(0)))

    def _remembered(self, what: Hashable, make: Callable[[], T]) -> T:
        return kept((self._identity, what), make)

    @functools.cached_property
    def _parts(self) -> Split:
        closed = self._traced[0]
        # A user's constants are arguments, since they may differ next time. Ours are fixed.
        return split(closed.jaxpr, closed.consts if self._key else None)

    def _summarise(self) -> Summary:
        whole = self._traced[0]
        one_run = self._parts.per_run.jaxpr
        shapes = [(aval.shape, aval.dtype) for aval in whole.out_avals]
        self._is_new = True
        return Summary(
            shapes=shapes,
            largest=census.largest_array(one_run),
            lapack_axes=lapack_axes(one_run),
            operations=census.operations(whole.jaxpr),
            run_operations=census.operations(one_run),
            work=census.work(one_run),
            wide=census.has_wide_products(one_run),
            sorts=census.sorts(one_run),
        )

    def arguments(self, task: Task) -> list[ArrayLike]:
        """The arguments for this task, or for one that differs in its arrays' values only."""
        return [*self._constants, *Skeleton.split(task)[0]]

    def in_line(self, arguments: Arguments, batch: int, indices: Index) -> Leaves:
        """The runs, inside a transformation."""
        one_run = self._parts.one_run(arguments)
        with own_arithmetic():
            return lax.map(one_run, indices, batch_size=batch if batch > 1 else None)

    def chunk(self, batch: int) -> Callable[[Arguments, Index], Leaves]:
        """The function of the arguments and the runs' numbers that `compile` compiles."""
        return functools.partial(_chunk, self._parts, batch)

    def compile(
        self, arguments: Arguments, batch: int, size: int, devices: tuple[jax.Device, ...]
    ) -> Executable:
        """The executable for chunks of `size` runs, shared among the devices."""
        return self.compiler(arguments, batch, size, devices)()

    def memory(
        self, arguments: Arguments, batch: int, size: int, devices: tuple[jax.Device, ...]
    ) -> int | None:
        """The bytes that `compile`'s executable needs. On a GPU, asking outlasts most chunks."""
        return self._remembered(
            ("memory", batch, size, devices),
            lambda: memory_of(self.compile(arguments, batch, size, devices)),
        )

    def compiler(
        self,
        arguments: Arguments,
        batch: int,
        size: int,
        devices: tuple[jax.Device, ...],
        early: bool = False,
    ) -> Callable[[], Executable]:
        """`compile`, for later. If `early`, a new program is lowered now, which needs Python."""

        @functools.cache
        def lower() -> tuple[Lowered, None]:
            function = self.chunk(batch)
            if len(devices) > 1:
                whole = PartitionSpec()
                parts = PartitionSpec("runs")
                mesh = Mesh(np.array(devices), ("runs",))
                function = jax.shard_map(
                    function, mesh=mesh, in_specs=(whole, parts), out_specs=parts, check_vma=False
                )
            jitted = jax.jit(function, keep_unused=self._key is None)
            on_mesh = contextlib.nullcontext() if self.mesh is None else jax.set_mesh(self.mesh)
            with on_mesh, self._tracing():
                return jitted.lower(arguments, np.zeros(size, np.int32)), None

        key = None if self._key is None else self._key + f"{batch}/{size}".encode()
        workload = self.summary.workload()
        if early and self._is_new:
            with compiling():
                lower()
        used = devices if self.mesh is None else tuple(self.mesh.devices.flat)
        return lambda: self._remembered(
            (batch, size, used), lambda: executable(key, lower, workload, used)[0]
        )
