"""R's functions that make factors: `factor`, `relevel` and `cut`."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import note, quoted
from ...base.types import Host
from ..values import Refusal, Value
from .calls import Call, flag, function, listed, whole
from .operators import in_sorted_order
from .syntax import Node

MAX_LEVELS = 1000


def _words(value: Value, name: str) -> Value:
    """A list of constants as a factor, which keeps each entry's spelling and name."""
    if value.per_row or value.missing.any():
        raise Refusal(f"`{name}` must be a list without NA, such as c('a', 'b').")
    return value.as_factor()


def _in_order(words: Value) -> tuple[list[str], list[Any]]:
    places = words.data.astype(int)
    return [words.levels[k] for k in places], [words.names[k] for k in places]


def _relabelled(factor: Value, labels: Value) -> Value:
    levels, names = _in_order(_words(labels, "labels"))
    count = len(factor.levels) - factor.unseen
    if len(levels) == 1 and count > 1:
        levels = names = [f"{levels[0]}{k + 1}" for k in range(count)]
    if len(levels) != count:
        raise Refusal(
            f"it has {len(levels)} labels for the {count} levels {quoted(factor.levels)}."
        )
    factor.require_seen("The factor")
    return factor.relabelled(levels, names).replace(labels=None, codes=None)


def _with_chosen_levels(call: Call, x: Value, levels: Value) -> Value:
    """The levels that the user lists. A labelled column's may be its codes or its labels."""
    spellings, names = _in_order(_words(levels, "levels"))
    if len(set(spellings)) < len(spellings):
        raise Refusal("`levels` lists a level twice.")
    factor = x.as_factor()
    if x.labels and not set(spellings) & set(factor.levels):
        spellings = names = [x.labels.get(n, s) for n, s in zip(names, spellings, strict=True)]
    chosen = factor.with_levels(spellings, names)
    if call.fitting and chosen.missing.all():
        raise Refusal(f"none of `levels` is among the values {quoted(factor.levels)}.")
    return chosen


@function("factor", "C", "ordered", "as.ordered", labels=True)
def _factor(
    call: Call,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = None,
    ordered: Value | None = None,
) -> Value:
    arguments = zip(call.node.tags, call.node.children, strict=True)
    if any(tag.startswith("ex") and node.source == "NULL" for tag, node in arguments):
        raise Refusal("NA cannot be a level. Write ifelse(is.na(x), 'missing', x).")
    is_ordered = flag(ordered, "ordered", x.kind == "ordered" or "ordered" in call.node.value)
    factor = _with_chosen_levels(call, x, levels) if levels else x.as_factor().observed()
    if exclude and not exclude.missing.all():
        gone = _words(exclude.take(~exclude.missing), "exclude").levels
        kept = [k for k, level in enumerate(factor.levels) if level not in gone]
        factor = factor.with_levels(
            [factor.levels[k] for k in kept], [factor.names[k] for k in kept]
        )
    if is_ordered and not levels:
        in_sorted_order(factor)
    factor = factor.like(*call.learn(lambda: (factor.levels, factor.names)))
    factor = factor.replace(kind="ordered" if is_ordered else "factor")
    return _relabelled(factor, labels) if labels else factor


@function("as.factor", "as_factor", labels=True)
def _as_factor(call: Call, x: Value) -> Value:
    return x if x.kind in ("factor", "ordered") else _factor(call, x)


@function("droplevels", labels=True)
def _droplevels(call: Call, x: Value) -> Value:
    return _factor(call, x)


