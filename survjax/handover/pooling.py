"""One model from its fits on several imputed tables."""

from collections.abc import Sequence

import numpy as np

from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.subjects import aligned


def _coding(fit: Fit) -> str | None:
    design = fit.data.labels.design
    return None if design is None else design.coding


def coded_alike(fits: Sequence[Fit]) -> list[Fit]:
    """The fits, all with the first one's knots and centres, so that their coefficients match."""
    first = fits[0]
    alike = []
    for fit in fits:
        if _coding(fit) != _coding(first):
            fit = fit.refit(aligned(first.data, fit.data))
        alike.append(fit)
    return alike


def pooled_model(fits: Sequence[Fit]) -> Model:
    """The mean of the coefficients and of the baselines at one centre, with Rubin's errors."""
    models = [fit.without_rows() for fit in fits]
    first = models[0]
    for model in models:
        first.check_poolable(model)
    centre = np.asarray(first.centre)
    pooled = first.pooled([model.recentred(centre) for model in models])
    line = f"It was pooled over {len(models)} imputed tables by Rubin's rules."
    return pooled.described(
        history=(*first.description.history, line),
        last_time=min(model.follow_up_end() for model in models),
    )
