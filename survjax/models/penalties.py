"""A ridge or lasso penalty as a user gives it: one number, or one for each column."""

import numpy as np

from ..backend.tracing import backend, positive, take
from ..base.errors import InputError
from ..base.types import Coefs, Host, Numbers
from ..data.matching import by_name
from ..data.survival_data import SurvivalData


def checked_penalty(
    penalty: Numbers | None, data: SurvivalData, name: str = "penalty"
) -> Coefs | None:
    if penalty is None:
        return None
    array = positive(name, by_name(name, penalty, data.names), or_zero=True)
    p = data.p
    if array.shape not in ((), (p,)):
        raise InputError(
            f"`{name}` must be one number or {p}, one for each column; got shape {array.shape}."
        )
    if backend(array) is np and not np.isfinite(array).all():
        raise InputError(f"`{name}` must be finite.")
    return array


def of_columns(penalty: Coefs | None, columns: Host) -> Coefs | None:
    """A penalty for only some of the columns. One number serves any."""
    if penalty is None or not np.ndim(penalty):
        return penalty
    return take(penalty, columns)