@function("relevel", labels=True)
def _relevel(call: Call, x: Value, ref: Value) -> Value:
    """A number for `ref` counts a factor's levels, as in R; for anything else it is a value."""
    factor = _as_factor(call, x)
    if len(ref.data) != 1:
        raise Refusal("`ref` must be one level.")
    (spelling,), (name,) = _in_order(_words(ref, "ref"))
    known = factor.levels[: len(factor.levels) - factor.unseen]
    first = spelling if spelling in known else (x.labels or {}).get(name)
    if x is factor and ref.kind == "number" and name in range(1, len(known) + 1):
        if first not in (None, known[name - 1]) and call.fitting:
            note(
                f"In `{call.node.source}` the number counts levels, as in R, so the reference is "
                f"'{known[name - 1]}'. For the level '{first}', put it in quotes."
            )
        first = known[name - 1]
    if first not in known:
        raise Refusal(f"'{spelling}' is not among the levels {quoted(known)}.")
    order = sorted(range(len(factor.levels)), key=lambda k: factor.levels[k] != first)
    moved = factor.with_levels([factor.levels[k] for k in order], [factor.names[k] for k in order])
    return moved.replace(kind="factor", unseen=factor.unseen)


def _equal_widths(values: Host, count: int) -> Host:
    """Breaks over the range, with the outer two moved out by a thousandth of it."""
    if np.isnan(values).all() or np.isinf(values).any():
        raise Refusal("the values must be finite. List the breaks instead.")
    low = np.nanmin(values)
    high = np.nanmax(values)
    margin = (high - low or abs(low) or 1) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, count + 1)
    return np.array([low - margin, *np.linspace(low, high, count + 1)[1:-1], high + margin])


def _interval_labels(breaks: Host, right: bool, closed: bool, digits: int) -> list[str]:
    """As in R, with more digits if two breaks would otherwise read alike."""
    for places in range(digits, 18):
        ends = [f"{edge + 0.0:.{places}g}".replace("inf", "Inf") for edge in breaks]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if closed and right:
        labels[0] = "[" + labels[0][1:]
    elif closed:
        labels[-1] = labels[-1][:-1] + "]"
    return labels


def _interval_names(node: Node, breaks: Host) -> list[str]:
    """Plain listed breaks name their coefficients in pandas' spelling, such as `(50, 60]`."""
    numbers = [n.value for n in node.children[1].walk() if n.kind == "number"]
    whole_numbers = all(map(str.isdigit, numbers)) and np.all(breaks % 1 == 0)
    edges = [int(edge) for edge in breaks] if whole_numbers else list(breaks)
    return [str(interval) for interval in pd.cut(np.zeros(1), edges).categories]


@function("cut")
def _cut(
    call: Call,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    dig_lab: Value | None = None,
    ordered_result: Value | None = None,
) -> Value:
    if x.kind in ("date", "logical"):
        raise Refusal(f"cut() needs numbers, not a {x.kind}. Write as.numeric(x).")
    values = x.numbers()
    edges = np.sort(listed(breaks, "breaks"))
    if len(edges) == 1:
        count = whole(breaks, "breaks", 2, MAX_LEVELS)
        edges = call.learn(lambda: _equal_widths(values, count))
    if len(set(edges)) < len(edges):
        raise Refusal("two breaks are equal, as when quantiles tie. List distinct breaks.")
    upper = flag(right, "right", True)
    closed = flag(include_lowest, "include.lowest")
    place = np.searchsorted(edges, values, side="left" if upper else "right") - 1.0
    if closed and upper:
        place[values == edges[0]] = 0
    elif closed:
        place[values == edges[-1]] = len(edges) - 2
    place[(place < 0) | (place > len(edges) - 2)] = np.nan
    numbered = Value("number", place, x.per_row)
    if labels and labels.kind == "logical" and not flag(labels, "labels"):
        return numbered.replace(data=place + 1)
    digits = whole(dig_lab, "dig.lab", 1, 15) if dig_lab else 3
    levels = _interval_labels(edges, upper, closed, digits)
    plain = len(call.node.children) == 2 and call.node.children[1].calls("c")
    names = _interval_names(call.node, edges) if plain else levels
    kind = "ordered" if flag(ordered_result, "ordered_result") else "factor"
    factor = numbered.replace(kind=kind, levels=tuple(levels), names=tuple(names))
    if labels and len(labels.data) != len(levels):
        raise Refusal(f"it has {len(labels.data)} labels for {len(levels)} intervals.")
    return _relabelled(factor, labels) if labels else factor
