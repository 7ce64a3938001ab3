"""Preparing a fit, other data and options for a measure's program."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..base.errors import InputError, warn
from ..base.precision import as_float
from ..base.tracing import is_traced
from ..base.types import Index, Scalar
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..models.linear import LinearFit
from ..models.newdata import fitted_strata
from ..models.padding import padded, padded_like

L = TypeVar("L", bound=LinearFit)


M = TypeVar("M", bound=Fit)


def in_shape_class(fit: M, data: SurvivalData | None) -> tuple[M, SurvivalData | None]:
    """A fit and any other data, padded so that all small models share a measure's program."""
    if is_traced(data):
        return fit, data
    return padded(fit), None if data is None else padded_like(fit, data)


def scored_rows(fit: M, data: SurvivalData) -> tuple[M, Rows, Index]:
    """For predictions: `in_shape_class`, and the fit's code for each row's stratum."""
    wide, sample = in_shape_class(fit, data)
    return wide, (sample or data).rows, fitted_strata(fit.data, data)


def on_data(fit: L, data: SurvivalData | None) -> L:
    """The fit, or for other data its slope refitted there.

    A measure of the scores alone would otherwise reward inflated coefficients on any data.
    """
    return fit if data is None else fit.recalibrated(data)


def given_columns(
    fit: Fit, given: Sequence[str] | None, data: SurvivalData | None = None
) -> tuple[int, ...]:
    """The columns that a partial measure takes as given."""
    columns = () if given is None else fit.data.columns(given)
    if columns and data is not None:
        raise InputError(
            "`given` and `data` cannot be combined: on other data the fit enters as one score."
        )
    return columns


def as_horizon(horizon: Any, fit: Fit | None = None) -> Scalar | None:
    """A horizon as an array, with a warning if the fit's curves end before it."""
    if horizon is None:
        return None
    if not is_traced(horizon):
        if np.ndim(horizon) or isinstance(horizon, str) or np.isnan(horizon):
            raise InputError(f"`horizon` must be one number; got {horizon!r}.")
        if fit is not None and fit.curves in ("path", "incidence") and not is_traced(fit.data):
            last = np.asarray(fit.data.rows.time)[np.asarray(fit.data.rows.weight) > 0].max()
            if horizon > last:
                warn(
                    f"The horizon {horizon:g} lies past the last observed time, {last:g}; the "
                    "curves stay flat from there."
                )
    return as_float(horizon)


def adjusted(fit: Fit, value: Scalar, n: Scalar) -> Scalar:
    """1 - (1 - R²)(n - 1)/(n - p - 1)."""
    return 1 - (1 - value) * (n - 1) / (n - fit.fitted_columns().sum() - 1)
