"""Computing the runs of a task in chunks, on threads and devices."""

import collections
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypedDict

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base.errors import note_unused
from ..base.types import Host
from .executables import Executable
from .platforms import default_device, path_of
from .program import Program, Task
from .sizes import cpu_sizes, gpu_batch, memory_limit
from .tracing import own_arithmetic


class EngineOptions(TypedDict, total=False):
    """Where to run, and in what chunks; none of it changes the values."""

    chunk_size: int | None  # runs in one compiled call; by default it follows the memory
    threads: int | None  # by default, all the cores that the process may use
    # By default, JAX's default device if one is set, or else all the local ones.
    devices: Sequence[jax.Device] | None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _largest_divisor(number: int, most: int) -> int:
    return max(divisor for divisor in range(1, most + 1) if number % divisor == 0)


def devices_for(options: EngineOptions) -> tuple[jax.Device, ...]:
    """The devices that share the runs."""
    asked = options.get("devices")
    if asked:
        return tuple(asked)
    if jax.config.values["jax_default_device"] is not None:
        return (default_device(),)
    return tuple(jax.local_devices())


def batch_in_line(program: Program, count: int) -> int:
    """The user's program has no device yet, so the default one stands in."""
    device = default_device()
    if path_of(device) == "gpu":
        return min(count, gpu_batch(program.summary, count, memory_limit(device)))
    # Runs that were left over would be a second program to compile.
    return _largest_divisor(count, cpu_sizes(program.summary, count)[0])


class Engine:
    """Computes chunks, and halves them if a device runs out of memory."""

    def __init__(self, program: Program, task: Task, runs: int, options: EngineOptions) -> None:
        self.program = program
        self.devices = devices_for(options)
        target = self.devices[0]
        if program.mesh is not None:  # each of its devices then does every run
            note_unused("on a mesh of your own", devices=options.get("devices"))
            self.devices = (program.mesh.local_devices[0],)
            target = NamedSharding(program.mesh, PartitionSpec())
        elif len(self.devices) > 1:
            target = NamedSharding(Mesh(np.array(self.devices), ("runs",)), PartitionSpec())
        self.arguments = jax.device_put(program.arguments(task), target)
        self.asked = options.get("chunk_size")
        self.batch, self.share = self._sizes(runs)
        # Batches for LAPACK could deadlock a CPU if they ran side by side.
        alone = self.devices[0].platform == "cpu" and program.summary.lapack_axes > 2
        self.threads = 1 if alone else options.get("threads") or self._usual_threads()

    def _sizes(self, runs: int) -> tuple[int, int]:
        """The runs in a batch, and each device's share of a chunk."""
        device = self.devices[0]
        count = len(self.devices)
        each = math.ceil(min(runs, self.asked or runs) / count)

        def measured(batch: int) -> int | None:
            return self.program.memory(self.arguments, batch, batch * count, self.devices)

        if path_of(device) == "gpu":
            batch = gpu_batch(self.program.summary, each, memory_limit(device), measured)
            batches = 1 if self.asked is None else math.ceil(each / batch)
            return batch, batch * batches
        batch, share = cpu_sizes(self.program.summary, each)
        if self.asked is None:
            return batch, share
        share = math.ceil(self.asked / count)
        return _largest_divisor(share, batch), share

    def _usual_threads(self) -> int:
        if path_of(self.devices[0]) == "gpu":
            return 2  # one chunk computes while the last one's results come back
        # XLA hardly spreads small operations over cores, so several chunks run at once. The
        # smallest wait so often on its thread pool that each core has room for a few.
        per_core = 4 if self.batch > 1 else 1
        return max(1, per_core * _cores() // len(self.devices))

    @property
    def size(self) -> int:
        return self.share * len(self.devices)

    def chunks(self, todo: Host) -> Iterator[tuple[Host, list[Host]]]:
        """Each chunk's run numbers and results, in order."""
        while len(todo):
            try:
                for indices, leaves in self._attempt(todo):
                    todo = todo[len(indices) :]
                    yield indices, leaves
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or self.batch == 1:
                    raise
                self.batch //= 2
                self.share = self.batch

    def executable(self) -> Executable:
        return self.program.compile(self.arguments, self.batch, self.size, self.devices)

    def _attempt(self, todo: Host) -> Iterator[tuple[Host, list[Host]]]:
        size = self.size
        executable = self.executable()

        @own_arithmetic()  # JAX's settings hold for one thread, so each worker makes them anew
        def compute(indices: Host) -> tuple[Host, list[Host]]:
            padded = np.pad(indices.astype(np.int32), (0, size - len(indices)), constant_values=-1)
            leaves = executable(self.arguments, padded)
            return indices, [np.asarray(leaf)[: len(indices)] for leaf in leaves]

        step = min(size, self.asked or size)
        if len(self.devices) == 1 and not self.asked:  # equal shares for the threads, in batches
            calls = self.threads * -(-len(todo) // (size * self.threads))
            step = self.batch * -(-len(todo) // (self.batch * calls))
        pool = ThreadPoolExecutor(self.threads)
        waiting = collections.deque[Future]()
        try:
            for start in range(0, len(todo), step):
                waiting.append(pool.submit(compute, todo[start : start + step]))
                # Only a few chunks are submitted ahead, which bounds the results held in memory.
                if len(waiting) > 2 * self.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
