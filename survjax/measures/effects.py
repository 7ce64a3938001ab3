"""What the measures of the effects' size share."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..base.errors import InputError
from ..base.types import Scalar, TimeLike
from ..data.named_terms import named_columns
from ..data.survival_data import SurvivalData
from ..models.base import Predictor
from ..models.fit import Fit
from ..models.linear import fitted_columns
from ..models.refitting import slope_refitted
from ..models.structure import KnownError, LinearScore
from .evaluation import Evaluation

F = TypeVar("F", bound=Fit)


def on_data(model: Predictor, data: SurvivalData | None, kind: type[F]) -> F:
    """The fit; or on other data a fit of the model's slope there, which is of this `kind` too.

    A measure of the scores alone would otherwise reward inflated coefficients on any data.
    """
    if data is not None:
        assert isinstance(model, LinearScore)
        model = slope_refitted(model, data)
    assert isinstance(model, kind)
    return model


def given_columns(
    evaluation: Evaluation[Predictor], given: Sequence[str] | None
) -> tuple[int, ...]:
    """The columns that a partial measure takes as given."""
    columns = () if given is None else named_columns(evaluation.model.schema, given, "given")
    if columns and evaluation.other is not None:
        raise InputError(
            "`given` and `data` cannot be combined: on other data the fit enters as one score."
        )
    return columns


def adjusted(fit: Fit, value: Scalar, n: Scalar) -> Scalar:
    """1 - (1 - R²)(n - 1)/(n - p - 1)."""
    p = 0 if fit.held else fitted_columns(fit).sum()
    return 1 - (1 - value) * (n - 1) / (n - p - 1)


def several_scales(model: Predictor, horizon: TimeLike | None) -> str | None:
    if isinstance(model, KnownError) and np.ndim(model.error_scale()):
        return "needs one scale for the error, but each stratum has its own"
    return None
