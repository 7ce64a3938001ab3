"""Checks on the columns that a user passes.

A concrete column that is bad raises. A traced one cannot be looked at, so the caller turns its
weights to NaN, which every fit reports as `Status.INVALID`.
"""

import math
from collections.abc import Sized
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from ..backend.meshes import replicated
from ..backend.tracing import is_traced
from ..base.choices import WEIGHT_TYPES
from ..base.errors import InputError, choose, listing, note, refuse_rows, warn
from ..base.inputs import Column
from ..base.precision import float_type, is_temporal
from ..base.types import AnyArray, Host

if TYPE_CHECKING:
    from scipy.sparse import csc_array

MAX_COLUMNS = 500_000
MAX_SQUARE = 5000  # columns, for whatever holds a matrix of columns x columns
MAX_ENTRIES = 500_000_000  # 4 GB for each copy of the design
MAX_MADE_DENSE = 50_000_000  # entries of a sparse matrix, of which a fit holds several copies
ONE_TWO = "The status is coded 1/2; reading 1 as censored and 2 as the event, as R does."
CAUSES = "For competing risks, say which value means censored, with `censored=` (--censored)."
_DROP = "Remove those rows, or use `from_formula`, which drops them."


def numeric(
    name: str, values: Column, n: int | None, numbers: Host | None = None, *, matrix: bool = False
) -> AnyArray:
    """A column, or if allowed a `matrix`, of finite numbers with `n` rows.

    `numbers` holds each row's position in the user's table, for the messages.
    """
    _check_size(name, getattr(values, "shape", ()))  # before a vast copy is made
    array: AnyArray
    if is_traced(values):
        array = replicated(jnp.asarray(values, float_type()))
    else:
        array = _as_numbers(name, values)
    _check_size(name, array.shape)
    if not matrix and array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim == 0 or array.ndim > (2 if matrix else 1):
        wanted = "rows x columns" if matrix else "one-dimensional"
        raise InputError(f"`{name}` must be {wanted}; got shape {array.shape}.")
    check_length(name, array, n)
    if not is_traced(array) and not np.isfinite(array).all():
        _refuse_cells(name, np.isnan(array), "missing values (NaN)", numbers, _DROP)
        _refuse_cells(name, np.isinf(array), "infinite values", numbers)
    return array


def _as_numbers(name: str, values: Column) -> Host:
    if hasattr(values, "tocsc"):  # one of SciPy's sparse matrices
        values = _dense(name, values.tocsc())
    if isinstance(values, np.ma.MaskedArray):  # `asarray` would expose the values under the mask
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if _is_typed_as_dates(values) or is_temporal(values) or np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError("dates, durations and complex numbers need converting first")
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must hold numbers only ({error}).") from None
    if _holds_text(values):
        note(f"`{name}` holds text, which is read as numbers. For codes, use a formula.")
    return array


def _dense(name: str, matrix: "csc_array") -> Host:
    if math.prod(matrix.shape) > MAX_MADE_DENSE:
        raise InputError(
            f"`{name}` is a sparse matrix of shape {matrix.shape}, which is too large to be made "
            "dense. Fit the model without it, and give it to `screen` or `sparse_lasso`."
        )
    return np.asarray(matrix.toarray())


def _refuse_cells(name: str, bad: Host, problem: str, numbers: Host | None, cure: str = "") -> None:
    """Raise if any cell is bad, naming its row, and in a matrix its column."""
    cells = bad.reshape(len(bad), -1)
    columns = f" (column {listing(np.flatnonzero(cells.any(0)) + 1)})" if bad.ndim > 1 else ""
    refuse_rows(np.any(cells, axis=1), f"`{name}`{columns} has {problem}", numbers, cure)


def _holds_text(values: Column) -> bool:
    given = np.asarray(values)
    if given.dtype == object:
        return any(isinstance(cell, str) for cell in given[:1].flat) if given.ndim else False
    return given.dtype.kind in "SU"


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and (shape[1] > MAX_COLUMNS or shape[0] * shape[1] > MAX_ENTRIES):
        raise InputError(
            f"`{name}` has shape {shape}; the limits are {MAX_COLUMNS:,} columns and "
            f"{MAX_ENTRIES:,} entries."
        )


