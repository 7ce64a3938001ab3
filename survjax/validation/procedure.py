"""`procedure`: a user's own training, made ready to be validated."""

from collections.abc import Callable

import numpy as np

from ..backend.tracing import as_key, is_traced
from ..base.errors import InputError
from ..base.precision import epsilon
from ..base.types import Seed
from ..data.survival_data import SurvivalData, require_data, require_one_cause
from ..models.fit import Fit
from ..models.linear import LinearFit
from ..new_rows.subjects import aligned
from ..outside.functions import event_times
from ..outside.procedure import Trained, Training
from ..replicate.own_rows import require_concrete

_CURE = (
    "The fit that `train` returns must take the data's own columns, or some of them by "
    "`data.select`. If it transforms them, return a function from covariates to risk scores."
)


def _check_columns(fit: Fit, data: SurvivalData) -> None:
    """Refuse a fit that would be handed other columns than it was fitted to."""
    try:
        handed = np.asarray(aligned(fit.data, data).x)
    except InputError as error:
        raise InputError(f"{error} {_CURE}") from None
    fitted = np.asarray(fit.data.x)
    used = np.asarray(fit.beta) != 0 if isinstance(fit, LinearFit) else ~np.asarray(fit.aliased)
    for handed_column, fitted_column in zip(handed.T[used], fitted.T[used], strict=True):
        # The fit may have only some of the rows, so each of its values must be among the data's.
        known = np.sort(handed_column)
        tolerance = epsilon() ** 0.5 * np.abs(fitted_column).max()
        first = np.searchsorted(known, fitted_column - tolerance)
        past_last = np.searchsorted(known, fitted_column + tolerance, "right")
        if np.any(first == past_last):
            raise InputError(_CURE)


def procedure(
    train: Callable[..., object],
    data: SurvivalData,
    *,
    key: Seed | None = None,
    batched: bool | None = None,
    curves: bool = False,
) -> Trained:
    """Wrap your own training, so that `cross_validate`, `optimism` and the rest can repeat it.

    Each resample reaches `train` as its own rows, with a drawn row repeated, so the training need
    know nothing of weights. It must learn from those rows alone.

    Args:
        train: a function of the data. It returns a fit, or a function from a matrix of covariates
            to risk scores, which are larger for an earlier event.
        data: all the rows.
        key: if given, the call is `train(data, key)`, with another key for each resample.
        batched: by default the resamples run in compiled batches if `train` can be traced, and
            otherwise in a loop. False always loops, and True shows why tracing fails.
        curves: the function that `train` returns takes `(x, times)`, and gives the chances of
            survival, rows x times. Every measure of curves then applies.

    Examples:
        >>> own = sj.procedure(lambda d: sj.cox(d.select("karno")), data)
        >>> honest = sj.cross_validate(own, sj.concordance, folds=5)
    """
    if not callable(train):
        raise InputError("`procedure` takes a function of the data, and then the data.")
    # With names, a fit to some of the columns finds them among all.
    data = require_data(data).relabelled(named=True)
    times = None
    if curves:
        require_concrete(require_one_cause(data, "curves=True"))
        times = event_times(data)
    training = Training(train, None if key is None else as_key(key), batched, times=times)
    model = training(data)
    if not isinstance(model, Fit):
        model.on()  # so that bad scores are refused now, and not in every resample
    elif not is_traced(model, data):
        _check_columns(model, data)
    return Trained(model, training, data)
