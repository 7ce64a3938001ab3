"""The one batch runner, under the bootstrap, simulation and validation.

A run's result depends on its number alone, so chunk sizes, threads, devices and hosts change
nothing but rounding.
"""

import collections
import math
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..backend.executables import memory_of
from ..backend.platforms import default_device, path_of
from ..backend.program import Program, Task
from ..backend.sizes import cpu_sizes, gpu_batch, memory_limit
from ..backend.tracing import is_staging, is_traced, own_arithmetic
from ..base.errors import InputError, check_count, check_options, note_unused
from ..base.types import Host
from .checkpoint import Checkpoint


class RunOptions(TypedDict, total=False):
    """How to run; none of it changes the values."""

    chunk_size: int | None  # runs in one compiled call; by default it follows the memory
    threads: int | None  # by default, all the cores that the process may use
    devices: Any  # by default, JAX's default device if one is set, or else all the local ones
    progress: bool | None  # by default, a bar on a terminal once a second has passed
    checkpoint: str | os.PathLike[str] | None  # a folder for finished chunks


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _largest_divisor(number: int, most: int) -> int:
    return max(divisor for divisor in range(1, most + 1) if number % divisor == 0)


def _devices(options: RunOptions) -> tuple[jax.Device, ...]:
    if asked := options.get("devices"):
        return tuple(asked)
    if jax.config.values["jax_default_device"] is not None:
        return (default_device(),)
    return tuple(jax.local_devices())


def program_for(task: Task, options: RunOptions) -> Program:
    """The task, traced for the devices that these options choose."""
    return Program(task, _devices(options)[0])