def _is_typed_as_dates(values: Column) -> bool:
    """Whether a table library's column, or any in its table, would turn into counts of ticks."""
    # pandas and polars have `dtypes` and `dtype`; Arrow has `schema.types` and `type`.
    if hasattr(values, "columns"):
        schema = getattr(values, "schema", None)
        kinds = getattr(values, "dtypes", getattr(schema, "types", ()))
    else:
        kinds = [getattr(values, "dtype", getattr(values, "type", None))]
    return any(str(kind).lower().startswith(("date", "time", "duration")) for kind in kinds)


def check_length(name: str, values: Sized, n: int | None) -> None:
    if n is not None and len(values) != n:
        raise InputError(f"Unequal lengths: `{name}` has {len(values)} rows, but `time` has {n}.")


def checked_weights(
    weights: Column, n: int, numbers: Host | None = None, weight_type: str | None = None
) -> AnyArray:
    """Case weights. Sampling weights are rescaled so that those above zero have mean 1."""
    choose("weight_type", weight_type, (None, *WEIGHT_TYPES))
    array = numeric("weights", weights, n, numbers)
    if is_traced(array):
        array = jnp.where(array < 0, jnp.nan, array)
    else:
        refuse_rows(np.asarray(array < 0), "Negative weights", numbers)
    if weight_type == "sampling":
        divisor = array.sum() + (array.sum() == 0)  # weights that are all zero stay so
        return array * (array > 0).sum() / divisor
    if is_traced(array) or not array.any():
        return array
    mean = array.sum() / np.count_nonzero(array)
    whole = not np.any(array % 1)
    if weight_type == "counts":
        refuse_rows(np.asarray(array % 1 > 0), "Counts must be whole numbers, but are not", numbers)
    elif whole and mean >= 10:
        note(
            f"The weights are whole numbers that average {mean:.4g}, so they are read as counts: "
            f"the errors are those of {array.sum():,.0f} subjects. For sampling weights, pass "
            "weight_type='sampling' (--weight-type sampling); 'counts' confirms this reading."
        )
    elif not 0.1 <= mean < 10:
        warn(
            f"The weights sum to {array.sum():.3g} over {n} rows. Measures take that sum as the "
            "sample size; rescale the weights to mean 1, as weight_type='sampling' does."
        )
    return array


def checked_event(event: Column, n: int, numbers: Host | None) -> tuple[AnyArray, AnyArray]:
    """Whether each row is an event, and whether its code is a known one."""
    status = numeric("event", event, n, numbers)
    one_two = ((status == 1) | (status == 2)).all() & (status == 2).any()
    status = status - one_two  # arithmetic, since a traced status allows no `if`
    known = (status == 0) | (status == 1)
    if not is_traced(status):
        if one_two:
            note(ONE_TWO)
        if not known.all():
            values = listing(f"{value:g}" for value in np.unique(status))
            cure = f"It takes the values {values}; say which is the event, as in `status == 2`. "
            refuse_rows(~np.asarray(known), "The event status is not 0/1", numbers, cure + CAUSES)
    return status == 1, known


def as_labels(name: str, values: Column, n: int | None) -> AnyArray:
    """A column of labels as an array. Long ids beside a missing one keep all their digits."""
    array: AnyArray = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if not is_traced(array) and array.dtype.kind == "f" and np.any(np.abs(array) >= 2**53):
        # NumPy made floats of whole numbers with a gap, and those may have merged distinct ids.
        listed = getattr(values, "to_list", None) or getattr(values, "to_pylist", None)
        array = np.array(listed() if listed else values, object)
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"`{name}` must be one-dimensional; got shape {array.shape}.")
    check_length(name, array, n)
    return array


def missing_labels(labels: Host) -> Host:
    """Marks each library's missing value, but not text that is spelt like one."""
    if labels.dtype != object:
        return np.asarray(labels != labels)
    gaps = ("None", "nan", "<NA>", "NaT")
    return np.array([str(label) in gaps and not isinstance(label, str) for label in labels], bool)


def coded(name: str, values: Column, n: int, numbers: Host | None) -> tuple[AnyArray, Host | None]:
    """Codes from zero for labels of any type, and the sorted labels if they can be seen."""
    array = as_labels(name, values, n)
    if is_traced(array):
        return jnp.unique(array, return_inverse=True, size=n)[1], None
    refuse_rows(missing_labels(np.asarray(array)), f"`{name}` has missing values", numbers, _DROP)
    try:
        labels, codes = np.unique(array, return_inverse=True)
    except TypeError:
        raise InputError(f"`{name}` mixes labels of different types.") from None
    return codes, labels
