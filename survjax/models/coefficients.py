"""Coefficients with their errors, and their tables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.text import Table, number, p_value
from ..base.types import Host
from ..numerics.significance import critical_z


class Estimates(NamedTuple):
    """The coefficients that a report shows."""

    names: Sequence[str]
    values: Host
    errors: Host


def wald_tests(estimate: Host, se: Host) -> tuple[Host, list[float]]:
    """Each coefficient's z, and its two-sided p-value."""
    with np.errstate(all="ignore"):
        scores = estimate / se
    return scores, [math.erfc(abs(z) / math.sqrt(2)) for z in scores]


def wald_table(names: Sequence[str], estimate: Host, se: Host, label: str = "coef") -> Table:
    body = []
    scores, p_values = wald_tests(estimate, se)
    for name, value, error, z, p in zip(names, estimate, se, scores, p_values, strict=True):
        shown_z = "NaN" if np.isnan(z) else f"{z:.2f}"
        body.append([name, number(value), number(error), shown_z, p_value(p)])
    return Table(["", label, "se", "z", "p"], body)


def hazard_ratio_table(
    names: Sequence[str], coef: Host, se: Host, level: float, in_basis: Sequence[bool]
) -> Table:
    """Wald's table, with hazard ratios and their limits.

    The columns marked `in_basis` belong to a spline or a polynomial, and get none: no subject
    can differ from another by one unit in such a column alone.
    """
    plain = wald_table(names, coef, se)
    with np.errstate(over="ignore"):
        ratios = np.exp(coef[:, None] + critical_z(level) * se[:, None] * [0, -1, 1])
    body = []
    for column, row in enumerate(plain.body):
        cells = ["", "", ""] if in_basis[column] else list(map(number, ratios[column]))
        body.append([*row, *cells])
    headings = ["hazard ratio", f"lower {100 * level:g}%", f"upper {100 * level:g}%"]
    footnote = ""
    if any(in_basis):
        footnote = "Columns of a spline or polynomial have no hazard ratio: none can change alone."
    return Table([*plain.header, *headings], body, footnote)
