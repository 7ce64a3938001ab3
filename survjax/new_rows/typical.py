"""The typical value of each variable, which stands in wherever a contrast leaves one out."""

import math
from collections.abc import Mapping

import numpy as np

from ..base.inputs import Cell
from ..data.survival_data import SurvivalData
from .ranges import Ranges


def typical_values(data: SurvivalData) -> dict[str, Cell]:
    """Each variable's median or commonest level; without a formula, each column's median."""
    if data.labels.design is not None:
        return data.labels.design.typical(data)
    x = np.asarray(data.x, float)
    weights = np.broadcast_to(np.asarray(data.weights, float)[:, None], x.shape)
    order = np.argsort(x, 0)
    cumulative = np.cumsum(np.take_along_axis(weights, order, 0), 0)
    middle = np.argmax(cumulative >= (0.5 - 1e-12) * cumulative[-1], 0)
    medians = np.take_along_axis(x, order, 0)[middle, np.arange(data.p)]
    # After a split, the median of a period's column or of an interaction's is no subject's.
    derived = {period.column for period in data.labels.periods}
    products = {term for term, variables in data.labels.made_of if len(variables) > 1}
    columns = zip(data.names, data.labels.terms, medians.tolist(), strict=True)
    return {
        name: median
        for name, term, median in columns
        if name not in derived and term not in products
    }


def rounded_medians(typical: Mapping[str, Cell], ranges: Ranges) -> dict[str, Cell]:
    """A median is some subject's own value, so a file holds it only as a paper would print it.

    That is to three digits, or to a hundredth of the range if that is finer, as it is for a year.
    """
    shown = dict(typical)
    for name, (low, high) in ranges.items():
        value = typical.get(name)
        if isinstance(value, float) and not value.is_integer():
            size = min(abs(value), high - low or math.inf)
            shown[name] = round(value, max(2 - math.floor(math.log10(size)), 0))
    return shown
