"""Polynomials and splines, with a line for each of their columns."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....base.errors import InputError
from ....base.script import Script
from ....base.text import sum_of
from ....base.types import Host
from ...values import Value
from ..calls import whole, word
from ..polynomials import MAX_DEGREE, exponents
from ..splines import BEYOND
from ..syntax import Node
from .expressions import Expressions

_STRAIGHT_TAILS = ("rcs", "ns", "cr")
_NEGLIGIBLE = 1e-11  # of a column's size: what rounding leaves of a term that is zero
_CANCELLING = 1e4  # so much larger than their sum, terms of twelve digits leave it eight
_HIGHEST_DEGREE = 10


def basis_columns(expressions: Expressions, node: Node, count: int) -> list[str]:
    """The names of the lines that hold its `count` columns."""
    while not node.calls("poly", "bs", "cc", *_STRAIGHT_TAILS):  # brackets, or I()
        node = node.children[0]
    script = expressions.script
    if node.calls("poly"):
        codes = _polynomial(expressions, node, count)
    else:
        codes = _spline(expressions, node)
    stem = script.numbered("b")
    return [script.assign(script.fresh(f"{stem}_{j}"), code) for j, code in enumerate(codes, 1)]


def _polynomial(expressions: Expressions, node: Node, count: int) -> list[str]:
    script = expressions.script
    arguments = expressions.arguments(node).rest
    columns = [child for child in arguments if expressions.scope.value(child).per_row]
    degree = next(d for d in itertools.count(1) if math.comb(len(columns) + d, d) - 1 == count)
    recurrences = expressions.scope.memory.get(node.key)  # a raw polynomial has none
    powers = []
    for place, column in enumerate(columns):
        u = script.assign(script.numbered("u"), expressions.number(column), f"for {node.source}")
        if recurrences is None:
            powers.append([f"{u} ** {power}.0" for power in range(1, degree + 1)])
            continue
        steps = recurrences[place]
        names = ["0", script.number(steps[0, 0] ** -0.5)]
        for (_, last), (shift, norm) in itertools.pairwise(steps):
            code = f"({u} - {script.number(shift)}) * {names[-1]}"
            if last:
                code += f" - {script.number(last)} * {names[-2]}"
            names.append(script.assign(script.numbered("p"), f"({code}) / {script.number(norm)}"))
        powers.append(names[2:])
    return [
        " * ".join(codes[power - 1] for codes, power in zip(powers, each, strict=True) if power)
        for each in exponents(len(columns), degree)
    ]


class _Piece(NamedTuple):
    """A spline's columns between two knots, as coefficients of powers x columns."""

    low: float
    high: float
    from_low: Host  # in powers of the distance from `low`
    from_high: Host

    @staticmethod
    def of(
        basis: Callable[[Host], Host], low: float, high: float, degree: int, most: int
    ) -> "_Piece":
        """The polynomials of this `degree` through the evaluator's values, padded to `most`."""
        width = high - low
        # At Chebyshev's points the interpolation is well conditioned.
        points = low + width * (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
        values = basis(points)
        units = width ** np.arange(degree + 1)[:, None]

        def about(end: float) -> Host:
            powers = np.vander((points - end) / width, increasing=True)
            return np.pad(np.linalg.solve(powers, values) / units, ((0, most - degree), (0, 0)))

        return _Piece(low, high, from_low=about(low), from_high=about(high))


def _sizes(coefficients: Host, distance: float) -> Host:
    return np.abs(coefficients) * distance ** np.arange(len(coefficients))[:, None]


def _cleaned(coefficients: Host, distance: float, size: Host) -> Host:
    return np.where(_sizes(coefficients, distance) > _NEGLIGIBLE * size[None], coefficients, 0)


def _powers(base: str, degree: int) -> list[str]:
    return [base if power == 1 else f"{base}**{power}" for power in range(1, degree + 1)]


def _truncated_powers(script: Script, u: str, pieces: list[_Piece], size: Host) -> list[str] | None:
    """The first piece, and what each knot adds; or None if those terms would cancel too much."""
    first = pieces[0]
    degree = len(first.from_low) - 1
    terms = [_cleaned(first.from_high, first.high - first.low, size)]
    for before, after in itertools.pairwise(pieces):
        shorter = min(before.high - before.low, after.high - after.low)
        terms.append(_cleaned(after.from_low - before.from_high, shorter, size))
    whole_width = pieces[-1].high - first.low
    if np.any(sum(_sizes(term, whole_width).sum(0) for term in terms) > _CANCELLING * size):
        return None
    words = ["", *_powers(f"({u} - {script.number(first.high)})" if first.high else u, degree)]
    for piece in pieces[1:]:
        knot = script.number(piece.low)
        beyond = script.call("maximum", f"{u} - {knot}" if piece.low else u, "0")
        words += [f"({u} >= {knot})", *_powers(beyond, degree)]
    return [sum_of(zip(column, words, strict=True)) for column in np.vstack(terms).T]


def _piece_by_piece(script: Script, u: str, pieces: list[_Piece], size: Host) -> list[str]:
    within = ", ".join(f"{u} < {script.number(piece.high)}" for piece in pieces[:-1])
    each = []
    for piece in pieces:
        words = ["", *_powers(f"({u} - {script.number(piece.low)})", len(piece.from_low) - 1)]
        columns = _cleaned(piece.from_low, piece.high - piece.low, size).T
        each.append([sum_of(zip(column, words, strict=True), exact=True) for column in columns])
    if len(pieces) == 1:
        return each[0]
    return [
        script.call("select", f"[{within}]", f"[{', '.join(earlier)}]", f"1.0 * ({last})")
        for *earlier, last in zip(*each, strict=True)
    ]


def _spline(expressions: Expressions, node: Node) -> list[str]:
    """The evaluator's own columns, which are polynomials between the knots."""
    script = expressions.script
    named = expressions.arguments(node).named
    options = {name: expressions.scope.value(child) for name, child in named.items()}
    learnt = expressions.scope.memory[node.key]
    knots = np.unique(learnt[0] if node.calls("cr", "cc") else learnt)
    rule = word(options.get("extrapolation"), "extrapolation", BEYOND)
    degree = whole(options["degree"], "degree", 0, MAX_DEGREE) if "degree" in options else 3
    if degree > _HIGHEST_DEGREE:
        raise InputError(
            f"`{node.source}` cannot be written out: above degree {_HIGHEST_DEGREE}, its powers "
            "lose their digits."
        )

    low, high = map(script.number, knots[[0, -1]])
    code = expressions.number(named["x"])
    inside = ""
    if rule == "zero":
        code = script.held(code)
        inside = f"(({code} >= {low}) & ({code} <= {high}))"
    if rule == "clip":
        code = script.call("clip", code, low, high)
    if node.calls("cc"):
        code = f"{low} + ({code} - {low}) % ({high} - {low})"
    u = script.assign(script.numbered("u"), code, f"for {node.source}")

    def basis(points: Host) -> Host:
        return expressions.applied(node, x=Value("number", points, True)).data

    pieces = [_Piece.of(basis, *ends, degree, degree) for ends in itertools.pairwise(knots)]
    if node.calls(*_STRAIGHT_TAILS) and rule == "extend":
        width = knots[-1] - knots[0]
        pieces.insert(0, _Piece.of(basis, knots[0] - width, knots[0], 1, degree))
        pieces.append(_Piece.of(basis, knots[-1], knots[-1] + width, 1, degree))
    size = np.abs(basis(np.linspace(knots[:-1], knots[1:], 5).ravel())).max(0)
    sums = _truncated_powers(script, u, pieces, size) or _piece_by_piece(script, u, pieces, size)
    return [f"{inside} * ({code})" if inside else code for code in sums]
