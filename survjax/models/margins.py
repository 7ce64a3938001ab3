"""Coefficients of a term that another contains, whose own tests depend on the coding."""

import dataclasses
from collections.abc import Sequence

from ..base.text import Section, Table
from ..data.hierarchy import Hierarchy
from .base import Predictor, by_cause

_COEFFICIENT_AND_ERROR = "", "coef", "mean slope", "se"
_FOOTNOTE = (
    "The coefficient of a term within another holds only where the other's variables are at zero "
    "or at\ntheir reference. `anova` tests such a term, and `contrast` gives its effects."
)


def _contained(model: Predictor) -> set[str]:
    """Their names, as a table has them."""
    names: set[str] = set()
    for opening, part in by_cause(model).items():
        if part.schema.labels.made_of:
            hierarchy = Hierarchy.of(part.schema)
            terms = filter(hierarchy.after, hierarchy.terms)
            names.update(opening + part.schema.names[j] for j in hierarchy.columns(terms))
    return names


def with_margins_noted(table: Table, model: Predictor) -> Table:
    """A table of coefficients as R prints it, with a word of warning."""
    if "p" not in table.header or not _contained(model):
        return table
    return dataclasses.replace(table, footnote=f"{table.footnote}\n{_FOOTNOTE}".strip())


def without_marginal_tests(sections: Sequence[Section], model: Predictor) -> list[Section]:
    """For a report, whose readers quote what they see: no test or ratio that depends on a zero."""
    return [_blanked(part, model) if isinstance(part, Table) else part for part in sections]


def _blanked(table: Table, model: Predictor) -> Table:
    contained = _contained(model)
    if "p" not in table.header or not contained:
        return table
    kept = [heading in _COEFFICIENT_AND_ERROR for heading in table.header]
    body = []
    for row in table.body:
        column, _, _ = row[0].partition(":spline[")  # the further coefficients of a varying effect
        if column in contained:
            row = [cell if keep else "" for cell, keep in zip(row, kept, strict=True)]
        body.append(row)
    noted = table if _FOOTNOTE in table.footnote else with_margins_noted(table, model)
    return dataclasses.replace(noted, body=body)