class _Engine:
    """Computes chunks, and halves them if a device runs out of memory."""

    def __init__(self, program: Program, task: Task, runs: int, options: RunOptions) -> None:
        self.program = program
        self.devices = _devices(options)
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
            size = batch * count
            return memory_of(self.program.compile(self.arguments, batch, size, self.devices))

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
                self.batch = self.share = self.batch // 2

    def executable(self) -> Callable[[Any, Host], Any]:
        return self.program.compile(self.arguments, self.batch, self.size, self.devices)

    def _attempt(self, todo: Host) -> Iterator[tuple[Host, list[Host]]]:
        size = self.size
        executable = self.executable()

        @own_arithmetic()
        def compute(indices: Host) -> tuple[Host, list[Host]]:
            padded = np.pad(indices.astype(np.int32), (0, size - len(indices)), constant_values=-1)
            return indices, [
                np.asarray(leaf)[: len(indices)] for leaf in executable(self.arguments, padded)
            ]

        step = min(size, self.asked or size)
        if len(self.devices) == 1 and not self.asked:  # equal shares for the threads, in batches
            calls = self.threads * -(-len(todo) // (size * self.threads))
            step = self.batch * -(-len(todo) // (self.batch * calls))
        pool = ThreadPoolExecutor(self.threads)
        waiting = collections.deque[Future]()
        try:
            for start in range(0, len(todo), step):
                waiting.append(pool.submit(compute, todo[start : start + step]))
                if len(waiting) > 2 * self.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def progress_bar(total: int, wanted: bool | None) -> Any:
    if not (sys.stderr.isatty() if wanted is None else wanted):
        return None
    from tqdm import tqdm

    return tqdm(total=total, delay=0 if wanted else 1, leave=False, unit=" runs")


def _meet_other_hosts(count: int) -> None:
    """Meet before the work: a first meeting after it would time out if hosts finished apart."""
    from jax.experimental.multihost_utils import process_allgather

    devices = collections.Counter(device.process_index for device in jax.devices())
    if len(set(devices.values())) > 1:
        raise InputError(
            f"All hosts need equally many devices; they have {list(devices.values())}."
        )
    if len(set(counts := process_allgather(np.int32(count)).tolist())) > 1:
        raise InputError(f"All hosts must make the same call, but they ask for {counts} runs.")


def _from_all_hosts(results: list[Host], edges: Host) -> list[Host]:
    from jax.experimental.multihost_utils import process_allgather

    me = jax.process_index()
    longest = int(np.diff(edges).max())
    mine = np.minimum(edges[me] + np.arange(longest), edges[-1] - 1)
    gathered = process_allgather([leaf[mine] for leaf in results])
    return [
        np.concatenate([part[:n] for part, n in zip(leaf, np.diff(edges), strict=True)])
        for leaf in gathered
    ]


def _check(options: RunOptions) -> None:
    check_options(options, RunOptions.__annotations__)
    for name, value in options.items():
        if name in ("chunk_size", "threads") and value is not None:
            check_count(name, value)


def compiler(program: Program, task: Task, count: int, options: RunOptions) -> Callable[[], Any]:
    """What compiles all that `run` will need. It leaves Python free for other work meanwhile."""
    _check(options)
    engine = _Engine(program, task, count, options)
    return program.compiler(engine.arguments, engine.batch, engine.size, engine.devices, early=True)


def _batch_in_line(program: Program, count: int) -> int:
    """The user's program has no device yet, so the default one stands in."""
    device = default_device()
    if path_of(device) == "gpu":
        return min(count, gpu_batch(program.summary, count, memory_limit(device)))
    # Runs that were left over would be a second program to compile.
    return _largest_divisor(count, cpu_sizes(program.summary, count)[0])


def run(
    task: Task,
    count: int,
    *,
    identity: Callable[[], Any],
    program: Program | None = None,
    **options: Unpack[RunOptions],
) -> Any:
    """`task(i)` for each i below `count`, stacked along a leading axis.

    `identity` is called for what tells this study from others, if there is a checkpoint. Inside a
    JAX transformation the runs are traced in line, and the options do not apply.
    """
    _check(options)
    program = program or program_for(task, options)
    if is_traced(program.arguments(task)) or is_staging():
        note_unused("inside a JAX transformation", **options)
        batch = _batch_in_line(program, count)
        leaves = program.in_line(program.arguments(task), batch, jnp.arange(count, dtype=jnp.int32))
        return jax.tree.unflatten(program.structure, leaves)

    engine = _Engine(program, task, count, options)
    results = [np.empty((count, *shape), dtype) for shape, dtype in program.shapes]
    if jax.process_count() > 1:
        _meet_other_hosts(count)
    edges = np.linspace(0, count, jax.process_count() + 1).astype(np.int32)
    needed = np.zeros(count, bool)
    needed[edges[jax.process_index()] : edges[jax.process_index() + 1]] = True
    store = None
    if folder := options.get("checkpoint"):
        store = Checkpoint(
            folder, identity(), lambda runs: [leaves for _, leaves in engine.chunks(runs)]
        )
        stored, sound = store.load(results)
        needed &= ~sound
    bar = progress_bar(int(needed.sum()), options.get("progress"))
    try:
        for indices, leaves in engine.chunks(np.arange(count, dtype=np.int32)[needed]):
            for result, leaf in zip(results, leaves, strict=True):
                result[indices] = leaf
            if store and (new := ~stored[indices]).any():
                store.save(indices[new], [leaf[new] for leaf in leaves])
            if bar is not None:
                bar.update(len(indices))
    finally:
        if bar is not None:
            bar.close()
    if jax.process_count() > 1:
        results = _from_all_hosts(results, edges)
    return jax.tree.unflatten(program.structure, results)


def count_failed(values: Any, expected: Any = None) -> Any:
    """How many runs hold a value that is not finite, apart from where `expected` has none."""
    xp = jnp if is_traced(values) else np
    leaves = jax.tree.leaves(values)
    references = [None] * len(leaves) if expected is None else jax.tree.leaves(expected)
    failed = False
    anything = False
    for leaf, reference in zip(leaves, references, strict=True):
        finite = xp.isfinite(leaf).reshape(len(leaf), -1)
        wanted = (
            xp.ones(finite.shape[1], bool)
            if reference is None
            else xp.isfinite(reference).reshape(-1)
        )
        failed = failed | (wanted[None] & ~finite).any(1)
        anything = anything | wanted.any()
    total = xp.where(anything, xp.sum(failed), len(leaves[0]))
    return total if xp is jnp else int(total)
