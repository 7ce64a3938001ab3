"""Tracing a task once and compiling it for chunks of a fixed shape."""

import collections
import dis
import functools
import inspect
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.sharding import Mesh, PartitionSpec

from ..backend.hoisting import Split, split
from ..backend.lapack import lapack_axes
from ..backend.options import compiler_options
from ..backend.replay import is_shape, outline, recalled, replayed
from ..base.errors import InputError
from ..base.threads import in_background
from ..base.types import Host

_CPU_BATCH_BYTES = 2**19  # of the largest array in a batch, so that a step stays in cache
_CPU_CHUNK_BYTES = 2**23  # the same for a chunk, which bounds its time and so Ctrl-C's delay
_LIVE_ARRAYS = 32  # how many such arrays a GPU is assumed to hold at once
_KEPT_PROGRAMS = 32

Task = Callable[[Any], Any]  # a pytree that maps a run's number to its result


def _power_of_two(limit: float, lowest: int, highest: int) -> int:
    return int(min(highest, max(lowest, 2 ** np.floor(np.log2(max(limit, 1))))))


def largest_array(jaxpr: Any) -> int:
    """The bytes of the largest array that a jaxpr builds, at 8 for each element."""
    sizes = [8]
    for equation in jaxpr.eqns:
        sizes += [8 * getattr(variable.aval, "size", 1) for variable in equation.outvars]
        sizes += map(largest_array, core.jaxprs_in_params(equation.params))
    return max(sizes)


class Program:
    """A task's computation. Its arrays are arguments, so new data of the same shape reuse it."""

    def __init__(self, task: Task) -> None:
        self._task = outline(task)
        results, self.largest, self.lapack_axes, self.constants = recalled(
            self._task, self._summary
        )
        self.shapes, self.structure = jax.tree.flatten(results)
        if not self.shapes:
            raise InputError("The statistic returned no numbers.")
        self._compiled: dict[Any, Callable[[], Any]] = {}

    @functools.cached_property
    def _traced(self) -> tuple[Split, Any]:
        arrays, static = eqx.partition(self._task, is_shape)

        def run(arrays: Any, index: Any) -> Any:
            return jax.tree.map(_as_result, eqx.combine(arrays, static)(index))

        traced, shapes = jax.make_jaxpr(run, return_shape=True)(arrays, np.int32(0))
        return split(traced), shapes

    def _summary(self) -> tuple[Any, int, int, list[Any]]:
        parts, results = self._traced
        # JAX's own wrappers of NumPy arrays do not survive being stored.
        constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in parts.constants]
        return results, largest_array(parts.own.jaxpr), lapack_axes(parts.own.jaxpr), constants

    def arguments(self, task: Task) -> list[Any]:
        return [*self.constants, *jax.tree.leaves(eqx.filter(task, eqx.is_array))]

    def sizes(self, device: Any) -> tuple[int, int]:
        """How many runs to vectorise together, and how many make one device's chunk."""
        memory = (device.memory_stats() or {}).get("bytes_limit")
        if memory:
            batch = _power_of_two(memory / (_LIVE_ARRAYS * self.largest), 1, 4096)
            return batch, batch
        batch = _power_of_two(_CPU_BATCH_BYTES / self.largest, 1, 1 if self.lapack_axes else 64)
        return batch, _power_of_two(
            _CPU_CHUNK_BYTES / self.largest, batch, 128 if batch < 32 else 512
        )

    def chunk_function(self, batch: int) -> Callable[[Any, Any], Any]:
        def chunk(arguments: Any, indices: Any) -> Any:
            parts = self._traced[0]
            shared = core.jaxpr_as_fun(parts.shared)(*arguments)
            own = functools.partial(core.jaxpr_as_fun(parts.own), *shared)
            return lax.map(own, indices, batch_size=batch if batch > 1 else None)

        return chunk

    def compile(
        self, arguments: Any, batch: int, size: int, devices: tuple[Any, ...]
    ) -> Callable[[Any, Host], Any]:
        """The executable for chunks of `size` runs, shared among the devices.

        XLA compiles it in the background, and its first call waits for that.
        """
        if (batch, size, devices) not in self._compiled:
            function = self.chunk_function(batch)
            if len(devices) > 1:
                whole, parts = PartitionSpec(), PartitionSpec("runs")
                mesh = Mesh(np.array(devices), ("runs",))
                function = jax.shard_map(
                    function, mesh=mesh, in_specs=(whole, parts), out_specs=parts, check_vma=False
                )
            else:
                function = functools.partial(replayed, (self._task, batch), function)
            lowered = jax.jit(function).lower(arguments, np.zeros(size, np.int32))
            options = compiler_options(chunk=True)
            self._compiled[batch, size, devices] = in_background(lowered.compile, options)
        ready = self._compiled[batch, size, devices]
        return lambda *arguments: ready()(*arguments)


def _as_result(leaf: Any) -> Any:
    if not eqx.is_array_like(leaf):
        raise InputError(
            f"A statistic must return numbers or arrays, in any pytree; got {type(leaf).__name__}."
        )
    return jnp.asarray(leaf)


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _captured(value: Any, depth: int = 3) -> Iterator[Any]:
    """What a function reads from outside itself.

    A statistic often closes over a fit or an option that a loop rebinds. Tracing would freeze the
    first value, so these values are part of what identifies a program.
    """
    if isinstance(value, functools.partial):
        yield from _captured(value.func, depth)
    if (
        not inspect.isfunction(value)
        or depth == 0
        or str(value.__module__).startswith(("survjax", "jax"))
    ):
        return
    found = inspect.getclosurevars(value)
    assigned = {
        i.argval for i in dis.get_instructions(value) if i.opname in ("STORE_DEREF", "STORE_GLOBAL")
    }
    for name, item in (dict(found.globals) | dict(found.nonlocals)).items():
        if name in assigned:
            continue
        if isinstance(item, np.ndarray) and item.dtype != object:
            yield item.shape, zlib.crc32(item.tobytes())
        else:
            yield item if isinstance(item, str | int | float) else _Same(item)
        yield from _captured(item, depth - 1)


_programs: collections.OrderedDict[Any, Program] = collections.OrderedDict()


def program_for(task: Task) -> Program:
    """The task's program: traced now, or kept from a task with other values in its arrays."""
    leaves, structure = jax.tree.flatten(task)
    parts: list[Any] = [structure, jax.config.jax_enable_x64]  # type: ignore[attr-defined]
    for leaf in leaves:
        if eqx.is_array(leaf):
            parts.append((leaf.shape, leaf.dtype))
        else:
            parts += [leaf if isinstance(leaf, Hashable) else _Same(leaf), *_captured(leaf)]
    key = tuple(parts)
    program = _programs.pop(key, None) or Program(task)
    if not any(isinstance(constant, jax.core.Tracer) for constant in program.constants):
        _programs[key] = program
    if len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return program
