"""Evaluating an expression's tree on a table's columns."""

import dataclasses
import math
from typing import Protocol

import numpy as np

from ...base.errors import InputError, note, quoted, unknown
from ...base.types import Host
from ..files.cells import Role
from ..values import Refusal, Value, constant, spelt, text
from . import factors, functions, operators, polynomials, splines  # noqa: F401  (they register)
from .calls import FUNCTIONS, Call, Memory
from .conform import as_fitted, has_codes
from .syntax import Node

RESERVED = {
    **dict.fromkeys(("TRUE", "True"), constant(1, "logical")),
    **dict.fromkeys(("FALSE", "False"), constant(0, "logical")),
    "Inf": constant(math.inf),
}
_UNLESS_COLUMNS = {
    "T": RESERVED["TRUE"],
    "F": RESERVED["FALSE"],
    "pi": constant(math.pi),
    "NA": constant(math.nan, "logical"),
    "NA_real_": constant(math.nan),
    "NA_integer_": constant(math.nan),
    "NA_character_": text([None]),
}
_ADVICE = {
    "strata": "`strata()` is a term, and cannot stand inside an expression.",
    "cluster": "`cluster()` must stand alone between + signs.",
    "Surv": "`Surv()` belongs left of the ~, alone.",
    "frailty": "`frailty()` must stand alone between + signs.",
    "pspline": "There are no penalised splines; write ns(x, df=4) or rcs(x, 4).",
    "ridge": "For a ridge penalty, fit with `penalty=`.",
    "tt": "For an effect that changes with time, use `split_follow_up`.",
    "interaction": "For an interaction write g:h, and for crossed strata strata(g, h).",
    "strat": "Write strata(g).",
}


def column_names_in(*nodes: Node | None) -> list[str]:
    """The names in these expressions that may be columns, each once."""
    names = [name for node in nodes if node for name in node.columns()]
    return [name for name in dict.fromkeys(names) if name not in RESERVED and name != "."]


class Columns(Protocol):
    """Typed columns by name."""

    @property
    def count(self) -> int: ...

    def has(self, name: str) -> bool: ...

    def read(self, name: str, role: Role) -> Value: ...

    def gaps(self, name: str) -> Host: ...


@dataclasses.dataclass
class Scope:
    """A table, and the memory that the fitted rows fill and new rows consult."""

    columns: Columns
    memory: Memory
    fitting: bool

    def value(self, node: Node, role: Role = "value") -> Value:
        """A constant, or a value for each row."""
        with np.errstate(all="ignore"):  # as in R, log(-1) is NaN; the frame reports it
            return self._evaluate(node, role)

    def variable(self, node: Node, role: Role = "value") -> Value:
        """A value for each row."""
        value = self.value(node, role)
        if not value.per_row:
            raise InputError(
                f"`{node.source}` does not have a value for each row; use a column in it."
            )
        return value

    def _evaluate(self, node: Node, role: Role) -> Value:
        try:
            match node.kind:
                case "number":
                    return constant(float(node.value))
                case "text":
                    return text([node.value])
                case "name":
                    return self._named(node, role)
                case "call":
                    return self._call(node, role)
                case "unary":
                    return operators.unary(node.value, self._operand(node.children[0], role))
                case "chain":
                    return self._chain(node, role)
            return self._evaluate(node.children[0], role)
        except Refusal as refusal:
            raise InputError(f"Cannot evaluate `{node.source}`: {refusal}") from None

    def _operand(self, node: Node, role: Role) -> Value:
        value = self._evaluate(node, "time" if role == "time" else "value")
        if value.columns:
            raise Refusal(f"`{node.source}` has several columns, so it must be a term of its own.")
        return value

    def _chain(self, node: Node, role: Role) -> Value:
        if "%in%" in node.tags or node.tags[0] in ("==", "!="):
            role = "value"
        result = self._operand(node.children[0], role)
        for symbol, child in zip(node.tags, node.children[1:], strict=True):
            operand = self._operand(child, role)
            if symbol == "%in%" and operand.per_row:
                raise Refusal("%in% needs a list on its right, such as c(1, 2); or write ==.")
            if symbol in ("==", "!=", "%in%") and self.fitting:
                _note_absent_labels(node, result, operand)
            result = operators.binary(symbol, result, operand)
        return result

    def _call(self, node: Node, role: Role) -> Value:
        if node.value in _ADVICE:
            raise InputError(_ADVICE[node.value])
        if node.value not in FUNCTIONS:
            error = unknown("function", node.value, sorted(FUNCTIONS), most=len(FUNCTIONS))
            raise InputError(f"{error} Compute anything else as a column of the table.")
        function = FUNCTIONS[node.value]
        call = Call(node, self.memory, self.fitting)

        def argument(child: Node) -> Value | None:
            if child.source == "NULL":
                return None
            if function.labels and child.kind == "name":
                return self._evaluate(child, "labels")
            return self._evaluate(child, role) if node.calls("I") else self._operand(child, role)

        def run() -> Value:
            rest, named = function.bound(node, [argument(child) for child in node.children])
            return function.run(call, *rest, **named)

        return call.learn(run) if function.summary else run()

    def _named(self, node: Node, role: Role) -> Value:
        name = node.value
        if node.source != f"`{name}`" and name in RESERVED:
            return RESERVED[name]
        key = "column", name, role
        # For new rows the fit decides, so that a further column named T changes nothing.
        is_column = self.columns.has(name) if self.fitting else key in self.memory
        if name in _UNLESS_COLUMNS and not is_column:
            return _UNLESS_COLUMNS[name]
        if self.fitting:
            value = self.columns.read(name, role)
            self.memory[key] = value.take(np.zeros(0, int))
            return value
        if key not in self.memory:
            return self.columns.read(name, role)
        # A few new rows may look like numbers, though the fitted column held labels.
        fitted = self.memory[key]
        if fitted.has_levels or fitted.labels:
            role = "labels"
        if has_codes(fitted):
            role = "codes"
        return as_fitted(name, self.columns.read(name, role), fitted)


def _note_absent_labels(node: Node, *sides: Value) -> None:
    for column, words in sides, sides[::-1]:
        if column.per_row and column.has_levels and words.has_levels and not words.per_row:
            absent = set(words.levels) - set(column.levels)
            if column.labels:  # a labelled column lists all its labels, so this is a slip
                absent -= {code if isinstance(code, str) else spelt(code) for code in column.labels}
                if absent:
                    raise Refusal(f"{quoted(sorted(absent))} is not among {quoted(column.levels)}.")
            elif absent:
                note(
                    f"In `{node.source}`, no row has the label {quoted(sorted(absent))}; the "
                    f"labels are {quoted(column.levels)}."
                )
