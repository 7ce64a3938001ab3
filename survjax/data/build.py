"""`from_arrays`: the one door through which data enter."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..backend.modules import built
from ..backend.tracing import as_float, backend, is_traced, own_arithmetic, take
from ..base.errors import InputError, check_count, note_unused, refuse_rows
from ..base.precision import as_typed
from ..base.types import Host, Numbers
from .causes import cause_codes
from .checks import MAX_SQUARE, check_length, checked_event, checked_weights, coded, numeric
from .layout import TIE_TOLERANCE, arrange
from .matching import aligned_columns, in_order, index_of
from .origin import Origin
from .rows import Rows
from .survival_data import Labels, SurvivalData


def from_arrays(
    time: Numbers,
    event: Numbers | None = None,
    x: Numbers | None = None,
    *,
    start: Numbers | None = None,
    strata: ArrayLike | None = None,
    weights: Numbers | None = None,
    cluster: ArrayLike | None = None,
    offset: Numbers | None = None,
    lower: Numbers | None = None,
    censored: Any = None,
    causes: Sequence[Any] | None = None,
    censoring_model: Numbers | None = None,
    weight_type: str | None = None,
    names: Sequence[str] | None = None,
    n_strata: int | None = None,
    tie_tolerance: float = TIE_TOLERANCE,
) -> SurvivalData:
    """Survival data from NumPy arrays, JAX arrays or tracers, or pandas columns matched by label.

    Args:
        time: when each row's follow-up ends. It may also be scikit-survival's structured `y`,
            which holds the event too; the covariates then come second.
        event: 1 for an event and 0 for censoring. 1/2 is read as R reads it, with a note.
        x: covariates, rows x columns, or one column, or None.
        start: when each row comes into risk, for `(start, time]` rows.
        strata: a label for each row; each stratum has its own baseline hazard.
        weights: case weights. Whole numbers stand for repeated rows, and zero deletes a row.
        cluster: the subject id, when a subject has several rows.
        offset: a known part of each row's linear predictor, with a coefficient of 1.
        lower: for interval censoring, which `aft` fits: each event happened after this time and
            by `time`. It equals `time` for an exact event, and is -inf for a left-censored one.
        censored: says that `event` holds causes of failure, as numbers or words, and which value
            or values mean censored.
        causes: the causes to expect, which a traced `event` needs; any other is then refused.
        censoring_model: covariates on which the censoring depends, as in `from_formula`.
        weight_type: "counts", or "sampling", which rescales the weights to mean 1. By default,
            as in R, weights are counts if all are whole numbers.
        names: the names of the columns of `x`.
        n_strata: says that `strata` holds codes below this number. Traced strata are
            cheaper with it.
        tie_tolerance: times closer than this, relative to their size, are tied in every fit and
            measure. Zero ties equal times only.

    Examples:
        >>> made = sj.from_arrays(table.time, table.status, table[["age", "karno"]])
    """
    if getattr(getattr(time, "dtype", None), "names", None):
        time, event, x = _unpacked(time, event, x)
    elif event is None:
        raise InputError("`from_arrays` needs `event`, unless `time` is a structured array.")
    if names is None and (found := getattr(x, "columns", None)) is not None:
        names = [str(name) for name in getattr(x, "column_names", found)]
    labels = Labels() if names is None else Labels(tuple(names), tuple(names), named=True)
    if strata is None:
        note_unused("without `strata`", n_strata=n_strata)
    columns, index = aligned_columns({
        "time": time, "event": event, "x": x, "start": start, "strata": strata,
        "weights": weights, "cluster": cluster, "offset": offset, "lower": lower,
        "censoring_model": censoring_model,
    })  # fmt: skip
    if index_of(time) is None and index is not None:
        name = next(name for name, values in columns.items() if index_of(values) is not None)
        in_order(name, columns[name], None)
    data = assemble(
        **columns, labels=labels, weight_type=weight_type, tolerance=tie_tolerance,
        n_strata=n_strata, censored=censored, causes=causes,
    )  # fmt: skip
    return data if index_of(time) is None else data.relabelled(origin=Origin.of(data.rows, index))


def _unpacked(y: Any, second: Any, x: Any) -> tuple[Host, Host, Any]:
    """The times and events of a structured array, and the covariates."""
    flags = [name for name in y.dtype.names if y.dtype[name].kind == "b"]
    if len(y.dtype.names) != 2 or len(flags) != 1 or not (second is None or x is None):
        raise InputError(
            "A structured outcome has two fields, a boolean event and a time, and no `event` "
            f"beside it; this one has {y.dtype}."
        )
    (time,) = set(y.dtype.names) - set(flags)
    return y[time], y[flags[0]], x if second is None else second


@own_arithmetic()
def assemble(
    time: Any,
    event: Any,
    x: Any,
    labels: Labels,
    *,
    start: Any,
    strata: Any,
    weights: Any,
    cluster: Any,
    offset: Any,
    weight_type: str | None,
    tolerance: float,
    n_strata: int | None = None,
    lower: Any = None,
    censored: Any = None,
    causes: Sequence[Any] | None = None,
    censoring_model: Any = None,
) -> SurvivalData:
    """Check the columns and sort them. Messages count the rows that `labels` says were dropped."""
    numbers = None
    if labels.dropped:
        numbers = np.delete(np.arange(len(time) + len(labels.dropped)), labels.dropped)
    time, start, lower = map(_as_meant, (time, start, lower))
    time = numeric("time", time, None, numbers)
    n = len(time)
    if n == 0:
        raise InputError("The data have no rows.")
    if not 0 <= tolerance < 1:
        raise InputError(f"`tie_tolerance` must lie in [0, 1); got {tolerance}.")
    cause: Any = None
    valid: Any
    if censored is not None:
        cause, causes, valid = cause_codes(event, censored, causes, n, numbers)
        event = cause > 0
    elif causes is not None:
        raise InputError("`causes` was given without `censored`.")
    else:
        event, valid = checked_event(event, n, numbers)
    x = np.zeros((n, 0)) if x is None else numeric("x", x, n, numbers, matrix=True)
    x = x[:, None] if x.ndim == 1 else x
    if weights is None and weight_type is not None:
        raise InputError("`weight_type` was given without `weights`.")
    unweighted = weights is None
    weights = np.ones(n) if weights is None else checked_weights(weights, n, numbers, weight_type)
    offset = None if offset is None else numeric("offset", offset, n, numbers)
    if is_traced(offset):
        weights = jnp.where(jnp.isfinite(offset), weights, jnp.nan)
    start = None if start is None else numeric("start", start, n, numbers)
    cluster, clusters = (None, None) if cluster is None else coded("cluster", cluster, n, numbers)
    stratum, levels, n_strata = _strata(strata, n_strata, n, numbers)
    if is_traced(time, event, start, stratum):
        valid = valid & jnp.isfinite(time) & (True if start is None else start < time)
        valid = valid & (True if stratum is None else (stratum >= 0) & (stratum < n_strata))
        weights = jnp.where(valid, weights, jnp.nan)
    if lower is not None:
        lower, possible = _lower_limits(lower, time, event, start, numbers)
        weights = jnp.where(possible, weights, jnp.nan) if is_traced(possible) else weights
    rows = arrange(
        time, event, x, weights,
        start=start, stratum=stratum, n_strata=n_strata, cluster=cluster, offset=offset,
        tolerance=tolerance, dropped=len(labels.dropped),
    )  # fmt: skip
    if unweighted and is_traced(rows.time):
        rows = rows.replace(unweighted=True)
    if cause is not None:
        xp = backend(cause, rows.order)
        cause = (xp.asarray(take(cause, rows.order)) * xp.asarray(rows.real)).astype(np.int32)
        rows = rows.replace(cause=jax.device_put(cause), causes=causes)
    if lower is not None:
        rows = rows.replace(lower=as_float(take(lower, rows.order)))
    if censoring_model is not None:
        if start is not None or lower is not None:
            raise InputError(
                "A censoring model needs right-censored times from time zero, with one row for "
                "each subject."
            )
        columns = numeric("censoring_model", censoring_model, n, numbers, matrix=True)
        if columns.ndim > 1 and columns.shape[1] > MAX_SQUARE:
            raise InputError(
                f"A censoring model takes at most {MAX_SQUARE:,} columns; got {columns.shape[1]:,}."
            )
        rows = rows.replace(
            censoring_x=as_float(
                take(columns[:, None] if columns.ndim == 1 else columns, rows.order)
            )
        )
    if rows.entry is not None:
        histories = _has_histories(start, time, cluster)
        rows = rows.replace(entry=dataclasses.replace(rows.entry, histories=histories))
    labels = dataclasses.replace(_with_names(labels, x.shape[1]), strata=levels, clusters=clusters)
    data = built(SurvivalData, rows=rows, n=n, labels=labels)
    if rows.entry is not None and not is_traced(rows.time, rows.weight, rows.entry):
        _check_intervals(data, rows)
    return data


def _as_meant(times: Any) -> Any:
    """Times that were stored in float32 would miss a horizon such as 0.3 by their rounding."""
    single = str(getattr(times, "dtype", "")).lower() == "float32"
    return as_typed(np.asarray(times, float)) if single and not is_traced(times) else times


def _lower_limits(
    lower: Any, time: Any, event: Any, start: Any, numbers: Host | None
) -> tuple[Any, Any]:
    """The time after which each event happened, and whether that is possible."""
    xp = backend(lower, time, event, start)
    lower = xp.asarray(lower, float)
    check_length("lower", xp.atleast_1d(lower), len(time))
    lower = xp.where(event, lower if start is None else xp.maximum(lower, start), time)
    if xp is np:
        refuse_rows(~(lower <= time), "`lower` is missing, or lies after `time`,", numbers)
    return lower, lower <= time


def _has_histories(start: Any, stop: Any, cluster: Any) -> bool:
    """Whether subjects may have several rows.

    Without their ids, rows are taken as pieces if nearly all that start late can be paired off
    with rows that stop then.
    """
    if cluster is not None:
        return is_traced(cluster) or len(np.unique(cluster)) < len(cluster)
    if is_traced(start, stop):
        return False
    times, starting = np.unique(start[start > start.min()], return_counts=True)
    ordered = np.sort(stop)
    stopping = np.searchsorted(ordered, times, "right") - np.searchsorted(ordered, times)
    return bool(np.minimum(starting, stopping).sum() > 0.9 * starting.sum())


def _strata(
    strata: Any, count: int | None, n: int, numbers: Host | None
) -> tuple[Any, tuple[Any, ...] | None, int]:
    if strata is None:
        return None, None, 1
    if count is None:
        codes, levels = coded("strata", strata, n, numbers)
        return (codes, None, n) if levels is None else (codes, tuple(levels.tolist()), len(levels))
    check_count("n_strata", count)
    codes = numeric("strata", strata, n, numbers)
    if not is_traced(codes):
        refuse_rows(~np.isin(codes, range(count)), f"`strata` is not a code below {count}", numbers)
    return codes, tuple(range(count)), count


def _with_names(labels: Labels, p: int) -> Labels:
    if not labels.named:
        names = tuple(f"x{j}" for j in range(p))
        return dataclasses.replace(labels, names=names, terms=names)
    if len(labels.names) != p or len(set(labels.names)) != p:
        raise InputError(f"`names` must give {p} different names; got {list(labels.names)}.")
    return labels


def _check_intervals(data: SurvivalData, rows: Rows) -> None:
    assert rows.entry is not None
    start = np.asarray(rows.entry.start)
    stop = np.asarray(rows.time)
    empty = np.asarray(rows.entry.before) > np.asarray(rows.tie_start)
    data.refuse(empty, "Stop is not after start", "Each row must cover some time: start < stop.")
    subject = np.asarray(rows.entry.subject)
    order = np.lexsort((start, subject))
    order = order[np.asarray(rows.weight)[order] > 0]
    early = order[:-1]
    late = order[1:]
    clash = (subject[early] == subject[late]) & (start[late] < stop[early])
    bad = np.isin(np.arange(rows.size), [early[clash], late[clash]])
    data.refuse(bad, "A subject's intervals overlap", "Each moment of follow-up needs one row.")
