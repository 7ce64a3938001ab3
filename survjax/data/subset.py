"""Some of the rows, as rows of their own."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..backend.tracing import backend, is_traced
from ..base.errors import InputError
from ..base.inputs import Column
from ..base.types import AnyArray
from .causes import narrowed
from .layout import arrange, codes_of, moved_and_masked, moved_to
from .rows import Rows


def positions(wanted: Column | slice, n: int) -> AnyArray:
    """The user's positions, from a slice, a mask, or one or several of them."""
    if isinstance(wanted, slice):
        wanted = np.arange(n)[wanted]
    if isinstance(wanted, str | tuple):
        raise InputError("`data[rows]` takes rows only. For columns use `data.select`.")
    xp = backend(wanted)
    index = xp.atleast_1d(xp.asarray(wanted))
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
    return index + n * (index < 0)  # negative positions count from the end


def taken(rows: Rows, index: AnyArray, n: int, cluster: AnyArray | None = None) -> Rows:
    """The rows at these of the user's positions, which may repeat; with new clusters, if given.

    A traced position that is out of range makes the weights NaN.
    """
    xp = backend(rows.time, rows.event, rows.place, index)
    place = xp.asarray(rows.place)[xp.clip(index, 0, n - 1)]

    def chosen(values: AnyArray) -> AnyArray:
        return backend(values, place).asarray(values)[place]

    def optional(values: AnyArray | None) -> AnyArray | None:
        return None if values is None else chosen(values)

    weight = chosen(rows.weight)
    if is_traced(index):
        weight = jnp.where((index >= 0) & (index < n), weight, jnp.nan)
    if cluster is None:
        cluster = optional(rows.cluster)
    if cluster is not None:
        cluster = codes_of(cluster, backend(cluster))  # `by_cluster` needs codes below the size
    ended = chosen(rows.event)
    if rows.competing is not None:
        ended = ended | chosen(rows.competing)
    new = arrange(
        chosen(rows.time),
        ended,
        chosen(rows.x),
        weight,
        start=None if rows.entry is None else chosen(rows.entry.start),
        stratum=chosen(rows.stratum),
        n_strata=rows.n_strata,
        cluster=cluster,
        offset=optional(rows.offset),
        tolerance=0.0,  # near ties were merged when the rows were first sorted
    )
    new = new.replace(
        entry=new.entry and dataclasses.replace(new.entry, histories=rows.has_histories),
        cause=None if rows.cause is None else moved_and_masked(new, chosen(rows.cause)),
        causes=rows.causes,
        lower=moved_to(new, optional(rows.lower)),
        censoring_x=moved_to(new, optional(rows.censoring_x)),
        tied=new.tied or rows.tied,
    )
    if rows.competing is None:
        return new
    return narrowed(new, moved_and_masked(new, chosen(rows.event)))
