"""Sorting rows and finding their tie blocks: in NumPy when concrete, in JAX when traced."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.forking import require_unforked
from ..backend.modules import built
from ..backend.shapes import SMALL_ROWS, row_class
from ..backend.threads import in_background
from ..backend.tracing import backend, is_traced, take
from ..base.errors import InputError
from ..base.precision import float_type
from ..numerics.indexing import scattered
from ..numerics.ranks import sort_and_order, sort_and_rank, stable_sort
from .causes import narrowed
from .rows import Entry, Rows

TIE_TOLERANCE = 1.5e-8
_THREADED_SIZE = 2**18


def _run_starts(opens: Any, xp: ModuleType) -> Any:
    """For each place, the last place up to it that `opens` a run."""
    marked = xp.where(opens, xp.arange(len(opens), dtype=np.int32), 0)
    return np.maximum.accumulate(marked) if xp is np else jax.lax.cummax(marked)


def _runs(values: Any, xp: ModuleType) -> tuple[Any, Any]:
    """For each place, where its run of equal values starts, and the place past its end."""
    first = xp.ones(1, bool)
    changes = values[1:] != values[:-1]
    opens, closes = (xp.concatenate([first, part]) for part in (changes, changes[::-1]))
    return _run_starts(opens, xp), len(values) - _run_starts(closes, xp)[::-1]


def merge_ties(time: Any, tolerance: float, xp: Any = None) -> tuple[Any, Any]:
    """The sorted times, and for each time the place there of the smallest that it is tied with.

    The tolerance is relative to the times themselves. Ties then do not depend on the unit, and
    times that span many orders of magnitude stay apart.
    """
    xp = xp or backend(time)
    ordered, link = sort_and_rank(time) if xp is jnp else sort_and_order(time)
    apart = xp.diff(ordered) > tolerance * xp.maximum(xp.abs(ordered[1:]), xp.abs(ordered[:-1]))
    starts = _run_starts(xp.concatenate([xp.ones(1, bool), apart]), xp)
    return ordered, starts[link] if xp is jnp else scattered(starts, link)


def _codes(values: Any, xp: ModuleType) -> Any:
    options = {"size": len(values)} if xp is jnp else {}
    return xp.unique(values, return_inverse=True, **options)[1]


def _gathered(values: Any, order: Any) -> Any:
    """`values[order]` on a 64-byte boundary, which JAX on the CPU then uses without a copy."""
    if is_traced(values) or not isinstance(order, np.ndarray):
        return jnp.take(values, order, axis=0)
    shape = (len(order), *values.shape[1:])
    raw = np.empty(math.prod(shape) * values.itemsize + 64, np.uint8)
    result = raw[-raw.ctypes.data % 64 :][: len(raw) - 64].view(values.dtype).reshape(shape)
    return np.take(values, order, axis=0, out=result, mode="clip")


def _gathering(values: Any, order: Any) -> Callable[[], Any]:
    """A function that returns `values[order]`. A large array is gathered by another core."""
    if values.size < _THREADED_SIZE or not all(isinstance(a, np.ndarray) for a in (values, order)):
        return functools.partial(_gathered, values, order)
    return in_background(_gathered, values, order)


def arrange(
    time: Any,
    event: Any,
    x: Any,
    weight: Any,
    *,
    start: Any = None,
    stratum: Any = None,
    n_strata: int = 1,
    cluster: Any = None,
    offset: Any = None,
    tolerance: float = TIE_TOLERANCE,
    dropped: int = 0,
) -> Rows:
    """Sort checked columns into `Rows`. Strata and clusters are codes from zero."""
    xp = backend(time, event, start, stratum, cluster)
    n = len(time)
    if xp is jnp and n_strata * 4 * n > jnp.iinfo(jnp.arange(1).dtype).max:
        raise InputError("Too many traced strata for 32-bit mode; pass `n_strata=`.")
    stratum = xp.zeros(n, int) if stratum is None else xp.asarray(stratum).astype(int)
    points = xp.asarray(time) if start is None else xp.concatenate([time, start])
    ordered, level = merge_ties(points, tolerance, xp)
    origin = stratum * len(points)
    key = 2 * (origin + level[:n]) + ~xp.asarray(event)
    key, order = stable_sort(key, 2 * n_strata * len(points), xp)

    # Padding repeats the last row, censored and without weight.
    # A small table's models share a size, whichever rows they drop.
    size = row_class(n + dropped if n + dropped <= SMALL_ROWS else n) if xp is np else n
    real = np.arange(size) < n
    key, order = (xp.concatenate([part, xp.full(size - n, part[-1])]) for part in (key, order))
    design = _gathering(x, order)
    key = key | ~real
    place = scattered(xp.arange(n, dtype=np.int32), order[:n])
    # Reading the stratum and time off the sorted key saves two passes over scattered memory.
    block = key >> 1
    failed = key & 1 == 0
    stratum = block // len(points)
    (tie_start, tie_end) = _runs(block, xp)
    (same_from, same_to) = _runs(key, xp)
    events_end = xp.where(failed, same_to, same_from)

    def cast(values: Any, dtype: Any = np.int32) -> Any:
        return values.astype(dtype, copy=False)

    def merged(levels: Any, times: Any) -> Any:
        """The tied times in the rows' order, with the gradient of the times given."""
        slope = (times - jax.lax.stop_gradient(times))[order] if xp is jnp else 0
        return cast(ordered[levels] + slope, float_type())

    entry = None
    if start is not None:
        entry_key = (origin + level[n:])[order]
        entry_keys, entry_order = stable_sort(entry_key, n_strata * len(points), xp)
        subject = order if cluster is None else _codes(origin + cluster, xp)[order]
        entry = Entry(
            start=merged(level[n:][order], points[n:]),
            order=cast(entry_order),
            late=cast(xp.searchsorted(entry_keys, block)),
            before=cast(xp.searchsorted(block, entry_key, side="right")),
            subject=cast(subject),
        )
    weight = cast(_gathered(weight, order) * real, float_type())
    rows = built(
        Rows,
        time=merged(block - stratum * len(points), points[:n]),
        event=cast(failed, bool),
        weight=weight,
        base=weight,
        stratum=cast(stratum),
        cluster=None if cluster is None else cast(_gathered(cluster, order)),
        tie_start=cast(tie_start),
        events_end=cast(events_end),
        tie_end=cast(tie_end),
        order=cast(order),
        place=xp.concatenate([place, xp.full(size - n, size - 1, np.int32)]),
        real=cast(real, bool),
        x=cast(design(), float_type()),
        offset=None if offset is None else cast(_gathered(offset, order), float_type()),
        entry=entry,
        n_strata=n_strata,
        tied=xp is jnp or bool((events_end - tie_start > 1).any()),
    )
    require_unforked()
    return jax.device_put(rows)


