"""A formula's variables on a table's rows, and which of those rows are complete."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ...base.errors import InputError, listing, note, refuse_rows
from ...base.types import Host
from ..files.cells import Role
from ..values import Refusal, Value
from .evaluate import Scope
from .syntax import Node
from .terms import grouping


@dataclasses.dataclass
class Frame:
    """Evaluates variables on all the rows, as R does, and remembers where each is missing."""

    scope: Scope
    evaluated: dict[str, Value] = dataclasses.field(default_factory=dict)  # by their source text

    def add(self, node: Node, role: Role = "value") -> Value:
        if node.calls("strata"):
            value = self.groups(grouping(node))
        else:
            value = self.scope.variable(node, role)
        self.evaluated[node.source] = value
        return value

    def groups(self, nodes: Sequence[Node]) -> Value:
        """One level for each combination of the values, as for strata."""
        parts = []
        for node in nodes:
            value = self.add(node, "labels" if node.kind == "name" else "value")
            try:
                if value.columns:
                    raise Refusal("it has several columns.")
                part = value.as_factor()
            except Refusal as refusal:
                raise InputError(f"Cannot make groups of `{node.source}`: {refusal}") from None
            fitted = self.scope.memory.setdefault(("groups", node.key), (part.levels, part.names))
            parts.append(part.like(*fitted))
        if len(parts) == 1:
            return parts[0].replace(kind="factor")
        table = np.column_stack([part.data for part in parts])
        missing = np.isnan(table).any(1)
        distinct, place = np.unique(table[~missing].astype(int), axis=0, return_inverse=True)
        names = tuple(
            ", ".join(str(p.names[k]) for p, k in zip(parts, row, strict=True)) for row in distinct
        )
        if len(set(names)) < len(names):
            raise InputError(
                f"Two combinations of {listing(node.source for node in nodes)} would get one name, "
                "since their labels hold commas. Take those out."
            )
        data = np.full(len(table), np.nan)
        data[~missing] = place.reshape(-1)
        return Value("factor", data, True, levels=names, names=names)

    def note_gaps(self, node: Node) -> None:
        """R drops rows for a variable that `-` took out of the model, too."""
        if node.kind == "name":  # its values are not needed, so they need not be readable
            gaps = self.scope.columns.gaps(node.value)
        else:
            gaps = self.add(node).missing
        self.evaluated[node.source] = Value("number", np.where(gaps, np.nan, 0.0), True)

    def complete_rows(self, missing_rows: Literal["drop", "refuse", "pass"]) -> Host:
        """The positions of the rows without a missing value. Infinite values are refused."""
        n = self.scope.columns.count
        missing = np.zeros(n, bool)
        counts = []
        for name, value in self.evaluated.items():
            missing |= value.missing
            # The columns inside strata() are counted under their own names.
            if value.missing.any() and not name.startswith("strata("):
                reason = " missing or undefined" if value.undefined else ""
                counts.append(f"{name} ({value.missing.sum()}{reason})")
        where = listing(counts, 20)
        if missing_rows == "refuse":
            refuse_rows(
                missing,
                f"The new data have missing values, in {where},",
                cure="With missing='nan' their predictions are NaN.",
            )
        if missing.all() and missing_rows == "drop":
            raise InputError(f"Every row has a missing value, in: {where}.")
        for name, value in self.evaluated.items():
            infinite = np.isinf(value.data).reshape(n, -1).any(1)
            refuse_rows(infinite & ~missing, f"`{name}` is infinite or undefined")
        if missing.any() and missing_rows == "drop":
            note(f"Dropped {missing.sum()} of {n} rows for missing values in: {where}.")
        return np.flatnonzero(~missing)


def group_names(groups: Value) -> Host:
    """Each row's level, by its name."""
    groups = groups.observed()
    mixed = len({isinstance(name, str) for name in groups.names}) > 1
    return np.array(groups.levels if mixed else groups.names)[groups.data.astype(int)]
