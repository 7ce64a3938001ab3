"""A formula's design as plain values, for a saved model; and back. Nothing in them is run."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from ...base.choices import WEIGHT_TYPES
from ..files.cells import Role
from ..files.columns import KeptColumns
from ..files.table import ReadOptions
from ..values import Kind, Value
from .calls import Memory
from .matrix import Block
from .settings import Settings
from .syntax import Node, parse
from .terms import Formula

_VALUE = tuple(field.name for field in dataclasses.fields(Value))
_SETTINGS = ("weight_type", "tolerance", "censored", "causes", "censoring_model")


class Contents(NamedTuple):
    """The fields of a `FormulaDesign` that are stored. The others follow from them."""

    formula: str
    parts: Formula
    settings: Settings
    memory: Memory
    fitted: dict[int, Value]
    blocks: list[Block]


def _written(value: object) -> object:
    """JSON has lists and plain numbers. Everything else is an object whose one key names it."""
    if isinstance(value, Node):
        if value.kind == "name":  # a column's name need not be one that the parser could read
            return {"name": [value.value, value.source]}
        return {"expression": value.source}
    if isinstance(value, Value):
        return {"value": {name: _written(getattr(value, name)) for name in _VALUE}}
    if isinstance(value, np.ndarray):
        return {"array": [value.shape, _written(value.ravel().tolist())]}
    if isinstance(value, dict):
        return {"pairs": _written(list(value.items()))}
    if isinstance(value, list | tuple | set | frozenset):
        return list(map(_written, value))
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": str(value)}
    return value


def _read(value: object) -> Any:
    """What `_written` was given, if the file is sound. `check` looks at the types."""
    if isinstance(value, list):
        return tuple(map(_read, value))
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "name":
            name, source = content
            return Node("name", name, source)
        case "expression":
            return parse(content)
        case "value":
            return Value(**{name: _read(content[name]) for name in _VALUE})
        case "array":
            return np.array(_read(content[1]), float).reshape(content[0])
        case "pairs":
            return dict(_read(content))
    return float(content)


def _remembered(nodes: Iterable[Node | None], memory: Memory) -> list[tuple[object, object]]:
    """What the fitted table taught these expressions, under the expressions themselves."""
    by_key = {inner.key: inner for node in nodes if node for inner in node.walk()}
    names = {inner.value for inner in by_key.values() if inner.kind == "name"}
    entries: list[tuple[object, object]] = []
    for key, learnt in memory.items():
        if key[0] == "column" and key[1] in names:
            entries.append((key, learnt))
        elif key[0] == "groups" and key[1] in by_key:
            entries.append((("groups", by_key[key[1]]), learnt))
        elif key in by_key:
            entries.append((("call", by_key[key]), learnt))
    return entries


def state_of(design: Contents, terms: Sequence[str]) -> dict[str, object]:
    """Only what these terms need. The ids of the subjects, above all, are left out."""
    parts = design.parts
    settings = design.settings
    wanted = set(terms)
    strata = {k for k, node in enumerate(parts.variables) if node.calls("strata")}
    kept = [term for term in parts.terms if parts.name_of(term) in wanted or set(term) <= strata]
    gone = set(parts.terms) - set(kept)
    parts = dataclasses.replace(parts, terms=tuple(kept))
    used = [*(parts.variables[k] for k in parts.used), *parts.strata, *parts.offsets]
    state = {field.name: getattr(parts, field.name) for field in dataclasses.fields(Formula)}
    state |= {name: getattr(settings, name) for name in _SETTINGS}
    state |= {
        "formula": design.formula,
        "weights": settings.weights,
        "ids": settings.cluster,  # "cluster" is the formula's own
        "memory": _remembered([*used, *parts.times, parts.status], design.memory),
        "fitted": {k: design.fitted[k] for k in parts.used},
        "blocks": [block for block in design.blocks if block.term not in gone],
    }
    return {name: _written(value) for name, value in state.items()}


def contents_of(state: Mapping[str, object], options: ReadOptions) -> Contents:
    """The inverse of `state_of`."""
    read = {name: _read(value) for name, value in state.items()}
    memory: Memory = {}
    for (kind, *rest), learnt in read["memory"]:
        if kind == "column":
            memory[(kind, *rest)] = learnt
        elif kind == "groups":
            memory[kind, rest[0].key] = learnt
        else:
            memory[rest[0].key] = learnt
    parts = Formula(**{field.name: read[field.name] for field in dataclasses.fields(Formula)})
    settings = Settings(
        options=options,
        weights=read["weights"],
        cluster=read["ids"],
        **{name: read[name] for name in _SETTINGS},
    )
    return Contents(
        formula=read["formula"],
        parts=parts,
        settings=settings,
        memory=memory,
        fitted=read["fitted"],
        blocks=[Block(*block) for block in read["blocks"]],
    )


def remembered_columns(memory: Memory) -> dict[str, Value]:
    """The type and levels of each column that the formula has read."""
    return {key[1]: value for key, value in memory.items() if key[0] == "column"}


def blank_row(memory: Memory) -> KeptColumns:
    """One row in which each remembered column is missing."""
    values = {}
    for name, value in remembered_columns(memory).items():
        gap = np.full(1, np.nan)
        codes = None if value.codes is None else gap
        ahead = None if value.ahead is None else gap
        values[name] = value.replace(data=gap, codes=codes, ahead=ahead)
    return KeptColumns(values, 1)


def _is_sound(value: object) -> bool:
    return (
        isinstance(value, Value)
        and value.kind in get_args(Kind)
        and isinstance(value.data, np.ndarray)
        and all(isinstance(part, tuple) for part in (value.levels, value.names, value.columns))
        and all(isinstance(word, str) for word in value.levels + value.columns)
        and all(isinstance(name, str | int | float) for name in value.names)
        and (len(value.names) == len(value.levels) or value.kind == "logical")
        and (value.kind != "logical" or len(value.names) in (0, 2))
        and isinstance(value.labels, dict | None)
        and value.calendar in (False, True)
        and all(isinstance(part, np.ndarray | None) for part in (value.codes, value.ahead))
    )


def _is_column_key(key: tuple[object, ...]) -> bool:
    return len(key) == 3 and isinstance(key[1], str) and key[2] in get_args(Role)


def check(design: Contents) -> None:
    """Raise unless a design from a file has parts of the types that `state_of` writes."""
    parts = design.parts
    settings = design.settings
    optional = [parts.status, parts.cluster, settings.weights, settings.cluster]
    nodes = [*parts.times, *parts.variables, *parts.strata, *parts.offsets]
    nodes += [node for node in optional if node is not None]
    columns = [value for key, value in design.memory.items() if key[0] == "column"]
    sound = (
        isinstance(design.formula, str)
        and all(isinstance(node, Node) for node in nodes)
        and all(isinstance(word, str) for node in nodes for word in (node.value, node.source))
        and all(map(_is_sound, [*columns, *design.fitted.values()]))
        and len(parts.times) in (1, 2)
        and all(_is_column_key(key) for key in design.memory if key[0] == "column")
        and parts.censoring in ("right", "left", "counting", "interval2")
        and settings.weight_type in (None, *WEIGHT_TYPES)
        and 0 <= settings.tolerance < 1
        and isinstance(settings.causes, tuple | None)
    )
    if not sound:
        raise ValueError("`design` does not fit the rest")
