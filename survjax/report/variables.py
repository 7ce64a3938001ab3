"""A cohort in the table's own variables, and made-up subjects who are typical of it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ..base.errors import InputError
from ..base.precision import epsilon
from ..base.types import Host
from ..data.schema import Schema
from ..data.survival_data import Design, SurvivalData

if TYPE_CHECKING:
    from ..tables.formula.design import FormulaDesign
    from ..tables.values import Value

_POINTS = 60
_FEW = 5


def rounded(value: float, digits: int = 4) -> str:
    """A few significant digits, without an exponent or trailing zeros."""
    whole_digits = len(f"{abs(value):.0f}")
    value = value + 0.0  # turns -0.0 into 0.0
    return np.format_float_positional(value, max(digits, whole_digits), fractional=False, trim="-")


def just_below(shares: float | Sequence[float] | Host) -> Host:
    """Weights that add up to a share exactly must reach it, however they were rounded."""
    return np.asarray(shares, float) * (1 - 16 * epsilon())


def formula_design(design: Design | None) -> "FormulaDesign":
    """`data/` lies below `tables/`, so it can name only a protocol; this is its one class."""
    return cast("FormulaDesign", design)


@dataclasses.dataclass(frozen=True)
class Variable:
    """One column of the table, for the rows in use, and how many of the table's rows lack it.

    Its summaries are rows, not numbers, so that a date or a label keeps its type.
    """

    value: "Value"
    missing: int
    weight: Host

    @functools.cached_property
    def factor(self) -> "Value | None":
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


def variables_of(data: SurvivalData, design: Design | None) -> dict[str, Variable]:
    """Those that a design reads, as far as the data still know their table."""
    try:
        source = data.labels.origin.checked(data.rows).source
    except InputError:  # a JAX transformation rebuilt the data
        return {}
    if design is None or source is None:
        return {}
    variables = {}
    for name in formula_design(design).variables():
        try:
            value, missing = source.variable(name)
        except InputError:  # a saved model's dropped terms need not be in the table
            continue
        variables[name] = Variable(cast("Value", value), missing, np.asarray(data.weights))
    return variables


@dataclasses.dataclass(frozen=True)
class Typical:
    """A subject with the median or the commonest level of each variable, in the largest stratum.

    Attributes:
        schema: the model's, for its design and the names of its columns.
        variables: of the cohort; none if the model has no formula.
        rows: for each variable, a row of the cohort that has the typical value.
        stratum_row: a row of the cohort in the largest stratum.
    """

    schema: Schema
    variables: dict[str, Variable]
    rows: dict[str, int]
    stratum_row: int

    @staticmethod
    def of(schema: Schema, cohort: SurvivalData) -> "Typical":
        design = schema.labels.design
        variables = variables_of(cohort, design)
        strata = np.asarray(cohort.strata)
        largest = np.bincount(strata, np.asarray(cohort.weights)).argmax()
        stratum_row = int(np.argmax(strata == largest))
        # The variables that define the strata come from one row, since their commonest levels
        # need not occur together.
        stratifying: set[str] = set()
        if design is not None:
            for node in formula_design(design).parts.strata:
                stratifying.update(node.columns())
        rows = {
            name: stratum_row if name in stratifying else variable.typical()
            for name, variable in variables.items()
        }
        return Typical(schema, variables, rows, stratum_row)

    def coded(self, **varied: Host) -> tuple[Host, Host | None]:
        """Its columns and offset; or those of subjects who take some variable from other rows."""
        count = max(map(len, varied.values()), default=1)
        values = {}
        for name, variable in self.variables.items():
            rows = varied.get(name, np.full(count, self.rows[name]))
            values[name] = variable.value.take(rows)
        design = formula_design(self.schema.labels.design)
        x, offset = design.coded(values)
        # After a selection the model has only some of its design's columns.
        names = design.column_names()
        kept = [names.index(name) for name in self.schema.names]
        return x[:, kept], offset
