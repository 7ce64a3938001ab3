"""How many runs go side by side in a batch, and how many make a chunk."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .options import Workload

_CPU_BATCH_BYTES = 2**20  # of the largest array in a batch, so that a step stays in cache
_CPU_BATCH = 8  # with more, a running sum's step is too wide to become one native loop
_LONG_PROGRAM = 1500  # operations
_FEW_RUNS = 10_000
_CPU_CHUNK_WORK = 2**34  # about a second, which is Ctrl-C's delay
_CPU_CHUNK_BYTES = 2**24  # of results

_GPU_BATCH = 2**16
_LIVE_ARRAYS = 4  # how many of a run's largest array a GPU usually holds at once
_MOST_LIVE_ARRAYS = 32
_CHUNKS_UNDER_WAY = 2
_UNKNOWN_MEMORY = 2**31  # bytes: half of a small card. A chunk that does not fit is halved.


class Summary(NamedTuple):
    """What a task's trace says of one run."""

    shapes: list[tuple[tuple[int, ...], np.dtype]]
    largest: int  # the bytes of its largest array
    lapack_axes: int
    operations: int  # in the whole trace
    run_operations: int  # in one run, which a batch makes slower to compile
    work: int
    wide: bool  # whether a run multiplies matrices of many columns
    sorts: bool

    def workload(self) -> Workload:
        if self.largest <= _CPU_BATCH_BYTES // 2:
            return "medium"
        return "large" if self.run_operations > _LONG_PROGRAM else "short and large"


def _power_of_two(limit: float, lowest: int, highest: int) -> int:
    return int(min(highest, max(lowest, 2 ** np.floor(np.log2(max(limit, 1))))))


def cpu_sizes(run: Summary, runs: int) -> tuple[int, int]:
    """A CPU's batch and chunk.

    One run at a time beats batches, unless it calls a library. Batches nearly double the wait,
    which takes many runs to win back, or a short program of matrix products.
    """
    soon = run.wide and run.run_operations <= _LONG_PROGRAM
    in_the_end = (run.wide or run.sorts) and runs > _FEW_RUNS
    batched = (soon or in_the_end) and not run.lapack_axes
    batch = _power_of_two(_CPU_BATCH_BYTES / run.largest, 1, _CPU_BATCH if batched else 1)
    results = sum(math.prod(shape) * dtype.itemsize for shape, dtype in run.shapes)
    limit = min(_CPU_CHUNK_BYTES / max(results, 1), _CPU_CHUNK_WORK / max(run.work, 1))
    return batch, _power_of_two(limit, batch, 128 if batch == 1 else 256)


def memory_limit(device: jax.Device) -> int:
    """The bytes that JAX may take. Some allocators report no limit."""
    return (device.memory_stats() or {}).get("bytes_limit") or _UNKNOWN_MEMORY


def _even_batch(runs: int, most: int) -> int:
    """The batch for the fewest equal chunks of at most `most` runs, a power of two.

    It is rounded up to one of four sizes in each doubling. Similar counts then share a program,
    and the padding is under a quarter of the runs.
    """
    chunks = math.ceil(runs / most)
    needed = math.ceil(runs / chunks)
    step = max(1, 2 ** (needed.bit_length() - 1) // 4)
    return step * math.ceil(needed / step)


def gpu_batch(
    run: Summary, runs: int, memory: int, measured: Callable[[int], int | None] | None = None
) -> int:
    """A GPU's batch, which is its chunk too.

    `measured` gives the bytes that the compiled program needs for a batch, in place of a guess.
    """

    def fitting(bytes_each: float) -> int:
        return _even_batch(runs, _power_of_two(memory / bytes_each, 1, _GPU_BATCH))

    if measured is not None:
        trial = fitting(_CHUNKS_UNDER_WAY * _LIVE_ARRAYS * run.largest)
        used = measured(trial)
        if used:
            return fitting(_CHUNKS_UNDER_WAY * used / trial)
    return fitting(_MOST_LIVE_ARRAYS * run.largest)
