"""R's operators, spelt."""

import itertools

import numpy as np

from ....base.script import Script
from ...values import Refusal, Value
from .. import operators
from .forms import (
    Cases,
    Numbers,
    Spelt,
    any_of,
    number_code,
    require_whole,
    selected,
    truth_code,
    value_of,
)

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_PYTHONS = {"^": "**", "%%": "%", "%/%": "//"}
# Python's own numbers raise where R gives Inf or NaN, even in a branch that `ifelse` discards.
_CAREFUL = {"/": "divide", "%": "mod", "//": "floor_divide", "**": "float_power"}


class Operations:
    """With `keep_gaps`, a truth value that is missing is NaN. Few functions can tell."""

    def __init__(self, script: Script, keep_gaps: bool) -> None:
        self.script = script
        self.keep_gaps = keep_gaps

    def number(self, spelt: Spelt) -> str:
        return number_code(self.script, spelt)

    def settled(self, cases: Cases) -> Spelt:
        """Cases whose values are no longer labels, as numbers."""
        if cases.value.has_levels:
            return cases
        blank = cases.value.replace(data=np.full(1, np.nan))
        if cases.value.kind == "logical" and not self.keep_gaps:
            return Numbers(cases.where(cases.value.data == 1), blank, boolean=True)
        return Numbers(self.number(cases), blank)

    def is_missing(self, spelt: Spelt) -> str:
        """Of an expression that was spelt with `keep_gaps`."""
        if isinstance(spelt, Value):
            return str(bool(spelt.missing[0]))
        if isinstance(spelt, Numbers):
            return self.script.call("isnan", self.number(spelt))
        if spelt.column:  # a label that the fit has not seen is not missing
            absent = self.script.call("equal", spelt.column, "None")
            return f"(({spelt.column} != {spelt.column}) | {absent})"
        return self.script.call("logical_not", require_whole(spelt).where(~spelt.value.missing))

    def held(self, spelt: Spelt) -> Spelt:
        """Keeping gaps reads each operand twice."""
        if not self.keep_gaps or not isinstance(spelt, Numbers):
            return spelt
        return Numbers(self.script.held(spelt.code), spelt.value, spelt.boolean)

    def truth(self, code: str, value: Value, *operands: Spelt, unless: str = "") -> Numbers:
        """A truth value that is missing where an operand is, `unless` the others decide it."""
        if not self.keep_gaps:
            return Numbers(code, value, boolean=True)
        gap = any_of([self.is_missing(operand) for operand in operands])
        if unless:
            gap = f"({gap} & {self.script.call('logical_not', unless)})"
        return Numbers(self.script.call("where", gap, self.script.number(np.nan), code), value)

    def unary(self, symbol: str, operand: Spelt, value: Value) -> Spelt:
        if symbol != "!":
            return Numbers(f"({symbol}{self.number(operand)})", value)
        operand = self.held(operand)
        code = self.script.call("logical_not", truth_code(self.script, operand))
        return self.truth(code, value, operand)

    def binary(self, symbol: str, left: Spelt, right: Spelt, continues: bool) -> Spelt:
        """`continues` says that `left` is the earlier part of the same run of operators."""
        if isinstance(left, Value) and isinstance(right, Value):
            return operators.binary(symbol, left, right)
        value = operators.binary(symbol, _blank(left), _blank(right))
        if symbol == "%in%":
            return self._among(left, value_of(right), value)
        if symbol in _COMPARISONS:
            return self._compare(symbol, self.held(left), self.held(right), value)
        if symbol in "&|":
            return self._logic(symbol, self.held(left), self.held(right), value)
        return self._arithmetic(_PYTHONS.get(symbol, symbol), left, right, value, continues)

    def _arithmetic(
        self, symbol: str, left: Spelt, right: Spelt, value: Value, continues: bool
    ) -> Numbers:
        first = self.number(left)
        second = self.number(right)
        known = right.numbers()[0] if isinstance(right, Value) else np.nan
        safe = known in (2, 3) if symbol == "**" else abs(known) > 0
        if symbol in _CAREFUL and not safe:
            return Numbers(self.script.call(_CAREFUL[symbol], first, second), value)
        if continues and symbol in "+-" and isinstance(left, Numbers):
            first = first[1:-1]  # a long sum needs one pair of brackets, and Python allows 200
        return Numbers(f"({first} {symbol} {second})", value)

    def _logic(self, symbol: str, left: Spelt, right: Spelt, value: Value) -> Numbers:
        both = left, right
        code = f" {symbol} ".join(truth_code(self.script, side) for side in both)
        if not self.keep_gaps:
            return Numbers(f"({code})", value, boolean=True)
        decides = "== 0" if symbol == "&" else "> 0"
        decided = any_of([f"({self.script.call('abs', self.number(s))} {decides})" for s in both])
        return self.truth(f"({code})", value, *both, unless=decided)

    def _compare(self, symbol: str, left: Spelt, right: Spelt, value: Value) -> Spelt:
        sides = left, right
        if any(isinstance(side, Numbers) for side in sides):
            ordering = symbol not in ("==", "!=")
            numbers = operators.comparable(value_of(left), value_of(right), ordering)
            first, second = map(self._as_compared, sides, numbers)
            return self.truth(f"({first} {symbol} {second})", value, *sides)
        partial = [side for side in sides if isinstance(side, Cases) and side.partial]
        if partial and (symbol not in ("==", "!=") or len(partial) > 1):
            require_whole(partial[0])
        # A label that the fit has not seen differs from all others, so != is the negation of ==.
        pairs = _paired("==" if symbol == "!=" else symbol, left, right)
        code = pairs.where(pairs.value.data == 1)
        if symbol == "!=":
            code = self.script.call("logical_not", code)
        return self.truth(code, value, *(side for side in sides if isinstance(side, Cases)))

    def _as_compared(self, side: Spelt, numbers: np.ndarray) -> str:
        if isinstance(side, Numbers):
            return side.code
        if isinstance(side, Cases):
            return selected(self.script, require_whole(side).conditions, numbers)
        return self.script.number(numbers[0])

    def _among(self, left: Spelt, listed: Value, value: Value) -> Numbers:
        """`left` keeps its gaps, since a missing value is in a list only if that has one."""
        if isinstance(left, Cases):
            among = left.mapped(lambda labels: operators.binary("%in%", labels, listed))
            code = among.where(among.value.data == 1)
        else:
            numbers = operators.comparable(value_of(left), listed, False)[1]
            entries = ", ".join(map(self.script.number, numbers[~np.isnan(numbers)]))
            code = self.script.call("isin", self.number(left), f"[{entries}]")
        if listed.missing.any():
            code = any_of([code, self.is_missing(left)])
        return Numbers(code, value, boolean=True)


def _blank(spelt: Spelt) -> Value:
    """One missing row of an expression's type; or a constant as it is."""
    if not isinstance(spelt, Cases):
        return value_of(spelt)
    gap = np.full(1, np.nan)
    return spelt.value.replace(data=gap, codes=None if spelt.value.codes is None else gap)


def _paired(symbol: str, left: Spelt, right: Spelt) -> Cases:
    """The evaluator's own comparison of labels, for each pair of cases."""
    if not isinstance(right, Cases):
        assert isinstance(left, Cases) and isinstance(right, Value)
        return left.mapped(lambda labels: operators.binary(symbol, labels, right))
    if not isinstance(left, Cases):
        return right.mapped(lambda labels: operators.binary(symbol, value_of(left), labels))
    pairs = list(itertools.product(range(len(left.conditions)), range(len(right.conditions))))
    if not pairs:
        raise Refusal("it has no labels to compare.")
    first, second = np.array(pairs).T
    conditions = tuple(f"({left.conditions[i]} & {right.conditions[j]})" for i, j in pairs)
    compared = operators.binary(symbol, left.value.take(first), right.value.take(second))
    return Cases(conditions, compared)
