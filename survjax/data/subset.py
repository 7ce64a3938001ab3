"""Some of the rows, as rows of their own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import backend, is_traced, take
from ..base.errors import InputError
from ..base.types import AnyArray
from .causes import narrowed
from .layout import arrange
from .rows import Rows


def positions(wanted: Any, n: int) -> AnyArray:
    """The user's positions, from a slice, a mask, or one or several of them."""
    if isinstance(wanted, slice):
        wanted = np.arange(n)[wanted]
    if isinstance(wanted, str | tuple):
        raise InputError("`data[rows]` takes rows only. For columns use `data.select`.")
    index = backend(wanted).atleast_1d(backend(wanted).asarray(wanted))
    if index.dtype == bool and is_traced(index):
        raise InputError("A traced mask cannot set the number of rows; use `data.with_weights`.")
    if index.dtype == bool:
        if index.shape != (n,):
            raise InputError(f"The mask has shape {index.shape}, but the data have {n} rows.")
        index = np.flatnonzero(index)
    if not index.size:
        raise InputError("No row is chosen.")
    if index.ndim > 1 or index.dtype.kind not in "iu":
        raise InputError("Give rows as whole numbers, a slice or a mask. For columns use `select`.")
    if not is_traced(index) and not -n <= index.min() <= index.max() < n:
        raise InputError(f"The data have {n} rows; got positions up to {np.abs(index).max()}.")
    return index + n * (index < 0)


def taken(rows: Rows, index: AnyArray, n: int, cluster: AnyArray | None = None) -> Rows:
    """The rows at these of the user's positions, which may repeat; with new clusters, if given.

    A traced position that is out of range makes the weights NaN.
    """
    xp = backend(rows.time, rows.event, rows.place, index)
    place = xp.asarray(rows.place)[xp.clip(index, 0, n - 1)]

    def column(values: Any) -> Any:
        return None if values is None else backend(values, place).asarray(values)[place]

    weight = column(rows.weight)
    codes = column(rows.cluster) if cluster is None else cluster
    if is_traced(index):
        weight = jnp.where((index >= 0) & (index < n), weight, jnp.nan)
    if codes is not None:
        size = {"size": len(codes)} if is_traced(codes) else {}
        codes = backend(codes).unique(codes, return_inverse=True, **size)[1]
    ended = column(rows.event) | (rows.competing is not None and column(rows.competing))
    new = arrange(
        column(rows.time), ended, column(rows.x), weight,
        start=column(rows.entry and rows.entry.start), stratum=column(rows.stratum),
        n_strata=rows.n_strata, cluster=codes, offset=column(rows.offset), tolerance=0.0,
    )  # fmt: skip

    def moved(values: Any, padding: bool = True) -> Any:
        if values is None:
            return None
        found = take(column(values), new.order)
        xp = backend(found, new.real)
        return found if padding else jax.device_put(xp.asarray(found) * xp.asarray(new.real))

    new = new.replace(
        entry=new.entry and dataclasses.replace(new.entry, histories=rows.has_histories),
        cause=moved(rows.cause, False), causes=rows.causes, lower=moved(rows.lower),
        censoring_x=moved(rows.censoring_x), tied=new.tied or rows.tied,
    )  # fmt: skip
    return new if rows.competing is None else narrowed(new, moved(rows.event, False))
