"""What a formula's functions share: their list, R's matching of arguments, and their memory."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ...base.errors import listing
from ...base.types import Host
from ..values import Refusal, Value
from .operators import single
from .syntax import Node

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Value])
Argument = TypeVar("Argument", Value, Node)  # evaluated, or still an expression

# What the fitted rows taught a formula. The key says of which type each entry is:
#   ("column", name, role)   that column's `Value`, without rows
#   ("groups", node.key)     the levels and names of a stratum's or a cluster's variable
#   node.key                 whatever that call gave to `Call.learn`, such as its knots
Memory: TypeAlias = dict[tuple, Any]


@dataclasses.dataclass(frozen=True)
class Call:
    """One use of a function. What it learns from the fitted rows, it reuses for new ones."""

    node: Node
    memory: Memory
    fitting: bool

    def learn(self, make: Callable[[], T]) -> T:
        if self.node.key not in self.memory:
            self.memory[self.node.key] = make()
        return self.memory[self.node.key]


class Arguments(NamedTuple, Generic[Argument]):
    """A call's arguments, matched to the function's parameters."""

    rest: list[Argument]  # what R's `...` takes
    named: dict[str, Argument]


@dataclasses.dataclass(frozen=True)
class Function:
    """`run` takes the `Call` and then R's arguments, with `_` for the dots in their names."""

    run: Callable[..., Value]
    labels: bool  # its first argument is read as labels, where words may stand among numbers
    summary: bool  # its whole result is learnt, so new rows need none of its columns

    def bound(self, node: Node, values: Sequence[Argument | None]) -> Arguments[Argument]:
        """Arguments matched as in R: by name, then by a name's start, and then in order.

        None stands for NULL, which takes its place in the order and then counts as left out.
        """
        _, *parameters = inspect.signature(self.run).parameters.values()
        ordinary = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        known = [p.name for p in parameters if p.kind != p.VAR_POSITIONAL]
        variadic = len(known) < len(parameters)
        spelt_in_r = [name.strip("_").replace("_", ".") for name in known]
        takes = f"It takes {listing(spelt_in_r) or 'values'}."

        matched: dict[str, Argument | None] = {}
        plain = []
        for tag, value in zip(node.tags, values, strict=True):
            word = tag.replace(".", "_").lower()
            exact = [name for name in known if name.strip("_") == word]
            hits = exact or [name for name in ordinary if name.startswith(word)]
            if not tag or (variadic and not hits and node.value == "c"):  # c() ignores names
                plain.append(value)
            elif len(hits) != 1 or hits[0] in matched:
                raise Refusal(f"the argument `{tag}` is unknown or repeated. {takes}")
            else:
                matched[hits[0]] = value
        free = [name for name in ordinary if name not in matched]
        if len(plain) > len(free) and not variadic:
            raise Refusal(f"it has too many arguments. {takes}")
        matched.update(zip(free, plain, strict=False))

        named = {name: value for name, value in matched.items() if value is not None}
        for p in parameters:
            if p.default is p.empty and p.name in known and p.name not in named:
                raise Refusal(f"the argument `{p.name.strip('_')}` is missing.")
        rest = [value for value in plain[len(free) :] if value is not None]
        if variadic and not rest:
            raise Refusal("it needs at least one value.")
        return Arguments(rest, named)


FUNCTIONS: dict[str, Function] = {}


def function(*names: str, labels: bool = False, summary: bool = False) -> Callable[[F], F]:
    """Register a function under these names of R's. `Function` explains the options."""

    def register(run: F) -> F:
        FUNCTIONS.update(dict.fromkeys(names, Function(run, labels, summary)))
        return run

    return register


def flag(value: Value | None, name: str, default: bool = False) -> bool:
    return default if value is None else bool(single(value, f"`{name}` is TRUE or FALSE, and"))


def whole(value: Value, name: str, least: int, most: int) -> int:
    number = single(value, f"`{name}`")
    if not least <= number <= most or number % 1:
        raise Refusal(f"`{name}` must be a whole number from {least} to {most}.")
    return int(number)


def word(value: Value | None, name: str, choices: Sequence[str]) -> str:
    """One of some words; by default the first."""
    if value is None:
        return choices[0]
    if value.per_row or len(value.levels) != 1 or value.levels[0] not in choices:
        raise Refusal(f"`{name}` must be one of {listing(map(repr, choices))}.")
    return value.levels[0]


def listed(value: Value, name: str) -> Host:
    """A few known numbers, such as knots."""
    if value.per_row or value.has_levels or np.isnan(value.data).any():
        raise Refusal(f"`{name}` must be a list of numbers, such as c(40, 60).")
    return value.data
