"""Check JAX's default device against a CPU process, and time both: `python3 -m bench.device`.

It runs from a bare checkout. Each row is printed and saved as soon as it is known, and a job that
fails does not stop the others, since time on a card is often short.
"""

import argparse
import functools
import multiprocessing
import multiprocessing.pool
import os
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from survjax.backend.platforms import default_device, path_of
from survjax.base.precision import float_type
from survjax.base.types import Host

from .common import once, warm
from .device_jobs import Call, Job, jobs

PARTS = "values", "bootstrap", "simulation", "selection", "fit", "linear"
_COLUMNS = "Job", "Difference", "First call, s", "Warm, s", "CPU, s", "CPU over warm", "Floor, s"
_SHARE_FOR_VALUES = 0.5  # of the time, if anything is to be timed after them
_PASSES = 20  # over an array, to measure the bandwidth
_COMPILERS = 4  # threads that check values, most of whose time is spent compiling


@functools.cache
def _prepared(name: str, quick: bool) -> Call:
    """Jobs go by name, which is all that the CPU's process is sent."""
    return next(job for job in jobs(quick) if job.name == name).prepare()


def _flat(values: PyTree) -> Host:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(values)]).astype(float)


def first_call(name: str, quick: bool) -> tuple[float, Host]:
    seconds, values = once(_prepared(name, quick))
    return seconds, _flat(values)


def warm_seconds(name: str, quick: bool) -> float:
    """The median of five calls, unless one takes long."""
    call = _prepared(name, quick)
    seconds = once(call)[0]
    return seconds if seconds > 1 else warm(call, 5)[1]


def difference(got: Host, want: Host) -> float:
    """The largest, relative to numbers above 1. A NaN on one side alone is an infinite one."""
    missing = np.isnan(want)
    if missing.all() or not np.array_equal(np.isnan(got), missing):
        return np.inf
    return float(np.max(np.abs(got - want)[~missing] / np.maximum(np.abs(want[~missing]), 1)))


def bandwidth() -> float:
    """The bytes a second that the device reads and writes, on an array far larger than a cache."""
    count = 2**25 if default_device().platform == "cpu" else 2**28
    values = jnp.arange(count, dtype=np.float32)
    add = jax.jit(lambda values: values + 1, donate_argnums=0)

    def passes(values: jax.Array) -> jax.Array:
        """Several, since a card takes little longer over one than the host takes to start it."""
        for _ in range(_PASSES):
            values = add(values)
        return values

    times = []
    for _ in range(4):
        seconds, values = once(functools.partial(passes, values))
        times.append(seconds)
    return 2 * _PASSES * values.nbytes / float(np.median(times[1:]))


def cpu_process() -> multiprocessing.pool.Pool:
    """It shares neither the card nor the GPU's path, and so none of their faults."""
    with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu", SURVJAX_GPU_PATH="0"):
        return multiprocessing.get_context("spawn").Pool(1)


class Trial:
    """One use of a device, until a deadline."""

    def __init__(self, cpu: multiprocessing.pool.Pool, out: Path, quick: bool) -> None:
        self.cpu = cpu
        self.out = out
        self.quick = quick
        self.faults: list[str] = []
        # A replicate's fit may stop anywhere within 1e-5 standard errors.
        self.tolerance = 1e-6 if float_type() == np.float64 else 1e-3

    def say(self, line: str) -> None:
        print(line, flush=True)
        with self.out.open("a", encoding="utf-8") as file:
            print(line, file=file)

    def row(self, *cells: str) -> None:
        self.say(f"| {' | '.join(cells + ('',) * (len(_COLUMNS) - len(cells)))} |")

    def checked(self, job: Job) -> list[str]:
        """Its difference and first call. The two processes compile at the same time."""
        expected = self.cpu.apply_async(first_call, (job.name, self.quick))
        seconds, got = first_call(job.name, self.quick)
        gap = difference(got, expected.get()[1])
        if gap > self.tolerance:
            self.faults.append(job.name)
        return [f"{gap:.0e}" + " DIFFERS" * (gap > self.tolerance), f"{seconds:.3g}"]

    def timed(self, job: Job, bytes_a_second: float) -> list[str]:
        cells = self.checked(job)
        seconds = warm_seconds(job.name, self.quick)
        on_cpu = self.cpu.apply(warm_seconds, (job.name, self.quick))
        figures = seconds, on_cpu, on_cpu / seconds, job.traffic / bytes_a_second
        return cells + [f"{figure:.3g}" for figure in figures]

    def attempt(self, measure: Callable[[Job], list[str]], job: Job, deadline: float) -> list[str]:
        if time.monotonic() > deadline:
            return [job.name, "no time left"]
        try:
            return [job.name, *measure(job)]
        except Exception as error:  # whatever breaks on a new card, the other rows are wanted
            traceback.print_exc()
            self.faults.append(job.name)
            return [job.name, f"FAILED: {type(error).__name__}"]

    def run(self, parts: list[str], seconds: float) -> None:
        start = time.monotonic()
        device = default_device()
        speed = bandwidth()
        self.say(
            f"\n{device.device_kind} on the {path_of(device).upper()}'s path, {float_type()}, "
            f"JAX {jax.__version__}, {speed / 1e9:,.0f} GB/s; {os.cpu_count()} CPU cores\n"
        )
        self.row(*_COLUMNS)
        self.row(*["---"] * len(_COLUMNS))
        chosen = [job for job in jobs(self.quick) if job.part in parts]
        to_check = [job for job in chosen if job.part == "values"]
        to_time = [job for job in chosen if job.part != "values"]

        deadline = start + seconds * (_SHARE_FOR_VALUES if to_time else 1)
        with ThreadPoolExecutor(_COMPILERS) as pool:
            rows = [pool.submit(self.attempt, self.checked, job, deadline) for job in to_check]
            for row in as_completed(rows):
                self.row(*row.result())
        timed = functools.partial(self.timed, bytes_a_second=speed)
        for job in to_time:
            self.row(*self.attempt(timed, job, start + seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--minutes", type=float, default=8, help="start no job after so long")
    parser.add_argument("--out", type=Path, default="device.md", help="the rows are added to it")
    parser.add_argument("--quick", action="store_true", help="small jobs, to try the command")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    with cpu_process() as cpu:
        trial = Trial(cpu, args.out, args.quick)
        trial.run(args.parts or list(PARTS), 60 * args.minutes)
    if trial.faults:
        raise SystemExit(f"These failed, or differ from the CPU's: {'; '.join(trial.faults)}.")
    print(f"\nAll that ran agrees with the CPU. Please send {args.out} in with an issue.")


if __name__ == "__main__":
    main()
