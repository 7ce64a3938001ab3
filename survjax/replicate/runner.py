"""The one batch runner, under the bootstrap, simulation and validation.

A run's result depends on its number alone, so chunk sizes, threads, devices and hosts change
nothing but rounding.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING, TypeAlias, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.engine import Engine, EngineOptions, batch_in_line, devices_for
from ..backend.hosts import claim_runs, from_all_hosts
from ..backend.platforms import path_of
from ..backend.program import Program, Task
from ..backend.tracing import is_staging, is_traced
from ..base.errors import check_count, check_options, note_unused
from ..base.types import AnyArray, Count, Host
from .checkpoint import Checkpoint, Identity

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")
Chunks: TypeAlias = Iterator[tuple[Host, list[Host]]]  # each has some runs' numbers and results


class RunOptions(EngineOptions, total=False):
    """How to run; none of it changes the values."""

    progress: bool | None  # by default, a bar on a terminal once a second has passed
    checkpoint: str | os.PathLike[str] | None  # a folder for finished chunks
    processes: int | None  # how many share the runs of code that cannot be traced


def program_for(task: Task, options: RunOptions) -> Program:
    """The task, traced for the devices that these options choose."""
    return Program(task, devices_for(options)[0])


def progress_bar(total: int, wanted: bool | None) -> "tqdm | None":
    is_shown = sys.stderr.isatty() if wanted is None else wanted
    if not is_shown:
        return None
    from tqdm import tqdm

    return tqdm(total=total, delay=0 if wanted else 1, leave=False, unit=" runs")


def with_progress(items: Collection[T], wanted: bool | None = None) -> Iterator[T]:
    """The items of a slow Python loop, each of which counts as a run on a bar."""
    bar = progress_bar(len(items), wanted)
    with contextlib.nullcontext() if bar is None else bar:
        for item in items:
            yield item
            if bar is not None:
                bar.update()


def check_run_options(options: RunOptions) -> None:
    check_options(options, RunOptions.__annotations__)
    for name, value in options.items():
        if name in ("chunk_size", "threads", "processes") and value is not None:
            check_count(name, value)


def compiler(program: Program, task: Task, count: int, options: RunOptions) -> Callable[[], object]:
    """What compiles all that `run` will need. It leaves Python free for other work meanwhile."""
    check_run_options(options)
    if path_of(devices_for(options)[0]) == "gpu":  # where choosing the batch compiles already
        return lambda: Engine(program, task, count, options).executable()
    engine = Engine(program, task, count, options)
    return program.compiler(engine.arguments, engine.batch, engine.size, engine.devices, early=True)


def run(
    task: Task,
    count: int,
    *,
    identity: Callable[[], Identity],
    program: Program | None = None,
    **options: Unpack[RunOptions],
) -> PyTree[AnyArray]:
    """`task(i)` for each i below `count`, stacked along a leading axis.

    `identity` is called for what tells this study from others, if there is a checkpoint. Inside a
    JAX transformation the runs are traced in line, and the options do not apply.
    """
    check_run_options(options)
    note_unused("for runs that are compiled", processes=options.get("processes"))
    program = program or program_for(task, options)
    if is_traced(program.arguments(task)) or is_staging():
        note_unused("inside a JAX transformation", **options)
        batch = batch_in_line(program, count)
        traced = program.in_line(program.arguments(task), batch, jnp.arange(count, dtype=jnp.int32))
        return jax.tree.unflatten(program.structure, traced)

    engine = Engine(program, task, count, options)
    results = [np.empty((count, *shape), dtype) for shape, dtype in program.shapes]
    return jax.tree.unflatten(
        program.structure, collected(engine.chunks, results, identity, options)
    )


def collected(
    chunks: Callable[[Host], Chunks],
    results: list[Host],
    identity: Callable[[], Identity],
    options: RunOptions,
) -> list[Host]:
    """The `results`, filled in from any checkpoint, from the other hosts and by `chunks`."""
    count = len(results[0])
    needed = claim_runs(count)
    store = None
    folder = options.get("checkpoint")
    if folder:
        store = Checkpoint(folder, identity(), lambda runs: [leaves for _, leaves in chunks(runs)])
        stored, sound = store.load(results)
        needed &= ~sound
    bar = progress_bar(int(needed.sum()), options.get("progress"))
    try:
        for indices, leaves in chunks(np.arange(count, dtype=np.int32)[needed]):
            for result, leaf in zip(results, leaves, strict=True):
                result[indices] = leaf
            if store:
                new = ~stored[indices]  # a stored run that had failed is tried again, but not saved
                if new.any():
                    store.save(indices[new], [leaf[new] for leaf in leaves])
            if bar is not None:
                bar.update(len(indices))
    finally:
        if bar is not None:
            bar.close()
    return from_all_hosts(results, count)


def count_failed(values: PyTree[AnyArray], expected: PyTree[AnyArray] | None = None) -> Count | int:
    """How many runs hold a value that is not finite, apart from where `expected` has none."""
    xp = jnp if is_traced(values) else np
    leaves = jax.tree.leaves(values)
    references = [None] * len(leaves) if expected is None else jax.tree.leaves(expected)
    failed = False
    anything = False
    for leaf, reference in zip(leaves, references, strict=True):
        finite = xp.isfinite(leaf).reshape(len(leaf), -1)
        if reference is None:
            wanted = xp.ones(finite.shape[1], bool)
        else:
            wanted = xp.isfinite(reference).reshape(-1)
        failed = failed | (wanted[None] & ~finite).any(1)
        anything = anything | wanted.any()
    # If not one number is expected, every run has failed.
    total = xp.where(anything, xp.sum(failed), len(leaves[0]))
    return total if xp is jnp else int(total)
