"""One model from its fits on several imputed tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..models.fit import Fit
from ..models.saved import SavedModel
from ..new_rows.subjects import aligned


def coded_alike(fits: Sequence[Fit]) -> list[Fit]:
    """The fits, all with the first one's knots and centres, so that their coefficients match."""
    first = fits[0].data

    def coding(fit: Fit) -> Any:
        return getattr(fit.data.labels.design, "coding", None)

    return [f if coding(f) == coding(fits[0]) else f.refit(aligned(first, f.data)) for f in fits]


def pooled_model(fits: Sequence[Fit]) -> SavedModel:
    """The mean of the coefficients and of the baselines at one centre, with Rubin's errors."""
    first, *_ = each = [fit.portable() for fit in fits]
    knots = [np.asarray(getattr(one.equation, "knots", ())) for one in each]
    if any(one.labels.strata != first.labels.strata for one in each):
        raise InputError("The tables have different strata, so their baselines cannot be pooled.")
    if any(not np.array_equal(own, knots[0]) for own in knots):
        raise InputError("The fits' knots in time differ, so their baselines cannot be pooled.")
    centre = np.asarray(first.equation.centre)
    equation = first.equation.pooled([one.equation.recentred(centre) for one in each])
    history = *first.history, f"It was pooled over {len(each)} imputed tables by Rubin's rules."
    last = min(one.last_time for one in each)
    return SavedModel(first.replace(equation=equation, history=history, last_time=last))
