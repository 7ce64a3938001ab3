"""The two forms in which an expression is spelt, and going from one to the other."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from ....base.errors import InputError
from ....base.script import Script
from ....base.types import Host
from ...values import Refusal, Value
from ..operators import as_date, as_number


@dataclasses.dataclass(frozen=True)
class Numbers:
    """Code for a number or a truth value.

    Attributes:
        value: what the evaluator gives for a blank row, which shows the type.
        boolean: whether the code gives True or False, which NumPy does not add as numbers.
    """

    code: str
    value: Value
    boolean: bool = False


@dataclasses.dataclass(frozen=True)
class Cases:
    """An expression with a few values. Under each condition it has that row of `value`.

    Attributes:
        column: the variable, if it is a column of the table as it stands.
        partial: whether it is text made of numbers, of which only those in the model are listed.
    """

    conditions: tuple[str, ...]
    value: Value
    column: str = ""
    partial: bool = False

    def take(self, rows: Host) -> "Cases":
        conditions = tuple(self.conditions[row] for row in rows)
        return Cases(conditions, self.value.take(rows), partial=self.partial)

    def where(self, marked: Host) -> str:
        """The condition that one of the marked cases holds."""
        return any_of([self.conditions[row] for row in np.flatnonzero(marked)])

    def mapped(self, function: Callable[[Value], Value]) -> "Cases":
        """After one of the evaluator's functions. A case that it refuses, `predict` refuses too."""
        try:
            return Cases(self.conditions, function(self.value), partial=self.partial)
        except InputError:
            rows = [k for k in range(len(self.conditions)) if _takes(function, self.value, k)]
        kept = self.take(np.array(rows, int))
        return Cases(kept.conditions, function(kept.value), partial=self.partial)


Spelt: TypeAlias = Numbers | Cases | Value  # a bare `Value` is a constant


def _takes(function: Callable[[Value], Value], value: Value, row: int) -> bool:
    case = value.take(np.array([row]))
    try:
        function(case.observed() if case.has_levels and case.unseen else case)
    except InputError:
        return False
    return True


def value_of(spelt: Spelt) -> Value:
    return spelt if isinstance(spelt, Value) else spelt.value


def any_of(conditions: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(conditions))
    return f"({' | '.join(distinct)})" if len(distinct) > 1 else next(iter(distinct), "False")


def require_whole(cases: Cases) -> Cases:
    if cases.partial:
        raise Refusal("it turns numbers into text. Compute that part as a column of the table.")
    return cases


def selected(script: Script, conditions: Sequence[str], numbers: Host) -> str:
    """Code for the number of whichever case holds."""
    if not conditions:
        return script.number(np.nan)
    listed = ", ".join(map(script.number, numbers))
    return script.call("select", f"[{', '.join(conditions)}]", f"[{listed}]", script.number(np.nan))


def number_code(script: Script, spelt: Spelt) -> str:
    """As R's arithmetic takes it: a truth value is 0 or 1, and a labelled column its code."""
    if isinstance(spelt, Value):
        return script.number(spelt.numbers()[0])
    if isinstance(spelt, Cases):
        return selected(script, spelt.conditions, spelt.value.numbers())
    return f"(1.0 * {spelt.code})" if spelt.boolean else spelt.code


def truth_code(script: Script, spelt: Spelt) -> str:
    if isinstance(spelt, Numbers) and spelt.boolean:
        return spelt.code
    return f"({number_code(script, spelt)} != 0)"


def as_cases(script: Script, spelt: Spelt, words: Iterable[str]) -> Cases:
    """A number has a case for each of the words that spell one, and a truth value has two."""
    if isinstance(spelt, Cases):
        return spelt
    if isinstance(spelt, Value):
        return Cases(("True",), spelt.replace(per_row=True))
    kind = spelt.value.kind
    code = script.held(spelt.code)
    if kind == "logical":
        no = script.call("logical_not", code) if spelt.boolean else f"({code} == 0)"
        yes = code if spelt.boolean else f"({code} == 1)"
        return Cases((no, yes), spelt.value.replace(data=np.array([0.0, 1.0])))
    numbers = np.unique([*map(_day if kind == "date" else as_number, words), np.nan])
    numbers = np.union1d(numbers[np.isfinite(numbers)], list(spelt.value.labels or ()))
    conditions = tuple(_equals(script, code, code == spelt.code, number) for number in numbers)
    return Cases(conditions, spelt.value.replace(data=numbers, undefined=False), partial=True)


def _day(word: str) -> float:
    try:
        return float(as_date(Value("text", np.zeros(1), levels=(word,))).data[0])
    except Refusal:
        return np.nan


def _equals(script: Script, code: str, as_typed: bool, number: float) -> str:
    """A level is a number to 15 digits, so a computed one may be off in its last."""
    if abs(number) >= 1e13 or (as_typed and (number * 1024).is_integer()):
        return f"({code} == {script.number(number)})"
    return script.call("isclose", code, script.number(number), "1e-14", "0")
