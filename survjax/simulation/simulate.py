"""Monte Carlo studies: a statistic on many drawn data sets, for one scenario or a grid."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias, Unpack

import numpy as np

from ..backend.hosts import is_first_host
from ..backend.threads import side_by_side
from ..backend.tracing import as_key, is_staging, is_traced
from ..base.errors import InputError, check_count, check_options, keywords, note_unused, warn
from ..base.types import Key, Seed
from ..replicate.checkpoint import resumed
from ..replicate.runner import RunOptions, compiler, count_failed, progress_bar
from ..scenarios.grid import Cell, CellKey, Factors, Grid, levels_of, taken_by, unnamed
from ..scenarios.own import FromNumpy, Own
from ..scenarios.population import Population
from ..scenarios.repetition import own_randomness, unused_key
from .computing import Finished, computed, programs
from .folders import Folders
from .replay import Method, Replay
from .result import Simulation
from .runs import Draw, Run
from .summary import COLUMNS

Statistic: TypeAlias = Callable[..., object]


def simulate(
    statistic: Statistic | Mapping[str, Statistic],
    draw: Draw | Mapping[CellKey, Draw],
    *,
    runs: int,
    key: Seed = 0,
    keyed: bool = False,
    batched: bool | None = None,
    **options: Unpack[RunOptions],
) -> Simulation:
    """Compute a statistic on `runs` data sets; run i draws from `fold_in(key, i)`.

    Args:
        statistic: a function of the data, or a dict of them by name, which all get the same data
            sets. In a `scenarios.grid`, each is also given the level of each factor that it names
            as an argument.
        draw: a function from a key to data, such as a scenario; or a grid or dict of them.
            The cells share their random numbers, and those of one shape compile once.
        keyed: call `statistic(data, key)`, with a key of its own for a bootstrap inside the run.
        batched: by default a statistic runs in compiled batches if it can be traced, and otherwise
            in a loop, where an exception fails its own run alone. False always loops, and True
            shows why tracing fails.
        options: `chunk_size`, `threads`, `devices`, `progress` and `checkpoint`; and `processes`,
            which share a loop.

    Examples:
        >>> cohort = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.5]))
        >>> slopes = sj.simulate(lambda d: sj.cox(d).coef, cohort, runs=100)
    """
    check_options(options, (*keywords(simulate), *RunOptions.__annotations__))
    check_count("runs", runs)
    is_grid = isinstance(draw, Mapping)
    cells: dict[Cell, Draw] = dict(draw.items()) if isinstance(draw, Mapping) else {None: draw}
    methods: dict[Method, Statistic] = (
        dict(statistic.items()) if isinstance(statistic, Mapping) else {None: statistic}
    )
    if not (cells and methods and all(map(callable, [*methods.values(), *cells.values()]))):
        raise InputError(
            "`simulate` needs a function of the data, then a function from a key to data."
        )
    factors = draw.factors if isinstance(draw, Grid) else {}
    key = as_key(key)
    for name in factors:
        if name in COLUMNS:
            raise InputError(f"The study's tables have a column `{name}`; rename that factor.")
    warn_of_repetition(cells.values(), key)

    tasks = {}
    finished = {}
    for method, function in methods.items():
        tasks[method] = _tasks(function, cells, factors, key, keyed, batched)
        its_options = _in_own_folder(method, options)
        finished[method] = _every_cell(tasks[method], tuple(factors), runs, its_options, is_grid)

    values = {}
    for cell in cells:
        by_method = {method: finished[method][cell].values for method in methods}
        values[cell] = by_method if isinstance(statistic, Mapping) else by_method[None]
    failed = {cell: count_failed(values[cell]) for cell in cells}
    if not is_traced(failed) and np.max(np.asarray(list(failed.values()))) == runs:
        warn(
            "Every run has a value that is not finite. Call the statistic on one drawn data set, "
            "outside `simulate`, to see why."
        )
    replay = Replay.of(tasks, finished, factors)
    if not replay.looped:
        note_unused("for runs that are compiled", processes=options.get("processes"))
    if is_grid:
        return Simulation(values, failed, tuple(values), tuple(factors), replay)
    return Simulation(values[None], failed[None], cells=None, replay=replay)


def _tasks(
    statistic: Statistic,
    cells: Mapping[Cell, Draw],
    factors: Factors,
    key: Key,
    keyed: bool,
    batched: bool | None,
) -> dict[Cell, Run]:
    """Cells share a program only if they hold the very same statistic.

    So it is bound once to each combination of the levels that it asks for.
    """
    bound: dict[tuple[Hashable, ...], Statistic] = {(): statistic}
    tasks = {}
    for cell, draw in cells.items():
        asked: dict[str, Hashable] = {}
        if factors:
            asked = taken_by(statistic, levels_of(tuple(factors), cell), skip=2 if keyed else 1)
        labels = tuple(asked.values())
        if labels not in bound:
            bound[labels] = functools.partial(statistic, **unnamed(factors, asked))
        tasks[cell] = Run(bound[labels], draw, key, keyed, batched)
    return tasks


def _repetition(draw: Draw, key: Key) -> str | None:
    if isinstance(draw, FromNumpy):
        return draw.stray_randomness()
    if isinstance(draw, Population) and not isinstance(draw, Own):
        return None
    return own_randomness(draw, key) or unused_key(draw, key)


def warn_of_repetition(draws: Iterable[Draw], key: Key) -> None:
    for draw in draws:
        sentence = None
        with contextlib.suppress(Exception):  # the runs themselves say what is wrong with it
            sentence = _repetition(draw, key)
        if sentence:
            warn(sentence)
            return


def _in_own_folder(method: Method, options: RunOptions) -> RunOptions:
    """Each of several statistics has a checkpoint of its own, so that a study can gain one."""
    root = options.get("checkpoint")
    if method is None or not root:
        return options
    name = hashlib.sha256(str(method).encode()).hexdigest()[:16]
    return options | {"checkpoint": Path(root) / f"statistic_{name}"}


def _every_cell(
    tasks: dict[Cell, Run], factors: tuple[str, ...], runs: int, options: RunOptions, is_grid: bool
) -> dict[Cell, Finished]:
    shared = programs(tasks, options)
    compiled = {cell: program for cell, program in shared.items() if program is not None}
    cell_options = options.copy()
    folders = None
    bar = None
    arguments = [program.arguments(tasks[cell]) for cell, program in compiled.items()]
    if is_grid and not (is_traced(arguments) or is_staging()):
        root = options.get("checkpoint")
        if root:
            folders = Folders(Path(root), factors, tasks)
        # The distinct programs compile at once, before any cell runs.
        distinct = {program: tasks[cell] for cell, program in compiled.items()}
        side_by_side(lambda each: compiler(each, distinct[each], runs, options)(), list(distinct))
        if len(compiled) == len(tasks) > 1:  # these cells are quick, so one bar serves them all
            bar = progress_bar(len(tasks) * runs, options.get("progress"))
            cell_options["progress"] = False

    finished = {}
    try:
        for cell, task in tasks.items():
            if folders:
                cell_options["checkpoint"] = folders.paths[cell]
            attempt = functools.partial(
                computed, program=shared[cell], count=runs, options=cell_options
            )
            finished[cell] = resumed(attempt, task)
            if folders and is_first_host():
                folders.claim(cell)
            if bar is not None:
                bar.update(runs)
    finally:
        if bar is not None:
            bar.close()
    return finished
