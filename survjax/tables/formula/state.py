"""A formula's design as plain values, for a saved model; and back. Nothing in them is run."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, get_args

import numpy as np

from ...base.choices import WEIGHT_TYPES
from ..files.cells import Role
from ..files.columns import KeptColumns
from ..values import Kind, Value
from .matrix import Block
from .syntax import Node, label, parse
from .terms import Formula

_VALUE = tuple(field.name for field in dataclasses.fields(Value))
_SETTINGS = ("weight_type", "tolerance", "censored", "causes", "censoring_model")


def _written(value: Any) -> Any:
    """JSON has lists and plain numbers. Everything else is an object whose one key names it."""
    if isinstance(value, Node):
        return (
            {"name": [value.value, value.source]}
            if value.kind == "name"
            else {"expression": value.source}
        )
    if isinstance(value, Value):
        return {"value": {name: _written(getattr(value, name)) for name in _VALUE}}
    if isinstance(value, np.ndarray):
        return {"array": [value.shape, _written(value.ravel().tolist())]}
    if isinstance(value, dict):
        return {"pairs": _written(list(value.items()))}
    if isinstance(value, list | tuple | set | frozenset):
        return list(map(_written, value))
    value = value.item() if isinstance(value, np.generic) else value
    return (
        {"number": str(value)} if isinstance(value, float) and not math.isfinite(value) else value
    )


def _read(value: Any) -> Any:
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


def _remembered(nodes: Iterable[Node | None], memory: dict[Any, Any]) -> list[Any]:
    """What the fitted table taught these expressions, under the expressions themselves."""
    inner = {one.key: one for node in nodes if node for one in node.walk()}
    names = {one.value for one in inner.values() if one.kind == "name"}
    found = []
    for key, learnt in memory.items():
        if key[0] == "column" and key[1] in names:
            found.append([key, learnt])
        elif (own := key[1] if key[0] == "groups" else key) in inner:
            found.append([["groups" if key[0] == "groups" else "call", inner[own]], learnt])
    return found


def state_of(design: Any, terms: Sequence[str]) -> dict[str, Any]:
    """Only what these terms need. The ids of the subjects, above all, are left out."""
    parts = design.parts
    settings = design.settings
    wanted = set(terms)
    names = {term: ":".join(label(parts.variables[k]) for k in term) for term in parts.terms}
    strata = {k for k, node in enumerate(parts.variables) if node.calls("strata")}
    kept = tuple(term for term in parts.terms if names[term] in wanted or set(term) <= strata)
    parts, gone = dataclasses.replace(parts, terms=kept), set(parts.terms) - set(kept)
    used = [*(parts.variables[k] for k in parts.used), *parts.strata, *parts.offsets]
    memory = _remembered([*used, *parts.times, parts.status], design.memory)
    found = {field.name: getattr(parts, field.name) for field in dataclasses.fields(Formula)}
    found |= {name: getattr(settings, name) for name in _SETTINGS}
    found |= {"formula": design.formula, "weights": settings.weights, "ids": settings.cluster}
    found |= {"memory": memory, "fitted": {k: design.fitted[k] for k in parts.used}}
    found["blocks"] = [block for block in design.blocks if block.term not in gone]
    return {name: _written(value) for name, value in found.items()}


def parts_of(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a design but its `coding` and `settings`; and those of the latter."""
    found = {name: _read(value) for name, value in state.items()}
    memory = {}
    for (kind, *rest), learnt in found["memory"]:
        key = (kind, *rest) if kind == "column" else rest[0].key
        memory[(kind, key) if kind == "groups" else key] = learnt
    columns = {key[1]: value for key, value in memory.items() if key[0] == "column"}
    parts = Formula(**{field.name: found[field.name] for field in dataclasses.fields(Formula)})
    settings = {name: found[name] for name in (*_SETTINGS, "weights")}
    return {
        "formula": found["formula"],
        "parts": parts,
        "memory": memory,
        "fitted": found["fitted"],
        "blocks": [Block(*block) for block in found["blocks"]],
        "source": KeptColumns(columns, 0),
    }, settings | {"cluster": found["ids"]}


def blank_row(memory: dict[Any, Any]) -> KeptColumns:
    """One row in which each remembered column is missing."""
    values = {}
    for key, value in memory.items():
        if key[0] == "column":
            gap = np.full(1, np.nan)
            codes = None if value.codes is None else gap
            ahead = None if value.ahead is None else gap
            values[key[1]] = value.replace(data=gap, codes=codes, ahead=ahead)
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


def check_parts(design: Any) -> None:
    """Raise unless a design from a file has parts of the types that `state_of` writes."""
    parts = design.parts
    settings = design.settings
    optional = parts.status, parts.cluster, settings.weights, settings.cluster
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
