"""A design's columns as arithmetic that can be typed into NumPy."""

import json
import keyword
import re
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...base.text import digits, sum_of
from ...base.types import Host
from ..files.columns import KeptColumns
from ..values import Value
from .evaluate import RESERVED, Scope
from .matrix import each_column
from .syntax import Node, column_node

_FUNCTIONS = {"pmin": "minimum", "pmax": "maximum", "ifelse": "where", "ceiling": "ceil"}
_FUNCTIONS |= {"is.na": "isnan", "xor": "logical_xor"}
_AS_THEY_ARE = ("I", "offset", "as.numeric", "as.double", "as_numeric", "strata")
_OF_LABELS = (
    "factor",
    "C",
    "as.factor",
    "as_factor",
    "ordered",
    "as.ordered",
    "relevel",
    "droplevels",
)
_OPERATORS = {"^": "**", "%%": "%", "%/%": "//"}
_SPLINES = ("rcs", "ns", "bs", "cr", "cc")


def identifier(name: str) -> str:
    word = re.sub(r"\W", "_", name)
    return word if word.isidentifier() and not keyword.iskeyword(word) else f"_{word}"


def literal(level: Any) -> str:
    return json.dumps(level, ensure_ascii=False) if isinstance(level, str) else repr(level)


class Speller:
    """Spells each column. `lines` gather their helpers, such as a spline's columns."""

    def __init__(self, design: Any) -> None:
        self.design, self.memory, self.lines = design, design.memory, list[str]()
        self._bases: dict[int, list[str]] = {}

    def expression(self, node: Node) -> str:
        parts, learnt = node.children, self.memory.get(node.key)
        if node.kind == "name":
            reserved = node.value in RESERVED and node.source == node.value
            return digits(RESERVED[node.value].data[0]) if reserved else identifier(node.value)
        if node.kind in ("number", "text"):
            return literal(node.value) if node.kind == "text" else node.value.rstrip("L")
        if node.kind == "unary":
            inner = self.expression(parts[0])
            return f"logical_not({inner})" if node.value == "!" else f"({node.value}{inner})"
        if node.kind == "chain":
            return self._chain(node)
        if node.kind != "call" or (
            node.calls(*_AS_THEY_ARE, *_OF_LABELS) and "labels" not in node.tags
        ):
            return self.expression(parts[0])
        if isinstance(learnt, Value) and not learnt.has_levels:  # a summary of the fitted rows
            values = list(map(digits, learnt.data))
            return values[0] if len(values) == 1 else f"[{', '.join(values)}]"
        if node.calls("scale", "center"):
            middle, spread = learnt if node.calls("scale") else (learnt, 1)
            return f"(({self.expression(parts[0])} - {digits(middle)}) / {digits(spread)})"
        if node.calls("log") and len(parts) == 2:
            return f"(log({self.expression(parts[0])}) / log({self.expression(parts[1])}))"
        if any(node.tags) or node.calls("cut"):
            return node.source
        listed = ", ".join(map(self.expression, parts))
        return (
            f"[{listed}]"
            if node.calls("c")
            else f"{_FUNCTIONS.get(node.value, node.value)}({listed})"
        )

    def _chain(self, node: Node) -> str:
        text = self.expression(node.children[0])
        for symbol, child in zip(node.tags, node.children[1:], strict=True):
            other = self.expression(child)
            if symbol == "%in%":
                text = f"isin({text}, {other})"
            else:
                text = f"{text} {_OPERATORS.get(symbol, symbol)} {other}"
        return f"({text})"

    def _level(self, node: Node, value: Value, level: int) -> str:
        if node.calls("cut") and (
            ends := re.fullmatch(r"([(\[])(.+),(.+)([)\]])", value.levels[level])
        ):
            breaks, inner = self._breaks(node), self.expression(node.children[0])
            low, high = (
                min(breaks, key=lambda b: abs(b - float(e)) if b != float(e) else 0)
                for e in ends.group(2, 3)
            )
            below = f"({inner} {'>' if ends[1] == '(' else '>='} {digits(low)})"
            return f"({below} & ({inner} {'<' if ends[4] == ')' else '<='} {digits(high)}))"
        if value.kind == "logical":
            return self.expression(node) if level else f"logical_not({self.expression(node)})"
        return f"({self.expression(node)} == {literal(value.names[level])})"

    def _breaks(self, node: Node) -> Host:
        if (learnt := self.memory.get(node.key)) is not None:
            return np.asarray(learnt)
        given = node.children[node.tags.index("breaks") if "breaks" in node.tags else 1]
        return Scope(self.design.source, dict(self.memory), False).constant(given).data

    def _basis(self, k: int) -> list[str]:
        """A line for each column of a spline or polynomial, as powers that are exact for it."""
        node, count = self.design.parts.variables[k], len(self._bases) + 1
        inner = self.expression(node.children[0])
        names = [f"b{count}_{j + 1}" for j in range(len(self.design.fitted[k].columns))]
        try:
            forms = self._powers(node, f"u{count}")
        except InputError:
            forms = None
        if forms is None:
            self.lines.append(f"# {', '.join(names)} are the columns of R's {node.source}")
            return names
        self.lines.append(f"u{count} = {inner}  # for {node.source}")
        self.lines += [f"{name} = {form}" for name, form in zip(names, forms, strict=True)]
        return names

    def _powers(self, node: Node, u: str) -> list[str] | None:
        learnt, knots = self.memory.get(node.key), np.zeros(0)
        if node.calls(*_SPLINES):
            knots = np.unique(learnt[0] if isinstance(learnt, tuple) else learnt)
            origin, width = knots[0], knots[-1] - knots[0]
            reach = 0.5 * width * node.calls("rcs", "ns")
            edges = np.unique([knots[0] - reach, *knots, knots[-1] + reach])
        else:  # an orthogonal polynomial's first step holds the mean
            origin = 0.0 if learnt is None else float(np.ravel(learnt[0])[0])
            width = max(abs(origin) / 4, 1.0)
            edges = origin + width * np.array([-1.0, 1.0])
        grid = np.linspace(edges[:-1], edges[1:], 40).ravel()
        alone = Node(
            "call", node.value, node.source, (column_node("u"), *node.children[1:]), node.tags
        )
        memory = self.memory | ({} if learnt is None else {alone.key: learnt})
        memory.pop(("column", "u", "value"), None)
        values = (
            Scope(KeptColumns({"u": Value("number", grid, True)}, len(grid)), memory, False)
            .variable(alone)
            .data
        )

        def shifted(point: float) -> str:
            return f"{u} {'-' if point > 0 else '+'} {digits(abs(point))}" if point else u

        for degree in (3, 2, 1, 4, 5) if knots.size else range(1, 13):
            inside = knots[(knots > grid.min()) & (knots < grid.max())]
            powers = [*range(degree + 1), *[degree] * len(inside)]
            bases = [grid - origin] * (degree + 1) + [np.maximum(grid - one, 0) for one in inside]
            words = [f"({shifted(origin)})"] * (degree + 1) + [
                f"maximum({shifted(one)}, 0)" for one in inside
            ]
            design = np.column_stack([(b / width) ** d for b, d in zip(bases, powers, strict=True)])
            slopes, size = np.linalg.lstsq(design, values, rcond=None)[0], np.abs(values).max(0)
            if np.all(np.abs(design @ slopes - values).max(0) <= 1e-10 * size):
                slopes = (
                    slopes
                    * (np.abs(slopes) > 1e-10 * size[None])
                    / (width ** np.array(powers))[:, None]
                )
                words = [
                    w * (d > 0) + f"**{d}" * (d > 1) for w, d in zip(words, powers, strict=True)
                ]
                return [sum_of(zip(column, words, strict=True)) for column in slopes.T]
        return None

    def _piece(self, k: int, level: int) -> str:
        node, value = self.design.parts.variables[k], self.design.fitted[k]
        if value.columns:
            if k not in self._bases:
                self._bases[k] = self._basis(k)
            return self._bases[k][level]
        if value.has_levels or value.kind == "logical":
            return self._level(node, value, level)
        return self.expression(node)

    def columns(self, places: list[int]) -> list[str]:
        every = [
            p for _, product in self.design.blocks for p in each_column(product, self.design.fitted)
        ]
        return [" * ".join(self._piece(k, level) for k, level, _ in every[j]) for j in places]
