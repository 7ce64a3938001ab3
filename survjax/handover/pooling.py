"""One model from its fits on several imputed tables."""

import abc
from collections.abc import Sequence

import numpy as np

from ..backend.tracing import is_traced
from ..base.errors import InputError
from ..base.inputs import Label
from ..data.samples import events_observed
from ..models.base import outcome_of
from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.subjects import aligned
from .models import HandedOver, fit_or_model


class Imputed(abc.ABC):
    """The result of `pool`, as the rooms below it know it."""

    @abc.abstractmethod
    def imputed_fits(self) -> Sequence[Fit]:
        """The fit on each table, all coded alike."""


def models_behind(source: HandedOver | Imputed, cause: Label, what: str) -> list[Fit | Model]:
    """The one concrete fit or model, or the fit on each imputed table, for this cause."""
    found = source.imputed_fits() if isinstance(source, Imputed) else [fit_or_model(source)]
    if is_traced(found) or not found[0]._single():
        raise InputError(
            f"`{what}` needs one concrete fit. Under `jit`, `bootstrap` or `simulate`, use the "
            "fit's `coef`, `cov` or `linear_predictor`."
        )
    return [model.for_cause(cause) for model in found]


def complete_df(fits: Sequence[Fit | Model]) -> float:
    """With censoring the events, not the rows, give the complete data's degrees of freedom."""
    events = min(events_observed(outcome_of(fit)) for fit in fits)
    _, coefficients, _ = fits[0].estimates()
    return max(events - np.isfinite(coefficients).sum(), 1)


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
        typical=fits[0].typical_to_hand_over(),
        last_time=min(model.follow_up_end() for model in models),
    )
