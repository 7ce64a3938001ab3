"""Monte Carlo studies: a statistic on many drawn data sets, for one scenario or a grid."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Unpack

import numpy as np
from jaxtyping import PyTree

from ..backend.hosts import is_first_host
from ..backend.program import Program
from ..backend.threads import side_by_side
from ..backend.tracing import as_key, is_staging, is_traced
from ..base.errors import InputError, check_count, check_options, keywords, warn
from ..base.types import AnyArray, Key, Seed
from ..replicate.checkpoint import resumed
from ..replicate.runner import RunOptions, compiler, count_failed, progress_bar, run
from ..scenarios.grid import Cell, CellKey, Factors, Grid, levels_of, taken_by, unnamed
from ..scenarios.population import Population
from .folders import Folders
from .generators import repetition
from .result import Replay, Simulation
from .runs import Draw, Run, programs
from .summary import COLUMNS


def simulate(
    statistic: Callable[..., object],
    draw: Draw | Mapping[CellKey, Draw],
    *,
    runs: int,
    key: Seed = 0,
    keyed: bool = False,
    **options: Unpack[RunOptions],
) -> Simulation:
    """Compute a pure statistic on `runs` data sets; run i draws from `fold_in(key, i)`.

    Args:
        statistic: a function of the data. In a `scenarios.grid`, it is also given the level of
            each factor that it names as an argument.
        draw: a function from a key to data, such as a scenario; or a grid or dict of them.
            The cells share their random numbers, and those of one shape compile once.
        keyed: call `statistic(data, key)`, with a key of its own for a bootstrap inside the run.
        options: `chunk_size`, `threads`, `devices`, `progress` and `checkpoint`.

    Examples:
        >>> cohort = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.5]))
        >>> slopes = sj.simulate(lambda d: sj.cox(d).coef, cohort, runs=100)
    """
    check_options(options, (*keywords(simulate), *RunOptions.__annotations__))
    check_count("runs", runs)
    cells: dict[Cell, Draw] = dict(draw.items()) if isinstance(draw, Mapping) else {None: draw}
    if not (cells and callable(statistic) and all(map(callable, cells.values()))):
        raise InputError(
            "`simulate` needs a function of the data, then a function from a key to data."
        )
    factors = draw.factors if isinstance(draw, Grid) else {}
    key = as_key(key)
    for name in factors:
        if name in COLUMNS:
            raise InputError(f"The study's tables have a column `{name}`; rename that factor.")
    tasks = _tasks(statistic, cells, factors, key, keyed)
    _warn_of_repetition(cells.values(), key)
    replay = Replay({} if is_traced(list(tasks.values())) else tasks, factors)
    if isinstance(draw, Mapping):
        values = _every_cell(tasks, tuple(factors), runs, options)
        counts = {cell: count_failed(cell_values) for cell, cell_values in values.items()}
        result = Simulation(values, counts, tuple(values), tuple(factors), replay)
        failed = list(counts.values())
    else:
        only = resumed(lambda task: run(task, runs, identity=task.identity, **options), tasks[None])
        failed = [count_failed(only)]
        result = Simulation(only, failed[0], cells=None, replay=replay)
    if not is_traced(failed) and np.max(np.asarray(failed)) == runs:
        warn(
            "Every run has a value that is not finite. Call the statistic on one drawn data set, "
            "outside `simulate`, to see why."
        )
    return result


def _tasks(
    statistic: Callable[..., object],
    cells: Mapping[Cell, Draw],
    factors: Factors,
    key: Key,
    keyed: bool,
) -> dict[Cell, Run]:
    """Cells share a program only if they hold the very same statistic.

    So it is bound once to each combination of the levels that it asks for.
    """
    bound: dict[tuple[Hashable, ...], Callable[..., object]] = {(): statistic}
    tasks = {}
    for cell, draw in cells.items():
        asked: dict[str, Hashable] = {}
        if factors:
            asked = taken_by(statistic, levels_of(tuple(factors), cell), skip=2 if keyed else 1)
        labels = tuple(asked.values())
        if labels not in bound:
            bound[labels] = functools.partial(statistic, **unnamed(factors, asked))
        tasks[cell] = Run(bound[labels], draw, key, keyed)
    return tasks


def _warn_of_repetition(draws: Iterable[Draw], key: Key) -> None:
    for draw in draws:
        sentence = None if isinstance(draw, Population) else repetition(draw, key)
        if sentence:
            warn(sentence)
            return


def _every_cell(
    tasks: dict[Cell, Run], factors: tuple[str, ...], runs: int, options: RunOptions
) -> dict[Cell, PyTree[AnyArray]]:
    shared = programs(tasks, options)
    values = {}
    cell_options = options.copy()
    folders = None
    bar = None
    arguments = [shared[cell].arguments(task) for cell, task in tasks.items()]
    if not (is_traced(arguments) or is_staging()):
        root = options.get("checkpoint")
        if root:
            folders = Folders(Path(root), factors, tasks)
        # The distinct programs compile at once, before any cell runs.
        distinct = {program: tasks[cell] for cell, program in shared.items()}
        side_by_side(lambda each: compiler(each, distinct[each], runs, options)(), list(distinct))
        if len(tasks) > 1:  # one bar for the whole study
            bar = progress_bar(len(tasks) * runs, options.get("progress"))
            cell_options["progress"] = False

    def attempt(program: Program, task: Run) -> PyTree[AnyArray]:
        # The shared program was traced with shortcuts, so an exact task needs one of its own.
        usable = None if task.exact else program
        return run(task, runs, identity=task.identity, program=usable, **cell_options)

    try:
        for cell, task in tasks.items():
            if folders:
                cell_options["checkpoint"] = folders.paths[cell]
            values[cell] = resumed(functools.partial(attempt, shared[cell]), task)
            if folders and is_first_host():
                folders.claim(cell)
            if bar is not None:
                bar.update(runs)
    finally:
        if bar is not None:
            bar.close()
    return values
