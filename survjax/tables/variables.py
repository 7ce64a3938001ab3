"""A cohort in the table's own variables, with their typical values."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..base.errors import InputError
from ..base.inputs import Cell
from ..base.precision import epsilon
from ..base.text import rounded
from ..base.types import Host
from ..data.survival_data import Design, SurvivalData
from .values import Value

_POINTS = 60
_FEW = 5


def just_below(shares: float | Sequence[float] | Host) -> Host:
    """Weights that add up to a share exactly must reach it, however they were rounded."""
    return np.asarray(shares, float) * (1 - 16 * epsilon())


@dataclasses.dataclass(frozen=True)
class Variable:
    """One column of the table, for the rows in use, and how many of the table's rows lack it.

    Its summaries are rows, not numbers, so that a date or a label keeps its type.
    """

    value: Value
    missing: int
    weight: Host

    @functools.cached_property
    def factor(self) -> Value | None:
        """The values as levels, if they are labels or take a few values only."""
        distinct = np.unique(self.value.data[~self.value.missing])
        if self.value.has_levels or len(distinct) <= _FEW:
            return self.value.as_factor()
        return None

    def shares(self) -> dict[str, float]:
        """The weighted share of each level that occurs. A continuous variable has none."""
        if self.factor is None:
            return {}
        shares = {}
        for code, level in enumerate(self.factor.levels):
            total = self.weight @ (self.factor.data == code)
            if total:
                shares[level] = float(total / self.weight.sum())
        return shares

    def rows_at(self, shares: float | Sequence[float] | Host) -> Host:
        """A row at each of these weighted quantiles."""
        order = np.argsort(self.value.data, kind="stable")
        weight = self.weight * ~self.value.missing
        cumulative = np.cumsum(weight[order])
        return order[np.searchsorted(cumulative, just_below(shares) * cumulative[-1])]

    def typical(self) -> int:
        """A row with the median, or with the commonest level."""
        if self.factor is None:
            return int(self.rows_at(0.5))
        shares = self.shares()
        commonest = max(shares, key=shares.__getitem__)
        return int(np.argmax(self.factor.data == self.factor.levels.index(commonest)))

    def spread(self) -> Host:
        """A row for each level, or rows across the central 98% of the values."""
        if self.factor is None:
            rows = self.rows_at(np.linspace(0.01, 0.99, _POINTS))
        else:
            rows = np.flatnonzero((self.weight > 0) & ~self.value.missing)
        _, first_of_each = np.unique(self.value.data[rows], return_index=True)
        return rows[first_of_each]

    def spelt(self, row: int) -> str:
        """A row's value, as the table would show it."""
        if self.factor is not None or self.value.kind == "date":
            alone = self.value.take(np.array([row]))
            return str(alone.as_factor().observed().levels[0])
        return rounded(self.value.data[row], 6)

    def plain(self, row: int) -> Cell:
        """A row's value, as a user would give it in a dict."""
        if self.value.has_levels or self.value.kind == "date":
            return self.spelt(row)
        number = float(self.value.data[row])
        return bool(number) if self.value.kind == "logical" else number


def variables_of(data: SurvivalData, design: Design | None) -> dict[str, Variable]:
    """Those that a design reads, as far as the data still know their table."""
    try:
        source = data.labels.origin.checked(data.rows).source
    except InputError:  # a JAX transformation rebuilt the data
        return {}
    if design is None or source is None:
        return {}
    variables = {}
    for name in design.variables():
        try:
            value, missing = source.variable(name)
        except InputError:  # a saved model's dropped terms need not be in the table
            continue
        variables[name] = Variable(cast(Value, value), missing, np.asarray(data.weights))
    return variables


def largest_stratum_row(data: SurvivalData) -> int:
    strata = np.asarray(data.strata)
    largest = np.bincount(strata, np.asarray(data.weights)).argmax()
    return int(np.argmax(strata == largest))


def typical_rows(
    variables: dict[str, Variable], design: Design | None, data: SurvivalData
) -> dict[str, int]:
    """For each variable, a row with its median or its commonest level."""
    # The variables that define the strata come from one row, since their commonest levels need
    # not occur together.
    stratifying = [] if design is None else design.stratifying()
    row = largest_stratum_row(data)
    return {
        name: row if name in stratifying else variable.typical()
        for name, variable in variables.items()
    }
