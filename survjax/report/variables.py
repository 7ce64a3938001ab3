"""A cohort in the table's own variables, and made-up subjects who are typical of it."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.precision import epsilon
from ..base.types import Host, Numbers
from ..data.survival_data import SurvivalData

_POINTS = 60
_FEW = 5


def rounded(value: float, digits: int = 4) -> str:
    """A few significant digits, without an exponent or trailing zeros."""
    digits = max(digits, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def just_below(shares: Numbers) -> Host:
    """Weights that add up to a share exactly must reach it, however they were rounded."""
    return np.asarray(shares, float) * (1 - 16 * epsilon())


@dataclasses.dataclass(frozen=True)
class Variable:
    """One column of the table, for the rows in use, and how many of the table's rows lack it."""

    value: Any
    missing: int
    weight: Host

    @functools.cached_property
    def factor(self) -> Any:
        """The values as levels, if they are labels or take a few values only."""
        distinct = np.unique(self.value.data[~self.value.missing])
        return self.value.as_factor() if self.value.has_levels or len(distinct) <= _FEW else None

    def shares(self) -> dict[str, float]:
        totals = {
            name: self.weight @ (self.factor.data == k) for k, name in enumerate(self.factor.levels)
        }
        return {name: float(one / self.weight.sum()) for name, one in totals.items() if one}

    def rows_at(self, shares: Any) -> Host:
        """A row at each of these quantiles."""
        order = np.argsort(self.value.data, kind="stable")
        reached = np.cumsum((self.weight * ~self.value.missing)[order])
        return order[np.searchsorted(reached, just_below(shares) * reached[-1])]

    def typical(self) -> int:
        """A row with the median, or with the commonest level."""
        if self.factor is None:
            return int(self.rows_at(0.5))
        shares = self.shares()
        return int(
            np.argmax(
                self.factor.data == self.factor.levels.index(max(shares, key=shares.__getitem__))
            )
        )

    def spread(self) -> Host:
        """A row for each level, or rows across the central 98% of the values."""
        rows = np.flatnonzero((self.weight > 0) & ~self.value.missing)
        rows = self.rows_at(np.linspace(0.01, 0.99, _POINTS)) if self.factor is None else rows
        return rows[np.unique(self.value.data[rows], return_index=True)[1]]

    def spelt(self, row: int) -> str:
        if self.factor is not None or self.value.kind == "date":
            return str(self.value.take([row]).as_factor().observed().levels[0])
        return rounded(self.value.data[row], 6)


def variables_of(data: SurvivalData, design: Any) -> dict[str, Variable]:
    """Those that a design reads, as far as the data still know their table."""
    try:
        source: Any = data.labels.origin.checked(data.rows).source
    except InputError:
        return {}
    found = {}
    for name in design.variables() if design and source else ():
        try:
            value, missing = source.variable(name)
            found[name] = Variable(value, missing, np.asarray(data.weights))
        except InputError:  # a saved model's dropped terms need not be in the table
            continue
    return found


@dataclasses.dataclass(frozen=True)
class Typical:
    """A subject with the median or the commonest level of each variable, in the largest stratum."""

    own: SurvivalData  # the model's
    variables: dict[str, Variable]
    rows: dict[str, int]
    row: int  # one in that stratum

    @staticmethod
    def of(own: SurvivalData, data: SurvivalData) -> "Typical":
        design: Any = own.labels.design
        variables = variables_of(data, design)
        strata = np.asarray(data.strata)
        row = int(np.argmax(strata == np.bincount(strata, np.asarray(data.weights)).argmax()))
        fixed = {name for node in design.parts.strata for name in node.columns()} if design else ()
        rows = {name: row if name in fixed else one.typical() for name, one in variables.items()}
        return Typical(own, variables, rows, row)

    def coded(self, **varied: Host) -> tuple[Host, Host | None]:
        """Its columns and offset; or those of subjects who take some variable from other rows."""
        count = len(next(iter(varied.values()), [0]))
        design: Any = self.own.labels.design
        x, offset = design.coded({
            name: one.value.take(varied.get(name, np.full(count, self.rows[name])))
            for name, one in self.variables.items()
        })  # fmt: skip
        names = design.column_names()
        return x[:, [names.index(name) for name in self.own.names]], offset
