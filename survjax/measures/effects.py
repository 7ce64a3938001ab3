"""What the measures of the effects' size share."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..base.errors import InputError
from ..base.types import Scalar, TimeLike
from ..data.survival_data import SurvivalData
from ..models.base import Predictor
from ..models.capabilities import HasErrorDistribution
from ..models.fit import Fit
from ..models.linear import LinearFit, fitted_columns
from .evaluation import Evaluation

F = TypeVar("F", bound=Fit)


def on_data(fit: F, data: SurvivalData | None) -> F:
    """The fit, or for other data its slope refitted there.

    A measure of the scores alone would otherwise reward inflated coefficients on any data.
    """
    if data is None:
        return fit
    assert isinstance(fit, LinearFit)
    return fit.recalibrated(data)


def given_columns(
    evaluation: Evaluation[Predictor], given: Sequence[str] | None
) -> tuple[int, ...]:
    """The columns that a partial measure takes as given."""
    columns = () if given is None else evaluation.model.data.columns(given)
    if columns and evaluation.other is not None:
        raise InputError(
            "`given` and `data` cannot be combined: on other data the fit enters as one score."
        )
    return columns


def adjusted(fit: Fit, value: Scalar, n: Scalar) -> Scalar:
    """1 - (1 - R²)(n - 1)/(n - p - 1)."""
    p = fitted_columns(fit).sum()
    return 1 - (1 - value) * (n - 1) / (n - p - 1)


def several_scales(model: Predictor, horizon: TimeLike | None) -> str | None:
    if isinstance(model, HasErrorDistribution) and np.ndim(model.error_scale()):
        return "needs one scale for the error, but each stratum has its own"
    return None
