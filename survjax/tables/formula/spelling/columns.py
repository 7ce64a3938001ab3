"""A design's columns, offsets and strata."""

import warnings
from collections.abc import Sequence

import numpy as np

from ....base.script import Script, literal
from ...values import Value
from ..design import FormulaDesign
from ..evaluate import Scope
from ..frame import group_names
from ..matrix import each_column
from ..state import blank_row
from ..syntax import Node
from ..terms import grouping
from .bases import basis_columns
from .expressions import Expressions
from .forms import Cases, Numbers, as_cases


def _words(design: FormulaDesign) -> set[str]:
    """Every label that the model knows or names."""
    nodes = [inner for node in design.parts.variables for inner in node.walk()]
    words = {node.value for node in nodes if node.kind in ("text", "number")}
    for learnt in (*design.memory.values(), *design.fitted.values()):
        if isinstance(learnt, Value):
            words.update(learnt.levels)
        elif isinstance(learnt, tuple) and isinstance(learnt[0], tuple):  # a factor's levels
            words.update(learnt[0])
    return words


class Speller:
    """Each method returns expressions, and adds the lines that they need to the `script`."""

    def __init__(self, design: FormulaDesign) -> None:
        self.design = design
        self.script = Script(key[1] for key in design.memory if key[0] == "column")
        scope = Scope(blank_row(design.memory), dict(design.memory), fitting=False)
        self._expressions = Expressions(self.script, scope, _words(design), keep_gaps=False)
        self._pieces: dict[int, list[str]] = {}

    def columns(self, names: Sequence[str]) -> list[str]:
        design = self.design
        products = [
            factors
            for block in design.blocks
            for factors in each_column(block.product, design.fitted)
        ]
        by_name = dict(zip(design.column_names(), products, strict=True))
        return [
            " * ".join(self._pieces_of(k)[level] for k, level, _ in by_name[name]) for name in names
        ]

    def offsets(self) -> list[str]:
        return [self._expressions.number(node) for node in self.design.parts.offsets]

    def stratum(self, labels: Sequence[object]) -> tuple[str, list[str]]:
        """An expression for a subject's stratum, and its value in each of the labelled ones."""
        nodes = self.design.parts.strata
        if len(nodes) == 1 and nodes[0].kind == "name":
            fitted = self.design.memory["column", nodes[0].value, "labels"]
            if not fitted.labels and fitted.kind in ("text", "number") and _are_exact(labels):
                return self.script.column(nodes[0].value), list(map(literal, labels))
        return self._stratum_label(nodes), [literal(str(label)) for label in labels]

    def _stratum_label(self, nodes: Sequence[Node]) -> str:
        """As text, which `Frame.groups` joins by commas."""
        parts = []
        for node in nodes:
            cases = self._groups(node)
            cases = cases.take(np.flatnonzero(~cases.value.missing))
            names = [cases.value.names[int(place)] for place in cases.value.data]
            names = names if len(nodes) > 1 else group_names(cases.value).tolist()
            listed = ", ".join(literal(str(name)) for name in names)
            chosen = f"[{', '.join(cases.conditions)}]", f"[{listed}]", '""'
            parts.append(f"{self.script.call('select', *chosen)}.item()")
        return self.script.assign(self.script.fresh("stratum"), ' + ", " + '.join(parts))

    def _groups(self, node: Node) -> Cases:
        levels, names = self.design.memory["groups", node.key]
        spelt = self._expressions.spell(node, "labels" if node.kind == "name" else "value")
        cases = as_cases(self.script, spelt, levels)
        return cases.mapped(lambda value: value.as_factor().like(levels, names))

    def _pieces_of(self, k: int) -> list[str]:
        """A variable's column for each of its levels, or each column of its basis."""
        if k not in self._pieces:
            with warnings.catch_warnings(action="ignore"):  # they would be of made-up values
                self._pieces[k] = self._spelt(self.design.parts.variables[k], self.design.fitted[k])
        return self._pieces[k]

    def _spelt(self, node: Node, fitted: Value) -> list[str]:
        if fitted.columns:
            return basis_columns(self._expressions, node, len(fitted.columns))
        if node.calls("strata"):
            label = self._stratum_label(grouping(node))
            return [f"({label} == {literal(str(name))})" for name in fitted.names]
        spelt = self._expressions.spell(node)
        if fitted.has_levels:
            cases = as_cases(self.script, spelt, fitted.levels)
            cases = cases.mapped(lambda value: value.as_factor().like(fitted.levels, fitted.names))
            return [cases.where(cases.value.data == k) for k in range(len(fitted.levels))]
        code = spelt.code if isinstance(spelt, Numbers) else self._expressions.number(node)
        return [f"({code} == 0)", code] if fitted.kind == "logical" else [code]


def _are_exact(labels: Sequence[object]) -> bool:
    """Whether a dict finds them, as it does not find a fraction that is off in its last digit."""
    return all(isinstance(label, str | int) for label in labels)
