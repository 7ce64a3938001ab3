"""Sorting rows and finding their tie blocks: in NumPy when concrete, in JAX when traced."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError
from .precision import float_type
from .ranks import sort_and_rank
from .rows import Entry, Rows
from .threads import in_background
from .tracing import backend, is_traced
from .types import Host

TIE_TOLERANCE = 1.5e-8
_THREADED_SIZE = 2**18


def bucket(n: int) -> int:
    """The padded size for `n` rows: two sizes to each doubling, and eight for large data."""
    if n <= 64:
        return 64
    step = 1 << ((n - 1).bit_length() - (2 if n <= 8192 else 4))
    return -(-n // step) * step


def _inverse(order: Any, xp: Any) -> Any:
    if xp is jnp:
        return jnp.zeros_like(order).at[order].set(jnp.arange(len(order)), unique_indices=True)
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def _stable_order(key: Any, bound: int, xp: Any) -> Any:
    """A stable argsort of integers below `bound`. Packed with their positions, they sort faster."""
    bits = (len(key) - 1).bit_length()
    if bound << bits > np.iinfo(key.dtype).max:
        return xp.argsort(key, stable=True)
    return xp.sort(key << bits | xp.arange(len(key)), stable=False) & (1 << bits) - 1


def _sorted(values: Host) -> tuple[Host, Any]:
    """The order and the sorted values. It sorts their leading bits first, which leaves little."""
    mask = (1 << (len(values) - 1).bit_length()) - 1
    bits = values.astype(np.float64, copy=False).view(np.int64)
    order = np.sort(bits & ~mask | np.arange(len(values))) & mask
    nearly = values[order]
    mended = np.argsort(nearly, kind="stable")
    return order[mended], nearly[mended]


def _run_starts(opens: Any, xp: Any) -> Any:
    """For each place, the last place up to it that `opens` a run."""
    marked = xp.where(opens, xp.arange(len(opens), dtype=np.int32), 0)
    return np.maximum.accumulate(marked) if xp is np else jax.lax.cummax(marked)


def _runs(values: Any, xp: Any) -> tuple[Any, Any]:
    """For each place, where its run of equal values starts, and the place past its end."""
    opens = values != xp.roll(values, 1)
    return _run_starts(opens, xp), len(values) - _run_starts(xp.roll(opens, -1)[::-1], xp)[::-1]


def merge_ties(time: Any, tolerance: float) -> tuple[Any, Any]:
    """Each time's rank among the distinct times, and the smallest time that it is tied with.

    The tolerance is relative to the times themselves. Ties then do not depend on the unit, and
    times that span many orders of magnitude stay apart.
    """
    xp = backend(time)
    if xp is jnp:
        ordered, rank = sort_and_rank(time)
    else:
        order, ordered = _sorted(time)
        rank = _inverse(order, np)
    apart = xp.diff(ordered) > tolerance * xp.maximum(xp.abs(ordered[1:]), xp.abs(ordered[:-1]))
    opens = xp.concatenate([xp.ones(1, bool), apart])
    level = _run_starts(opens, xp)[rank]
    merged = ordered[level]
    return level, merged + (time - jax.lax.stop_gradient(time)) if xp is jnp else merged


def _codes(values: Any, xp: Any) -> Any:
    options = {"size": len(values)} if xp is jnp else {}
    return xp.unique(values, return_inverse=True, **options)[1]


def _gathered(values: Any, order: Any) -> Any:
    """`values[order]` on a 64-byte boundary, which JAX on the CPU then uses without a copy."""
    if is_traced(values, order):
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
    tolerance: float = TIE_TOLERANCE,
) -> Rows:
    """Sort checked columns into `Rows`. Strata and clusters are codes from zero."""
    xp, n = backend(time, event, start, stratum, cluster), len(time)
    if xp is jnp and n_strata * 4 * n > jnp.iinfo(jnp.arange(1).dtype).max:
        raise InputError("Too many traced strata for 32-bit mode; pass `n_strata=`.")
    stratum = xp.zeros(n, int) if stratum is None else xp.asarray(stratum).astype(int)
    points = xp.asarray(time) if start is None else xp.concatenate([time, start])
    level, merged = merge_ties(points, tolerance)
    offset = stratum * len(points)
    key = 2 * (offset + level[:n]) + ~xp.asarray(event)
    order = _stable_order(key, 2 * n_strata * len(points), xp)

    # Padding repeats the last row, censored and without weight.
    size = bucket(n) if xp is np else n
    real = np.arange(size) < n
    order = xp.pad(order, (0, size - n), mode="edge")
    design = _gathering(x, order)
    place, key = _inverse(order[:n], xp), key[order] | ~real
    block, failed = key >> 1, key & 1 == 0
    (first, past), (same_from, same_to) = _runs(block, xp), _runs(key, xp)
    after = xp.where(failed, same_to, same_from)

    def cast(values: Any, dtype: Any = np.int32) -> Any:
        return values.astype(dtype, copy=False)

    entry = None
    if start is not None:
        entry_key = (offset + level[n:])[order]
        entry_order = _stable_order(entry_key, n_strata * len(points), xp)
        subject = order if cluster is None else _codes(offset + cluster, xp)[order]
        entry = Entry(
            start=cast(merged[n:][order], float_type()),
            order=cast(entry_order),
            late=cast(xp.searchsorted(entry_key[entry_order], block)),
            before=cast(xp.searchsorted(block, entry_key, side="right")),
            subject=cast(subject),
        )
    weight = cast(_gathered(weight, order) * real, float_type())
    rows = Rows(
        time=cast(merged[order], float_type()),
        event=cast(failed, bool),
        weight=weight,
        base=weight,
        stratum=cast(stratum[order]),
        cluster=None if cluster is None else cast(_gathered(cluster, order)),
        first=cast(first),
        after=cast(after),
        past=cast(past),
        order=cast(order),
        place=cast(xp.pad(place, (0, size - n), constant_values=size - 1)),
        real=cast(real, bool),
        x=cast(design(), float_type()),
        entry=entry,
        n_strata=n_strata,
        tied=xp is jnp or bool((after - first > 1).any()),
    )
    return jax.device_put(rows)


def pooled(rows: Rows) -> Rows:
    """The same rows as one stratum; `order` and `place` link them to the rows given."""
    if rows.n_strata == 1:
        same = jnp.arange(rows.size)
        return rows.replace(order=same, place=same)
    start = None if rows.entry is None else rows.entry.start
    return arrange(rows.time, rows.event, rows.x[:, :0], rows.weight, start=start, tolerance=0.0)
