"""Monte Carlo studies: a statistic on many drawn data sets, for one scenario or a grid."""

import functools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ..backend.hosts import is_first_host
from ..backend.threads import side_by_side
from ..backend.tracing import as_key, is_staging, is_traced
from ..base.errors import InputError, check_count, check_options, keywords, warn
from ..base.types import Key, Seed
from ..replicate.checkpoint import resumed
from ..replicate.runner import RunOptions, compiler, count_failed, progress_bar, run
from ..scenarios.grid import levels_of, taken_by, unnamed
from ..scenarios.population import Population
from .folders import Folders
from .generators import repetition
from .result import Replay, Simulation
from .runs import Draw, Run, programs
from .summary import COLUMNS


def simulate(
    statistic: Callable[..., Any],
    draw: Draw | Mapping[Any, Draw],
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
        >>> law = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.5]))
        >>> slopes = sj.simulate(lambda d: sj.cox(d).coef, law, runs=100)
    """
    check_options(options, (*keywords(simulate), *RunOptions.__annotations__))
    check_count("runs", runs)
    cells = draw if isinstance(draw, Mapping) else {None: draw}
    if not (cells and callable(statistic) and all(map(callable, cells.values()))):
        raise InputError(
            "`simulate` needs a function of the data, then a function from a key to data."
        )
    factors = tuple(named := getattr(draw, "factors", {}))
    key = as_key(key)
    if taken := [name for name in factors if name in COLUMNS]:
        raise InputError(f"The study's tables have a column `{taken[0]}`; rename that factor.")
    # by the levels that it asks for
    tasks = {}
    bound = {(): statistic}
    for cell, one in cells.items():
        levels = taken_by(statistic, levels_of(factors, cell), 1 + keyed) if factors else {}
        own: Any = tuple(levels.values())
        bound.setdefault(own, functools.partial(statistic, **unnamed(named, levels)))
        tasks[cell] = Run(bound[own], one, key, keyed)
    _warn_of_repetition(cells.values(), key)
    replay = Replay({} if is_traced(list(tasks.values())) else tasks, named)
    if isinstance(draw, Mapping):
        values = _every_cell(tasks, factors, runs, options)
        counts = {cell: count_failed(found) for cell, found in values.items()}
        result = Simulation(values, counts, tuple(values), factors, replay)
        failed = [*counts.values()]
    else:
        found = resumed(
            lambda task: run(task, runs, identity=task.identity, **options), tasks[None]
        )
        result = Simulation(found, count := count_failed(found), None, (), replay)
        failed = [count]
    if not is_traced(failed) and np.max(failed) == runs:
        warn(
            "Every run has a value that is not finite. Call the statistic on one drawn data set, "
            "outside `simulate`, to see why."
        )
    return result


def _warn_of_repetition(draws: Iterable[Draw], key: Key) -> None:
    found = (repetition(draw, key) for draw in draws if not isinstance(draw, Population))
    if line := next(filter(None, found), None):
        warn(line)


def _every_cell(
    tasks: dict[Any, Run], factors: tuple[str, ...], runs: int, options: RunOptions
) -> dict[Any, Any]:
    shared = programs(tasks, options)
    values = {}
    settings = options.copy()
    folders = None
    bar = None
    if not (is_traced([shared[cell].arguments(t) for cell, t in tasks.items()]) or is_staging()):
        if root := options.get("checkpoint"):
            folders = Folders(Path(root), factors, tasks)
        distinct = {program: tasks[cell] for cell, program in shared.items()}
        side_by_side(lambda one: compiler(one, distinct[one], runs, options)(), list(distinct))
        if len(tasks) > 1:
            bar = progress_bar(len(tasks) * runs, options.get("progress"))
            settings["progress"] = False
    try:
        for cell, first in tasks.items():
            if folders:
                settings["checkpoint"] = folders.paths[cell]

            def attempt(task: Run, program: Any = shared[cell]) -> Any:
                own = None if task.exact else program
                return run(task, runs, identity=task.identity, program=own, **settings)

            values[cell] = resumed(attempt, first)
            if folders and is_first_host():
                folders.claim(cell)
            if bar is not None:
                bar.update(runs)
    finally:
        if bar is not None:
            bar.close()
    return values
