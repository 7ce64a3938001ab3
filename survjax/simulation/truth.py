"""The true values of a study's cells."""

import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..base.errors import InputError, quoted
from ..base.text import DataFrame, Printable, Section, Table, number
from ..base.types import Host
from ..replicate.components import components
from ..scenarios.grid import Factors, levels_of, taken_by, unnamed


class PopulationValue(Printable, eqx.Module):
    """A statistic's true `value`, with its Monte Carlo error `se`; for a grid, dicts by cell."""

    value: PyTree[Host]
    se: PyTree[Host]
    cells: tuple[Any, ...] | None = eqx.field(static=True)
    factors: tuple[str, ...] = eqx.field(static=True)

    def __float__(self) -> float:
        return float(self.value)

    def _records(self) -> list[dict[str, Any]]:
        records = []
        for cell in self.cells or [None]:
            value, se = (
                part if self.cells is None else part[cell] for part in (self.value, self.se)
            )
            levels = levels_of(self.factors, cell) if self.cells else {}
            errors = components(se)
            records += [
                levels | {"statistic": name, "value": float(one), "se": float(errors[name])}
                for name, one in components(value).items()
            ]
        return records

    def to_pandas(self) -> DataFrame:
        """A row for each number in the statistic, and each cell."""
        import pandas as pd

        return pd.DataFrame(self._records())

    def sections(self) -> list[Section]:
        rows = [list(record.values()) for record in self._records()]
        body = [[" ".join(map(str, row[:-2])), *map(number, row[-2:])] for row in rows]
        return [Table(["", "true value", "MC error"], body)]


def in_cell(given: Any, factors: Factors, cells: Any, cell: Any, what: str) -> Any:
    """One cell's share of a value for all cells, a dict by cell, or a function of the factors."""
    if callable(given):
        if cells is None or not factors:
            return given() if cells is None else given(cell)
        levels = taken_by(given, unnamed(factors, levels_of(tuple(factors), cell)), 0)
        try:
            inspect.signature(given).bind(**levels)
        except TypeError:
            raise InputError(f"`{what}` must name its arguments after {quoted(factors)}.") from None
        return given(**levels)
    by_cell = (
        cells is not None and isinstance(given, Mapping) and given and set(given) <= set(cells)
    )
    return given.get(cell) if by_cell else given


def truth_in_cell(truth: Any, factors: Factors, cells: Any, cell: Any) -> tuple[Any, Any]:
    """A cell's true values, and their Monte Carlo errors if they have any."""
    if not isinstance(truth, PopulationValue):
        truth = in_cell(truth, factors, cells, cell, "truth")
    if not isinstance(truth, PopulationValue):
        return truth, None
    if truth.cells is None:
        return truth.value, truth.se
    levels = levels_of(tuple(factors), cell) if cells else {}
    for own in truth.cells:  # its grid may lack factors that leave the truth as it is
        if all(np.all(levels.get(n, ...) == v) for n, v in levels_of(truth.factors, own).items()):
            return truth.value[own], truth.se[own]
    raise InputError(f"`truth` has no value for the cell {levels}.")
