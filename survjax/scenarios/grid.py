"""A study's cells: every crossing of its factors."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted


class Grid(dict[Any, Any]):
    """A scenario for each cell, under the tuple of its levels, or with one factor its level."""

    def __init__(self, factors: "Factors") -> None:
        self.factors = factors


Factors = Mapping[str, Mapping[Any, Any]]  # each one's levels, under the names that tables show


def levels_of(factors: tuple[str, ...], cell: Any) -> dict[str, Any]:
    """A cell's level of each factor. The cells of a plain dict have the one factor `cell`."""
    return dict(zip(factors or ("cell",), cell if factors[1:] else (cell,), strict=True))


def unnamed(factors: Factors, levels: Mapping[str, Any]) -> dict[str, Any]:
    """The levels themselves, from their names."""
    return {name: factors.get(name, {}).get(label, label) for name, label in levels.items()}


def taken_by(function: Callable[..., Any], levels: Mapping[str, Any], skip: int) -> dict[str, Any]:
    """The levels that a function asks for after its first `skip` arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return dict(levels)
    return {p.name: levels[p.name] for p in parameters[skip:] if p.name in levels}


def _label(level: Any) -> Any:
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, list | tuple) or hasattr(level, "tolist"):
        listed = level.tolist() if hasattr(level, "tolist") else level
        return tuple(map(_label, listed)) if isinstance(listed, list | tuple) else listed
    if level is None or isinstance(level, str | int | float):
        return level
    return getattr(level, "__name__", type(level).__name__)


def _labelled(name: str, levels: Any) -> dict[Any, Any]:
    if isinstance(levels, Mapping):
        pairs = list(levels.items())
    else:
        several = isinstance(levels, Iterable) and not isinstance(levels, str)
        pairs = [(_label(level), level) for level in (levels if several else [levels])]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError(
            f"The factor `{name}` needs levels with different names; got "
            f"{quoted(label for label, _ in pairs) or 'none'}. A dict can name them."
        )
    return dict(pairs)


def grid(build: Callable[..., Any], /, **factors: Any) -> Grid:
    """The scenario `build(**levels)` for each crossing of the factors, for `simulate`.

    Each factor becomes a column of the study's tables. It is a list of levels, or a dict that names
    them. A cell for which `build` returns None is left out.

    Examples:
        >>> sc = sj.scenarios
        >>> build = lambda n, beta: sc.Scenario(n, sc.Normal(), sc.Cox([beta]))
        >>> crossed = sc.grid(build, n=[50], beta=[0, 0.5])
    """
    if not callable(build) or not factors:
        raise InputError(
            "`grid` takes a function that builds a scenario, then its factors by name."
        )
    cells = Grid(named := {name: _labelled(name, levels) for name, levels in factors.items()})
    for labels in itertools.product(*named.values()):
        shown = dict(zip(named, labels, strict=True))
        try:
            scenario = build(**unnamed(named, shown))
        except InputError as error:
            raise InputError(f"In the cell {shown}: {error}") from None
        if scenario is not None:
            cells[labels if labels[1:] else labels[0]] = scenario
    return cells
