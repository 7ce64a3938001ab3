"""Telling when the outcome is among its own covariates."""

import numpy as np

from ..base.errors import quoted
from .schema import Schema
from .survival_data import SurvivalData

_FIRST = 32  # rows, which clear nearly every column


def _copies(data: SurvivalData) -> list[str]:
    """The columns that are the time or the event itself."""
    rows = data.rows
    x = np.asarray(rows.x)[: data.n]
    copies = []
    for outcome in np.asarray(rows.time)[: data.n], np.asarray(rows.event)[: data.n]:
        if outcome.min() != outcome.max():
            suspects = np.flatnonzero((x[:_FIRST] == outcome[:_FIRST, None]).all(0))
            copies += [data.labels.terms[j] for j in suspects if np.array_equal(x[:, j], outcome)]
    return copies


def on_both_sides(terms: list[str]) -> str:
    return (
        f"The outcome is on both sides of the model: {quoted(terms)} is made from it. No subject's "
        "outcome is known in advance, so the coefficients are wrong and every figure flatters the "
        "model. For an effect that changes with time, use `split_follow_up`."
    )


def leak_cautions(source: SurvivalData | Schema) -> list[str]:
    """A sentence if some of the terms, strata or offsets hold the outcome.

    A formula can show that. Concrete rows can also show a column that is a copy of the outcome.
    """
    labels = source.labels
    terms = [term for term, is_column in labels.leaks if term in labels.terms or not is_column]
    if labels.terms and isinstance(source, SurvivalData):
        terms = list(dict.fromkeys(terms + _copies(source)))
    return [on_both_sides(terms)] if terms else []
