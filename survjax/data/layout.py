"""Sorting rows and finding their tie blocks: in NumPy when concrete, in JAX when traced."""

import functools
import math
from collections.abc import Callable
from types import ModuleType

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
from ..base.types import AnyArray
from ..numerics.indexing import scattered
from ..numerics.ranks import sort_and_order, sort_and_rank, stable_sort
from .causes import narrowed
from .rows import Entry, Rows

TIE_TOLERANCE = 1.5e-8
_THREADED_SIZE = 2**18


def _run_starts(opens: AnyArray, xp: ModuleType) -> AnyArray:
    """For each place, the last place up to it that `opens` a run."""
    marked = xp.where(opens, xp.arange(len(opens), dtype=np.int32), 0)
    return np.maximum.accumulate(marked) if xp is np else jax.lax.cummax(marked)


def _runs(values: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
    """For each place, where its run of equal values starts, and the place past its end."""
    first = xp.ones(1, bool)
    changes = values[1:] != values[:-1]
    opens = xp.concatenate([first, changes])
    opens_backwards = xp.concatenate([first, changes[::-1]])
    starts = _run_starts(opens, xp)
    ends = len(values) - _run_starts(opens_backwards, xp)[::-1]
    return starts, ends


def merge_ties(
    time: AnyArray, tolerance: float, xp: ModuleType | None = None
) -> tuple[AnyArray, AnyArray]:
    """The sorted times, and for each time the place there of the smallest that it is tied with.

    The tolerance is relative to the times themselves. Ties then do not depend on the unit, and
    times that span many orders of magnitude stay apart.
    """
    xp = xp or backend(time)
    ordered: AnyArray
    link: AnyArray  # in JAX each time's place in the order; in NumPy the order itself
    if xp is jnp:
        ordered, link = sort_and_rank(jnp.asarray(time))
    else:
        ordered, link = sort_and_order(np.asarray(time))
    apart = xp.diff(ordered) > tolerance * xp.maximum(xp.abs(ordered[1:]), xp.abs(ordered[:-1]))
    starts = _run_starts(xp.concatenate([xp.ones(1, bool), apart]), xp)
    return ordered, starts[link] if xp is jnp else scattered(starts, link)


def codes_of(values: AnyArray, xp: ModuleType) -> AnyArray:
    """Codes from zero, in the order of the distinct values."""
    options = {"size": len(values)} if xp is jnp else {}
    return xp.unique(values, return_inverse=True, **options)[1]


def _gathered(values: AnyArray, order: AnyArray) -> AnyArray:
    """`values[order]` on a 64-byte boundary, which JAX on the CPU then uses without a copy."""
    if is_traced(values) or not isinstance(order, np.ndarray):
        return jnp.take(values, order, axis=0)
    shape = (len(order), *values.shape[1:])
    raw = np.empty(math.prod(shape) * values.itemsize + 64, np.uint8)
    aligned = raw[-raw.ctypes.data % 64 :][: len(raw) - 64]
    result = aligned.view(values.dtype).reshape(shape)
    return np.take(values, order, axis=0, out=result, mode="clip")


def _gathering(values: AnyArray, order: AnyArray) -> Callable[[], AnyArray]:
    """A function that returns `values[order]`. A large array is gathered by another core."""
    if values.size < _THREADED_SIZE or not all(isinstance(a, np.ndarray) for a in (values, order)):
        return functools.partial(_gathered, values, order)
    return in_background(_gathered, values, order)


def _padded_size(n: int, dropped: int) -> int:
    """A small table's models share a size, and so their programs, whichever rows they drop."""
    return row_class(n + dropped if n + dropped <= SMALL_ROWS else n)


def arrange(
    time: AnyArray,
    event: AnyArray,
    x: AnyArray,
    weight: AnyArray,
    *,
    start: AnyArray | None = None,
    stratum: AnyArray | None = None,
    n_strata: int = 1,
    cluster: AnyArray | None = None,
    offset: AnyArray | None = None,
    tolerance: float = TIE_TOLERANCE,
    dropped: int = 0,
) -> Rows:
    """Sort checked columns into `Rows`. Strata and clusters are codes from zero."""
    xp = backend(time, event, start, stratum, cluster)
    n = len(time)
    # The keys below stay under 2 x strata x points, and there are at most 2n points.
    if xp is jnp and n_strata * 4 * n > jnp.iinfo(jnp.arange(1).dtype).max:
        raise InputError("Too many traced strata for 32-bit mode; pass `n_strata=`.")
    codes = xp.zeros(n, int) if stratum is None else xp.asarray(stratum).astype(int)

    # Stops and starts are ranked together, so that a start can be tied with another row's stop.
    points = xp.asarray(time) if start is None else xp.concatenate([time, start])
    ordered, time_rank = merge_ties(points, tolerance, xp)

    # One whole number holds the stratum, then the time's rank, and in its last bit "censored".
    stratum_base = codes * len(points)
    key = 2 * (stratum_base + time_rank[:n]) + ~xp.asarray(event)
    key, order = stable_sort(key, 2 * n_strata * len(points), xp)

    # Padding repeats the last row, censored and without weight.
    size = _padded_size(n, dropped) if xp is np else n
    real = np.arange(size) < n
    key = xp.concatenate([key, xp.full(size - n, key[-1])])
    order = xp.concatenate([order, xp.full(size - n, order[-1])])
    sorted_x = _gathering(x, order)
    key = key | ~real
    place = scattered(xp.arange(n, dtype=np.int32), order[:n])

    # Reading the stratum and time off the sorted key saves two passes over scattered memory.
    tie = key >> 1
    failed = key & 1 == 0
    sorted_stratum = tie // len(points)
    tie_start, tie_end = _runs(tie, xp)
    # A tie holds a run of events and then a run of censorings, either of which may be empty.
    run_start, run_end = _runs(key, xp)
    events_end = xp.where(failed, run_end, run_start)

    def cast(values: AnyArray, dtype: type | np.dtype = np.int32) -> AnyArray:
        return values.astype(dtype, copy=False)

    def merged(ranks: AnyArray, times: AnyArray) -> AnyArray:
        """The tied times in the rows' order, with the gradient of the times given."""
        slope = (times - jax.lax.stop_gradient(times))[order] if xp is jnp else 0
        return cast(ordered[ranks] + slope, float_type())

    entry = None
    if start is not None:
        entry_key = (stratum_base + time_rank[n:])[order]
        entry_keys, entry_order = stable_sort(entry_key, n_strata * len(points), xp)
        subject = order if cluster is None else codes_of(stratum_base + cluster, xp)[order]
        entry = built(
            Entry,
            start=merged(time_rank[n:][order], points[n:]),
            order=cast(entry_order),
            late=cast(xp.searchsorted(entry_keys, tie)),
            before=cast(xp.searchsorted(tie, entry_key, side="right")),
            subject=cast(subject),
        )
    weight = cast(_gathered(weight, order) * real, float_type())
    rows = built(
        Rows,
        time=merged(tie - sorted_stratum * len(points), points[:n]),
        event=cast(failed, bool),
        weight=weight,
        base=weight,
        stratum=cast(sorted_stratum),
        cluster=None if cluster is None else cast(_gathered(cluster, order)),
        tie_start=cast(tie_start),
        events_end=cast(events_end),
        tie_end=cast(tie_end),
        order=cast(order),
        place=xp.concatenate([place, xp.full(size - n, size - 1, np.int32)]),
        real=cast(real, bool),
        x=cast(sorted_x(), float_type()),
        offset=None if offset is None else cast(_gathered(offset, order), float_type()),
        entry=entry,
        n_strata=n_strata,
        tied=xp is jnp or bool((events_end - tie_start > 1).any()),
    )
    require_unforked()
    return jax.device_put(rows)


def arrange_outcomes(
    rows: Rows,
    xp: ModuleType,
    *,
    stratum: AnyArray | None = None,
    n_strata: int = 1,
    cluster: AnyArray | None = None,
) -> Rows:
    """The outcomes alone, sorted anew, with any cause as the event. `order` points into `rows`."""
    ended = xp.asarray(rows.event)
    if rows.competing is not None:
        ended = ended | xp.asarray(rows.competing)
    return arrange(
        xp.asarray(rows.time),
        ended,
        np.zeros((rows.size, 0)),
        np.ones(rows.size),
        start=None if rows.entry is None else xp.asarray(rows.entry.start),
        stratum=stratum,
        n_strata=n_strata,
        cluster=cluster,
        tolerance=0.0,  # near ties were merged when the rows were first sorted
    )


def moved_to(new: Rows, values: AnyArray | None) -> AnyArray | None:
    """Values in the order of newly sorted rows. The padding repeats the last one."""
    return None if values is None else take(values, new.order)


def moved_and_masked(new: Rows, values: AnyArray) -> AnyArray:
    """The same with zero on the padding, which must have no weight and no event."""
    values = take(values, new.order)
    xp = backend(values, new.real)
    return jax.device_put(xp.asarray(values) * xp.asarray(new.real))


def pooled(rows: Rows) -> Rows:
    """The outcomes as one stratum, without columns; `order` and `place` link them to `rows`."""
    bare = rows.replace(x=jax.device_put(np.zeros((rows.size, 0), float_type())), offset=None)
    if rows.n_strata == 1:
        same = jax.device_put(np.arange(rows.size, dtype=np.int32))
        return bare.replace(order=same, place=same)
    xp = backend(rows.time, rows.event, rows.competing, rows.entry)
    whole = arrange_outcomes(rows, xp)
    whole = whole.replace(
        weight=moved_and_masked(whole, rows.weight),
        base=moved_and_masked(whole, rows.base),
        cluster=None if rows.cluster is None else moved_and_masked(whole, rows.cluster),
        cause=None if rows.cause is None else moved_and_masked(whole, rows.cause),
        causes=rows.causes,
        censoring_x=moved_to(whole, rows.censoring_x),
    )
    if rows.competing is None:
        return whole
    return narrowed(whole, moved_and_masked(whole, rows.event))
