"""A task's computation, traced once and compiled for chunks of runs of a fixed shape."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from ..base.errors import InputError
from ..base.forking import require_unforked
from ..base.tracing import is_staging, is_traced
from ..base.types import Host
from . import census
from .executables import executable, kept, memory_of, recalled
from .hoisting import Split, split
from .jit import Skeleton, trace
from .keys import call_key, trace_key
from .lapack import lapack_axes
from .options import Workload
from .waiting import compiling

_CPU_BATCH_BYTES = 2**20  # of the largest array in a batch, so that a step stays in cache
_CPU_BATCH = 8  # with more, a running sum's step is too wide to become one native loop
_LONG_PROGRAM, _FEW_RUNS = 1500, 10_000
_CPU_CHUNK_WORK = 2**34  # about a second, which is Ctrl-C's delay
_CPU_CHUNK_BYTES = 2**24  # of results
_LIVE_ARRAYS, _MOST_LIVE_ARRAYS = 4, 32  # how many of the largest a GPU holds: usually, and at most
_GPU_BATCH = 2**16

Task: TypeAlias = Callable[[Any], Any]  # a pytree that maps a run's number to its result


def _power_of_two(limit: float, lowest: int, highest: int) -> int:
    return int(min(highest, max(lowest, 2 ** np.floor(np.log2(max(limit, 1))))))


def _run(task: Task, index: Any) -> Any:
    def as_result(leaf: Any) -> Any:
        if not eqx.is_array_like(leaf):
            kind = type(leaf).__name__
            raise InputError(
                f"A statistic must return numbers or arrays, in any pytree; got {kind}."
            )
        return jnp.asarray(leaf)

    return jax.tree.map(as_result, task(index))


def _chunk(parts: Split, batch: int, arguments: Any, indices: Any) -> Any:
    """The runs, batch by batch. Negative numbers pad the chunk, and their batches are skipped."""
    own, batches = parts.one_run(arguments), indices.reshape(-1, batch)

    def several(indices: Any) -> Any:
        indices = jnp.maximum(indices, indices.max(0) * (indices < 0))
        if batch > 1:
            return jax.vmap(own)(indices)
        return [jnp.asarray(leaf)[None] for leaf in own(indices[0])]  # a constant is no array

    if len(batches) == 1:
        return several(indices)

    def fill(k: Any, results: Any) -> Any:
        return [
            result.at[k].set(leaf)
            for result, leaf in zip(results, several(batches[k]), strict=True)
        ]

    empty = [jnp.zeros((*batches.shape, *aval.shape), aval.dtype) for aval in parts.own.out_avals]
    results = lax.fori_loop(0, jnp.sum(batches[:, 0] >= 0), fill, empty)
    return [leaf.reshape(len(indices), *leaf.shape[2:]) for leaf in results]


class _Summary(NamedTuple):
    shapes: list[tuple[tuple[int, ...], np.dtype]]
    largest: int
    lapack_axes: int
    operations: int  # in the whole trace
    own_operations: int  # in one run, which a batch makes slower to compile
    work: int
    wide: bool  # whether a run multiplies matrices of many columns
    sorts: bool


class Program:
    """A task, with its arrays as arguments, so that new data of the same shape reuse its code.

    A task that holds a user's function is traced now, so the program keeps the values that the
    function reads now. One of survjax's own is traced only if the store lacks it.
    """

    def __init__(self, task: Task) -> None:
        require_unforked()
        self._task = task
        self._key = call_key("task", *jax.tree.flatten(task))
        self._is_new = False  # whether this process had to look into its trace
        if self._key is None or is_traced(task) or is_staging():
            self._key, (closed, rest) = None, self._traced
            # Copies, since the user may change a NumPy array in place later.
            self._constants = [
                c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts
            ]
            self._identity = trace_key(closed)
            summary = self._remembered("summary", self._summarise)
        else:
            self._identity, self._constants = self._key, []
            summary, rest = recalled(self._key, lambda: (self._summarise(), self._traced[1]))
        self.summary, self.shapes, self.structure = summary, summary.shapes, rest.structure
        if not self.shapes:
            raise InputError("The statistic returned no numbers.")

    @functools.cached_property
    def _traced(self) -> tuple[Any, Skeleton]:
        return trace(_run, (self._task, np.int32(0)))

    def _remembered(self, what: Any, make: Callable[[], Any]) -> Any:
        return kept((self._identity, what), make)

    @functools.cached_property
    def _parts(self) -> Split:
        closed = self._traced[0]
        # A user's constants are arguments, since they may differ next time. Ours are fixed.
        return split(closed.jaxpr, closed.consts if self._key else None)

    def _summarise(self) -> _Summary:
        whole, own = self._traced[0], self._parts.own.jaxpr
        shapes = [(aval.shape, aval.dtype) for aval in whole.out_avals]
        self._is_new = True
        return _Summary(
            shapes, census.largest_array(own), lapack_axes(own), census.operations(whole.jaxpr),
            census.operations(own), census.work(own), census.has_wide_products(own),
            census.sorts(own),
        )  # fmt: skip

    def arguments(self, task: Task) -> list[Any]:
        """The arguments for this task, or for one that differs in its arrays' values only."""
        return [*self._constants, *Skeleton.split(task)[0]]

    def sizes(
        self, memory: int | None, runs: int, compiled: Callable[[int], Any] | None = None
    ) -> tuple[int, int]:
        """How many runs to vectorise together, and how many make a chunk, given a GPU's memory.

        `compiled` gives the executable for a batch, whose own figure then replaces the guess.
        """
        run = self.summary
        if memory:
            enough = 4 ** math.ceil(math.log2(max(runs, 16)) / 2)  # few sizes, so few programs

            def fitting(each: float) -> int:
                return _power_of_two(memory / each, 1, min(enough, _GPU_BATCH))

            batch = fitting(_MOST_LIVE_ARRAYS * run.largest)
            if compiled is not None:  # two chunks are under way at a time
                trial = fitting(2 * _LIVE_ARRAYS * run.largest)
                if used := memory_of(compiled(trial)):
                    batch = fitting(2 * used / trial)
            return batch, batch
        # One native loop beats batches, but cannot call a library. Batches nearly double the wait,
        # which takes many runs to win back, or a short program of matrix products.
        soon = run.wide and run.own_operations <= _LONG_PROGRAM
        batched = (soon or ((run.wide or run.sorts) and runs > _FEW_RUNS)) and not run.lapack_axes
        batch = _power_of_two(_CPU_BATCH_BYTES / run.largest, 1, _CPU_BATCH if batched else 1)
        results = sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.shapes)
        limit = min(_CPU_CHUNK_BYTES / max(results, 1), _CPU_CHUNK_WORK / max(run.work, 1))
        return batch, _power_of_two(limit, batch, 128 if batch == 1 else 256)

    def _workload(self, batch: int) -> Workload:
        run = self.summary
        if run.largest > _CPU_BATCH_BYTES // 2:
            return "large" if run.own_operations > _LONG_PROGRAM else "short and large"
        return "batch" if batch > 1 else "medium" if run.wide else "native"

    def in_line(self, arguments: Any, batch: int, indices: Any) -> Any:
        """The runs, inside a transformation."""
        own = self._parts.one_run(arguments)
        return lax.map(own, indices, batch_size=batch if batch > 1 else None)

    def chunk(self, batch: int) -> Callable[[Any, Any], Any]:
        """The function of the arguments and the runs' numbers that `compile` compiles."""
        return functools.partial(_chunk, self._parts, batch)

    def compile(
        self, arguments: Any, batch: int, size: int, devices: tuple[Any, ...]
    ) -> Callable[[Any, Host], Any]:
        """The executable for chunks of `size` runs, shared among the devices."""
        return self.compiler(arguments, batch, size, devices)()

    def compiler(
        self, arguments: Any, batch: int, size: int, devices: tuple[Any, ...], early: bool = False
    ) -> Callable[[], Callable[[Any, Host], Any]]:
        """`compile`, for later. If `early`, a new program is lowered now, which needs Python."""

        @functools.cache
        def lower() -> tuple[Any, None]:
            function: Any = self.chunk(batch)
            if len(devices) > 1:
                whole, parts = PartitionSpec(), PartitionSpec("runs")
                mesh = Mesh(np.array(devices), ("runs",))
                function = jax.shard_map(
                    function, mesh=mesh, in_specs=(whole, parts), out_specs=parts, check_vma=False
                )
            jitted = jax.jit(function, keep_unused=self._key is None)
            return jitted.lower(arguments, np.zeros(size, np.int32)), None

        key = self._key and self._key + f"{batch}/{size}".encode()
        workload = self._workload(batch)
        if early and self._is_new:
            with compiling():
                lower()
        return lambda: self._remembered(
            (batch, size, devices), lambda: executable(key, lower, workload, devices)[0]
        )