def pooled(rows: Rows) -> Rows:
    """The outcomes as one stratum, without columns; `order` and `place` link them to `rows`."""
    bare = rows.replace(x=jax.device_put(np.zeros((rows.size, 0), float_type())), offset=None)
    if rows.n_strata == 1:
        same = jax.device_put(np.arange(rows.size, dtype=np.int32))
        return bare.replace(order=same, place=same)
    xp = backend(rows.time, rows.event, rows.competing, rows.entry)
    start = None if rows.entry is None else xp.asarray(rows.entry.start)
    ended = xp.asarray(rows.event) | (rows.competing is not None and xp.asarray(rows.competing))
    whole = arrange(
        xp.asarray(rows.time), ended, np.zeros((rows.size, 0)), np.ones(rows.size),
        start=start, tolerance=0.0,
    )  # fmt: skip

    def moved(values: Any) -> Any:
        if values is None:
            return None
        xp = backend(values, whole.order)
        return jax.device_put(xp.asarray(values)[xp.asarray(whole.order)] * xp.asarray(whole.real))

    per_row = {name: moved(getattr(rows, name)) for name in ("weight", "base", "cluster", "cause")}
    columns = None if rows.censoring_x is None else take(rows.censoring_x, whole.order)
    whole = whole.replace(**per_row, causes=rows.causes, censoring_x=columns)
    return whole if rows.competing is None else narrowed(whole, moved(rows.event))
