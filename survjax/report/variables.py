"""A made-up subject who is typical of a cohort."""

import dataclasses
from typing import TYPE_CHECKING, cast

import numpy as np

from ..base.inputs import Cell
from ..base.types import Host
from ..data.schema import Schema
from ..data.survival_data import Design, SurvivalData
from ..tables.variables import Variable, largest_stratum_row, typical_rows, variables_of

if TYPE_CHECKING:
    from ..tables.formula.design import FormulaDesign


def formula_design(design: Design | None) -> "FormulaDesign":
    """`data/` lies below `tables/`, so it can name only a protocol; this is its one class."""
    return cast("FormulaDesign", design)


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
        rows = typical_rows(variables, design, cohort)
        return Typical(schema, variables, rows, largest_stratum_row(cohort))

    def values(self) -> dict[str, Cell]:
        return {name: variable.plain(self.rows[name]) for name, variable in self.variables.items()}

    def coded(self) -> tuple[Host, Host | None]:
        """Its columns and offset."""
        values = {
            name: variable.value.take(np.array([self.rows[name]]))
            for name, variable in self.variables.items()
        }
        design = formula_design(self.schema.labels.design)
        x, offset = design.coded(values)
        # After a selection the model has only some of its design's columns.
        names = design.column_names()
        kept = [names.index(name) for name in self.schema.names]
        return x[:, kept], offset
