"""Data in which each subject has some variables from another subject, their donor."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ..backend.tracing import as_float
from ..base.errors import InputError, quoted
from ..base.types import Host
from ..data.hierarchy import Hierarchy
from ..data.survival_data import Design, SurvivalData

if TYPE_CHECKING:
    from ..tables.formula.design import FormulaDesign
    from ..tables.values import Value


def draw_donors(data: SurvivalData, rng: np.random.Generator) -> Host:
    """For each row, one of its stratum. With equal weights this is a random permutation.

    Otherwise a row gives as often as its weight says, by systematic sampling.
    """
    weight = np.asarray(data.weights, float)
    stratum = np.asarray(data.strata)
    present = np.flatnonzero(weight > 0)
    donors = np.arange(data.n)
    by_stratum = present[np.argsort(stratum[present], kind="stable")]
    for rows in np.split(by_stratum, np.flatnonzero(np.diff(stratum[by_stratum])) + 1):
        edges = np.cumsum(weight[rows])
        points = (rng.permutation(len(rows)) + rng.random()) / len(rows) * edges[-1]
        donors[rows] = rows[np.searchsorted(edges[:-1], points, side="right")]
    return donors


@dataclasses.dataclass(frozen=True)
class _Recoding:
    """The table's variables behind some data, and the formula that makes their columns."""

    design: "FormulaDesign"
    values: dict[str, "Value"]
    names: tuple[str, ...]

    def columns(self, variables: Sequence[str], donors: Host) -> Host:
        # pandas takes longer to import than most fits take to run.
        from ..tables.files.columns import first_spellings

        spelling = first_spellings(self.values, self.values)
        values = {
            name: value.take(donors) if spelling[name] in variables else value
            for name, value in self.values.items()
        }
        x, _ = self.design.coded(values)
        place = {name: j for j, name in enumerate(self.design.column_names())}
        return x[:, [place[name] for name in self.names]]


def _variables_of(data: SurvivalData, names: list[str]) -> Iterator[dict[str, "Value"]]:
    """Where they may be found: a subset of the rows keeps the whole table's design."""
    own = cast("FormulaDesign | None", data.labels.design)
    if own is not None and own.source.count == data.n and all(map(own.source.has, names)):
        yield {name: own.source.read(name, "value") for name in names}
    source = data.labels.origin.checked(data.rows).source
    if source is not None:
        yield {name: cast("Value", source.variable(name)[0]) for name in names}


@dataclasses.dataclass(frozen=True)
class Swap:
    """Takes some variables from the donors, and makes the terms that hold them anew.

    Attributes:
        columns: those of the terms that hold any of the `variables`.
        recoding: needed if such a term holds other variables too, as an interaction may.
    """

    data: SurvivalData
    variables: tuple[str, ...]
    columns: tuple[int, ...]
    recoding: _Recoding | None

    @staticmethod
    def of(
        data: SurvivalData, hierarchy: Hierarchy, design: Design | None, variables: tuple[str, ...]
    ) -> "Swap":
        """`data` have the model's columns; the `hierarchy` and the `design` are the model's."""
        terms = dict.fromkeys(term for name in variables for term in hierarchy.variables[name])
        columns = hierarchy.columns(terms)
        mixed = [
            term for term in terms if not set(hierarchy.terms[term].variables) <= set(variables)
        ]
        if not mixed:
            return Swap(data, variables, columns, None)
        if design is not None:
            formula = cast("FormulaDesign", design)
            names = [name for name in formula.variables() if formula.source.has(name)]
            for values in _variables_of(data, names):
                recoding = _Recoding(formula, values, data.names)
                if np.allclose(recoding.columns((), np.arange(data.n)), data.x, rtol=1e-5):
                    return Swap(data, variables, columns, recoding)
        raise InputError(
            f"Permuting {quoted(variables)} means making {quoted(mixed)} anew, which needs the "
            "model's formula and `data` as a table. Or put that term's variables in one group."
        )

    def __call__(self, donors: Host) -> SurvivalData:
        x = np.array(self.data.x)
        swapped = x[donors] if self.recoding is None else self._recoded(self.recoding, donors)
        x[:, self.columns] = swapped[:, self.columns]
        # These columns are no longer those of the design's table.
        return self.data.with_rows(x=as_float(self.data.sort(x))).relabelled(
            design=None, undivided=None
        )

    def _recoded(self, recoding: _Recoding, donors: Host) -> Host:
        with contextlib.suppress(InputError):  # its sentence would blame the user's own rows
            x = recoding.columns(self.variables, donors)
            if np.isfinite(x).all():
                return x
        raise InputError(
            f"With {quoted(self.variables)} permuted, a term has no value for some subjects. Put "
            "the variables that a term combines in one group."
        )
