"""What a formula's functions share: their list, R's matching of arguments, and their memory."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ...base.errors import listing
from ...base.types import Host
from ..values import Refusal, Value
from .operators import single
from .syntax import Node

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Value])


@dataclasses.dataclass(frozen=True)
class Call:
    """One use of a function. What it learns from the fitted rows, it reuses for new ones."""

    node: Node
    memory: dict[Any, Any]
    fitting: bool

    def learn(self, make: Callable[[], T]) -> T:
        if self.node.key not in self.memory:
            self.memory[self.node.key] = make()
        return self.memory[self.node.key]


@dataclasses.dataclass(frozen=True)
class Function:
    """`run` takes the `Call` and then R's arguments, with `_` for the dots in their names."""

    run: Callable[..., Value]
    labels: bool  # its first argument is read as labels, where words may stand among numbers
    summary: bool  # its whole result is learnt, so new rows need none of its columns

    def bound(self, node: Node, values: Sequence[Value | None]) -> tuple[list[Any], dict[str, Any]]:
        """Arguments matched as in R: by name, then by a name's start, and then in order."""
        _, *parameters = inspect.signature(self.run).parameters.values()
        ordinary = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        known = [p.name for p in parameters if p.kind != p.VAR_POSITIONAL]
        variadic = len(known) < len(parameters)
        named = {}
        plain = []
        takes = (
            f"It takes {listing(name.strip('_').replace('_', '.') for name in known) or 'values'}."
        )
        for tag, value in zip(node.tags, values, strict=True):
            word = tag.replace(".", "_").lower()
            hits = [n for n in known if n.strip("_") == word] or [
                n for n in ordinary if n.startswith(word)
            ]
            if not tag or (variadic and not hits and node.value == "c"):
                plain.append(value)
            elif len(hits) != 1 or hits[0] in named:
                raise Refusal(f"the argument `{tag}` is unknown or repeated. {takes}")
            else:
                named[hits[0]] = value
        free = [name for name in ordinary if name not in named]
        if len(plain) > len(free) and not variadic:
            raise Refusal(f"it has too many arguments. {takes}")
        named = {k: v for k, v in (named | dict(zip(free, plain, strict=False))).items() if v}
        for p in parameters:
            if p.default is p.empty and p.name in known and p.name not in named:
                raise Refusal(f"the argument `{p.name.strip('_')}` is missing.")
        rest = [value for value in plain[len(free) :] if value]
        if variadic and not rest:
            raise Refusal("it needs at least one value.")
        return rest, named


FUNCTIONS: dict[str, Function] = {}


def function(*names: str, labels: bool = False, summary: bool = False) -> Callable[[F], F]:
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
