"""A study's cells: every crossing of its factors."""

import inspect
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from ..base.errors import InputError, quoted

Drawn = TypeVar("Drawn")
Level = TypeVar("Level")
Cell = Hashable  # the tuple of its levels' labels, or with one factor that label
CellKey = TypeVar("CellKey", bound=Hashable)  # for a user's dict, since keys are invariant
Factors = Mapping[str, Mapping[Hashable, object]]  # each one's levels, under their labels


class Grid(dict[Cell, Drawn]):
    """A scenario for each cell, under the tuple of its levels, or with one factor its level."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors


def levels_of(factors: tuple[str, ...], cell: Cell) -> dict[str, Hashable]:
    """A cell's level of each factor. The cells of a plain dict have the one factor `cell`."""
    if len(factors) > 1:
        assert isinstance(cell, tuple)
        return dict(zip(factors, cell, strict=True))
    return {factors[0] if factors else "cell": cell}


def unnamed(factors: Factors, labels: Mapping[str, Hashable]) -> dict[str, object]:
    """The levels themselves, from the labels that tables show."""
    return {name: factors.get(name, {}).get(label, label) for name, label in labels.items()}


def taken_by(
    function: Callable[..., object], levels: Mapping[str, Level], skip: int
) -> dict[str, Level]:
    """The levels that a function asks for after its first `skip` arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return {}
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return dict(levels)
    return {p.name: levels[p.name] for p in parameters[skip:] if p.name in levels}


def as_python(level: object) -> object:
    """An array or a column, of any library, as a list; and its scalar as a number."""
    return level.tolist() if hasattr(level, "tolist") else level


def _label(level: object) -> Hashable:
    """What stands for a level in a cell's key and in the tables."""
    value = as_python(level)
    if isinstance(value, list | tuple):
        return tuple(map(_label, value))
    if value is None or isinstance(value, str | int | float):
        return value
    if value is not level and not isinstance(level, np.generic):  # an array without axes
        return value
    return getattr(value, "__name__", type(value).__name__)


def _labelled(name: str, levels: object) -> dict[Hashable, object]:
    if isinstance(levels, Mapping):
        pairs = list(levels.items())
    elif isinstance(levels, Iterable) and not isinstance(levels, str):
        pairs = [(_label(level), level) for level in levels]
    else:
        pairs = [(_label(levels), levels)]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError(
            f"The factor `{name}` needs levels with different names; got "
            f"{quoted(label for label, _ in pairs) or 'none'}. A dict can name them."
        )
    return dict(pairs)


def grid(build: Callable[..., Drawn | None], /, **factors: object) -> Grid[Drawn]:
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
    named = {name: _labelled(name, levels) for name, levels in factors.items()}
    cells: Grid[Drawn] = Grid(named)
    for labels in itertools.product(*named.values()):
        shown = dict(zip(named, labels, strict=True))
        try:
            scenario = build(**unnamed(named, shown))
        except InputError as error:
            raise InputError(f"In the cell {shown}: {error}") from None
        if scenario is not None:
            cell = labels if len(labels) > 1 else labels[0]
            cells[cell] = scenario
    return cells
