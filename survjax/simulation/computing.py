"""How a cell's runs are computed: all compiled, drawn on the host, or one at a time."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..backend.program import Program
from ..base.types import AnyArray
from ..replicate.loop import Loop, first_layout, traced
from ..replicate.runner import RunOptions, program_for, run
from ..scenarios.grid import Cell
from ..scenarios.own import FromNumpy
from .host_batches import HostBatches
from .runs import Run

_TRIES = 50  # if so many first runs all raise, the study is not begun


class Finished(NamedTuple):
    """One cell's runs.

    Attributes:
        reasons: the exception of each run that raised one.
        types: of the statistic's arrays, which `values` may hold as floats.
        looped: whether the statistic ran one data set at a time.
    """

    values: PyTree[AnyArray]
    reasons: dict[int, str]
    types: list[np.dtype]
    looped: bool


def programs(tasks: Mapping[Cell, Run], options: RunOptions) -> dict[Cell, Program | None]:
    """Each cell's program, if it can be compiled whole. A shape is traced once."""
    known: dict[Hashable, Program | None] = {}
    for task in tasks.values():
        if task.shape() not in known:
            on_host = isinstance(task.draw, FromNumpy)
            known[task.shape()] = None if on_host else traced(task, options, task.batched)
    return {cell: known[task.shape()] for cell, task in tasks.items()}


def computed(task: Run, program: Program | None, count: int, options: RunOptions) -> Finished:
    if program is not None:
        if task.exact:  # the shared program was traced with shortcuts
            program = program_for(task, options)
        without_processes = options | {"processes": None}  # another statistic may be using them
        values = run(task, count, identity=task.identity, program=program, **without_processes)
        return Finished(values, {}, [kind for _, kind in program.shapes], looped=False)
    loop: Loop | None = None
    if isinstance(task.draw, FromNumpy):
        loop = HostBatches.of(task, count, options)
    looped = loop is None
    if loop is None:
        loop = Loop(task, first_layout(task, _TRIES), options)
    return Finished(loop.run(count, task.identity), loop.reasons, loop.layout.types, looped)
