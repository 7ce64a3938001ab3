"""A study's generators and statistics in words, for its page."""

import contextlib
import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Collection, Mapping

import equinox as eqx
import jax
import numpy as np

from ..base.text import rounded
from ..report.study_design import Design
from ..scenarios.grid import Cell
from ..scenarios.like import Resembling
from ..scenarios.own import FromNumpy
from .runs import Run

_MOST_NUMBERS = 30  # a longer array is likely to be a table of real subjects


class _Describer:
    """Spells objects as the calls that would build them, and gathers the user's code."""

    def __init__(self) -> None:
        self.sources: dict[str, None] = {}

    def __call__(self, thing: object) -> str:
        if isinstance(thing, Resembling):
            return f"like(a fitted study, n={thing.n})"
        if isinstance(thing, FromNumpy):
            size = f", n={thing.n}" if thing.n else ""
            return f"from_numpy({self(thing.draw)}{size})"
        if isinstance(thing, functools.partial):
            return self._call(self(thing.func), thing.keywords)
        if isinstance(thing, eqx.Module) and type(thing).__module__.startswith("survjax.scenarios"):
            fields = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
            return self._call(type(thing).__name__, fields)
        if isinstance(thing, tuple | list):
            return f"[{', '.join(map(self, thing))}]"
        if eqx.is_array(thing):
            return self._array(np.asarray(thing))
        if isinstance(thing, float):
            return rounded(thing)
        if isinstance(thing, str | int | None):
            return repr(thing)
        if inspect.isfunction(thing):
            with contextlib.suppress(OSError):  # typed at a prompt, it has no source
                self.sources[textwrap.dedent(inspect.getsource(thing)).strip()] = None
        return str(getattr(thing, "__name__", type(thing).__name__))

    def _call(self, name: str, arguments: Mapping[str, object]) -> str:
        given = [f"{key}={self(value)}" for key, value in arguments.items() if value is not None]
        return f"{name}({', '.join(given)})"

    def _array(self, array: np.ndarray) -> str:
        if array.size > _MOST_NUMBERS:
            return f"an array of {' x '.join(map(str, array.shape))}"
        return self(array.tolist())


def _seed(task: Run) -> str:
    high, low = np.asarray(jax.random.key_data(task.key)).tolist()[-2:]
    return str(high << 32 | low)


def design_of(
    tasks: Mapping[str | None, Mapping[Cell, Run]], looped: Collection[str | None]
) -> Design:
    cells = next(iter(tasks.values()))
    of_data = _Describer()
    generators = [of_data(task.draw) for task in cells.values()]
    of_methods = _Describer()
    methods = []
    for name, its_cells in tasks.items():
        statistic = next(iter(its_cells.values())).statistic
        if len(its_cells) > 1 and isinstance(statistic, functools.partial):
            statistic = statistic.func  # without the first cell's levels
        spelled = of_methods(statistic)
        means = "one data set at a time" if name in looped else "in compiled batches"
        methods.append(f"{name or spelled}, computed {means}")
    return Design(
        seed=_seed(next(iter(cells.values()))),
        generators=generators,
        generator_code=list(of_data.sources),
        methods=methods,
        method_code=list(of_methods.sources),
    )
