"""The true values of a study's cells."""

import inspect
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..base.errors import InputError, quoted
from ..base.frames import Records, Tabular
from ..base.text import Section, Table, number
from ..base.types import Host
from ..replicate.components import components
from ..scenarios.grid import Cell, Factors, levels_of, taken_by, unnamed


class _TrueNumber(NamedTuple):
    labels: dict[str, Hashable]  # the cell's levels, and the statistic's name
    value: float
    se: float


class PopulationValue(Tabular, eqx.Module):
    """A statistic's true `value`, with its Monte Carlo error `se`; for a grid, dicts by cell."""

    value: PyTree[Host]
    se: PyTree[Host]
    cells: tuple[Cell, ...] | None = eqx.field(static=True)
    factors: tuple[str, ...] = eqx.field(static=True)

    def __float__(self) -> float:
        return float(self.value)

    def _numbers(self) -> Iterator[_TrueNumber]:
        for cell in self.cells or [None]:
            values = self.value if self.cells is None else self.value[cell]
            errors = components(self.se if self.cells is None else self.se[cell])
            levels = levels_of(self.factors, cell) if self.cells else {}
            for name, value in components(values).items():
                yield _TrueNumber({**levels, "statistic": name}, float(value), float(errors[name]))

    def _frame(self) -> Records:
        """A row for each number in the statistic, and each cell."""
        return Records(
            [{**labels, "value": value, "se": se} for labels, value, se in self._numbers()]
        )

    def sections(self) -> list[Section]:
        body = [
            [" ".join(map(str, labels.values())), number(value), number(se)]
            for labels, value, se in self._numbers()
        ]
        return [Table(["", "true value", "MC error"], body)]


def in_cell(
    given: object, factors: Factors, cells: tuple[Cell, ...] | None, cell: Cell, what: str
) -> object:
    """One cell's share of a value for all cells, a dict by cell, or a function of the factors."""
    if callable(given):
        if cells is None:
            return given()
        if not factors:
            return given(cell)
        levels = taken_by(given, unnamed(factors, levels_of(tuple(factors), cell)), skip=0)
        try:
            inspect.signature(given).bind(**levels)
        except TypeError:
            raise InputError(f"`{what}` must name its arguments after {quoted(factors)}.") from None
        return given(**levels)
    # A dict with any other key is one by the statistic's parts.
    if cells is not None and isinstance(given, Mapping) and given and set(given) <= set(cells):
        return given.get(cell)
    return given


def truth_in_cell(
    truth: object, factors: Factors, cells: tuple[Cell, ...] | None, cell: Cell
) -> tuple[PyTree[ArrayLike], PyTree[ArrayLike]]:
    """A cell's true values, and their Monte Carlo errors if they have any."""
    if not isinstance(truth, PopulationValue):
        truth = in_cell(truth, factors, cells, cell, "truth")
    if not isinstance(truth, PopulationValue):
        return truth, None
    if truth.cells is None:
        return truth.value, truth.se
    levels = levels_of(tuple(factors), cell) if cells else {}
    for candidate in truth.cells:  # its grid may lack factors that leave the truth as it is
        wanted = levels_of(truth.factors, candidate)
        if all(name in levels and np.all(levels[name] == wanted[name]) for name in wanted):
            return truth.value[candidate], truth.se[candidate]
    raise InputError(f"`truth` has no value for the cell {levels}.")
