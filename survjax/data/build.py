"""`from_arrays`: the one door through which data enter."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..backend.modules import built
from ..backend.tracing import as_float, backend, is_traced, own_arithmetic, take
from ..base.errors import InputError, check_count, note_unused, refuse_rows
from ..base.inputs import Column, Label, OneOrMoreLabels
from ..base.precision import as_typed
from ..base.types import AnyArray, Host, Numbers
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
    censored: OneOrMoreLabels = None,
    causes: Sequence[Label] | None = None,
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
        time, event, x = _unpacked(np.asarray(time), event, x)
    elif event is None:
        raise InputError("`from_arrays` needs `event`, unless `time` is a structured array.")
    if names is None:
        names = _column_names(x)
    labels = Labels() if names is None else Labels(tuple(names), tuple(names), named=True)
    if strata is None:
        note_unused("without `strata`", n_strata=n_strata)
    columns, index = aligned_columns(
        {
            "time": time,
            "event": event,
            "x": x,
            "start": start,
            "strata": strata,
            "weights": weights,
            "cluster": cluster,
            "offset": offset,
            "lower": lower,
            "censoring_model": censoring_model,
        }
    )
    if index_of(time) is None and index is not None:
        # The rows then have no labels. Should the first pandas column be shuffled, this says so.
        name = next(name for name, values in columns.items() if index_of(values) is not None)
        in_order(name, columns[name], None)
    aligned_event = columns.pop("event")
    assert aligned_event is not None
    del columns["time"]  # it comes first, so aligning never moves it
    data = assemble(
        time,
        aligned_event,
        labels=labels,
        weight_type=weight_type,
        tolerance=tie_tolerance,
        n_strata=n_strata,
        censored=censored,
        causes=causes,
        **columns,
    )
    return data if index_of(time) is None else data.relabelled(origin=Origin.of(data.rows, index))


def _column_names(x: Numbers | None) -> list[str] | None:
    """A data frame's names. Arrow's `columns` are the columns themselves."""
    columns = getattr(x, "columns", None)
    if columns is None:
        return None
    return [str(name) for name in getattr(x, "column_names", columns)]


def _unpacked(
    y: Host, second: Numbers | None, x: Numbers | None
) -> tuple[Host, Host, Numbers | None]:
    """The times and events of a structured array, and the covariates."""
    fields = y.dtype.names or ()
    flags = [name for name in fields if y.dtype[name].kind == "b"]
    if len(fields) != 2 or len(flags) != 1 or not (second is None or x is None):
        raise InputError(
            "A structured outcome has two fields, a boolean event and a time, and no `event` "
            f"beside it; this one has {y.dtype}."
        )
    (time,) = set(fields) - set(flags)
    return y[time], y[flags[0]], x if second is None else second


class _Status(NamedTuple):
    event: AnyArray
    known: AnyArray | bool  # false where a traced status has a code that means nothing
    cause: AnyArray | None = None
    causes: tuple[Label, ...] = ()


class _Strata(NamedTuple):
    codes: AnyArray | None
    levels: tuple[Label, ...] | None  # None if there are no strata, or they cannot be seen
    size: int


@own_arithmetic()
def assemble(
    time: Column,
    event: Column,
    x: Column | None,
    labels: Labels,
    *,
    start: Column | None,
    strata: Column | None,
    weights: Column | None,
    cluster: Column | None,
    offset: Column | None,
    weight_type: str | None,
    tolerance: float,
    n_strata: int | None = None,
    lower: Column | None = None,
    censored: OneOrMoreLabels = None,
    causes: Sequence[Label] | None = None,
    censoring_model: Column | None = None,
) -> SurvivalData:
    """Check the columns and sort them. Messages count the rows that `labels` says were dropped."""
    numbers = None  # each row's position in the user's table
    if labels.dropped:
        numbers = np.delete(np.arange(len(np.asarray(time)) + len(labels.dropped)), labels.dropped)

    stop = numeric("time", _as_meant(time), None, numbers)
    n = len(stop)
    if n == 0:
        raise InputError("The data have no rows.")
    if not 0 <= tolerance < 1:
        raise InputError(f"`tie_tolerance` must lie in [0, 1); got {tolerance}.")
    status = _status(event, censored, causes, n, numbers)
    covariates = np.zeros((n, 0)) if x is None else _matrix("x", x, n, numbers)
    if weights is None and weight_type is not None:
        raise InputError("`weight_type` was given without `weights`.")
    weight = np.ones(n) if weights is None else checked_weights(weights, n, numbers, weight_type)
    offsets = None if offset is None else numeric("offset", offset, n, numbers)
    entry = None if start is None else numeric("start", _as_meant(start), n, numbers)
    subject = None
    subject_labels = None
    if cluster is not None:
        subject, subject_labels = coded("cluster", cluster, n, numbers)
    stratum = _strata(strata, n_strata, n, numbers)

    # Traced columns cannot be refused. A bad row gets a weight of NaN, which every fit reports.
    if offsets is not None and is_traced(offsets):
        weight = jnp.where(jnp.isfinite(offsets), weight, jnp.nan)
    if is_traced(stop, status.event, entry, stratum.codes):
        weight = jnp.where(_valid_rows(stop, entry, status, stratum), weight, jnp.nan)
    limits = None
    if lower is not None:
        limits = _lower_limits(_as_meant(lower), stop, status.event, entry, numbers)
        possible = limits <= stop
        if is_traced(possible):
            weight = jnp.where(possible, weight, jnp.nan)

    rows = arrange(
        stop,
        status.event,
        covariates,
        weight,
        start=entry,
        stratum=stratum.codes,
        n_strata=stratum.size,
        cluster=subject,
        offset=offsets,
        tolerance=tolerance,
        dropped=len(labels.dropped),
    )
    if weights is None and is_traced(rows.time):
        rows = rows.replace(unweighted=True)
    if status.cause is not None:
        xp = backend(status.cause, rows.order)
        cause = xp.asarray(take(status.cause, rows.order)) * xp.asarray(rows.real)
        rows = rows.replace(cause=jax.device_put(cause.astype(np.int32)), causes=status.causes)
    if limits is not None:
        rows = rows.replace(lower=as_float(take(limits, rows.order)))
    if censoring_model is not None:
        if lower is not None:
            raise InputError("A censoring model needs right-censored times.")
        columns = _censoring_columns(censoring_model, n, numbers)
        rows = rows.replace(censoring_x=as_float(take(columns, rows.order)))
    if rows.entry is not None and entry is not None:
        histories = _has_histories(entry, stop, subject)
        rows = rows.replace(entry=dataclasses.replace(rows.entry, histories=histories))

    labels = _with_names(labels, covariates.shape[1])
    labels = dataclasses.replace(labels, strata=stratum.levels, clusters=subject_labels)
    data = built(SurvivalData, rows=rows, n=n, labels=labels)
    if rows.entry is not None and not is_traced(rows.time, rows.weight, rows.entry):
        _check_intervals(data, rows)
    return data


def _as_meant(times: Column) -> Column:
    """Times that were stored in float32 would miss a horizon such as 0.3 by their rounding."""
    single = str(getattr(times, "dtype", "")).lower() == "float32"
    return as_typed(np.asarray(times, float)) if single and not is_traced(times) else times


def _status(
    event: Column,
    censored: OneOrMoreLabels,
    causes: Sequence[Label] | None,
    n: int,
    numbers: Host | None,
) -> _Status:
    if censored is not None:
        read = cause_codes(event, censored, causes, n, numbers)
        return _Status(read.codes > 0, read.known, read.codes, read.causes)
    if causes is not None:
        raise InputError("`causes` was given without `censored`.")
    return _Status(*checked_event(event, n, numbers))


def _matrix(name: str, values: Column, n: int, numbers: Host | None) -> AnyArray:
    array = numeric(name, values, n, numbers, matrix=True)
    return array[:, None] if array.ndim == 1 else array


def _censoring_columns(values: Column, n: int, numbers: Host | None) -> AnyArray:
    columns = _matrix("censoring_model", values, n, numbers)
    if columns.shape[1] > MAX_SQUARE:
        raise InputError(
            f"A censoring model takes at most {MAX_SQUARE:,} columns; got {columns.shape[1]:,}."
        )
    return columns


def _valid_rows(
    stop: AnyArray, start: AnyArray | None, status: _Status, strata: _Strata
) -> AnyArray:
    """Marks the traced rows that would have passed the checks of concrete ones."""
    valid = status.known & jnp.isfinite(stop)
    if start is not None:
        valid = valid & (start < stop)
    if strata.codes is not None:
        valid = valid & (strata.codes >= 0) & (strata.codes < strata.size)
    return valid


def _lower_limits(
    lower: Column, time: AnyArray, event: AnyArray, start: AnyArray | None, numbers: Host | None
) -> AnyArray:
    """The time after which each event happened. A censored row has its own time."""
    xp = backend(lower, time, event, start)
    limits = xp.asarray(lower, float)
    check_length("lower", xp.atleast_1d(limits), len(time))
    if start is not None:
        limits = xp.maximum(limits, start)  # the subject was event-free on entry
    limits = xp.where(event, limits, time)
    if xp is np:
        # Written so that NaN is refused too.
        refuse_rows(~(limits <= time), "`lower` is missing, or lies after `time`,", numbers)
    return limits


def _has_histories(start: AnyArray, stop: AnyArray, cluster: AnyArray | None) -> bool:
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


def _strata(strata: Column | None, count: int | None, n: int, numbers: Host | None) -> _Strata:
    if strata is None:
        return _Strata(None, None, 1)
    if count is None:
        codes, levels = coded("strata", strata, n, numbers)
        if levels is None:  # traced labels cannot be counted, so each row may have its own
            return _Strata(codes, None, n)
        return _Strata(codes, tuple(levels.tolist()), len(levels))
    check_count("n_strata", count)
    codes = numeric("strata", strata, n, numbers)
    if not is_traced(codes):
        refuse_rows(~np.isin(codes, range(count)), f"`strata` is not a code below {count}", numbers)
    return _Strata(codes, tuple(range(count)), count)


def _with_names(labels: Labels, p: int) -> Labels:
    if not labels.named:
        names = tuple(f"x{j}" for j in range(p))
        return dataclasses.replace(labels, names=names, terms=names)
    if len(labels.names) != p or len(set(labels.names)) != p:
        raise InputError(f"`names` must give {p} different names; got {list(labels.names)}.")
    return labels


def _check_intervals(data: SurvivalData, rows: Rows) -> None:
    """Refuse a row that covers no time, and two of a subject's rows that cover the same."""
    assert rows.entry is not None
    start = np.asarray(rows.entry.start)
    stop = np.asarray(rows.time)
    # By position, so that a start which is tied with its stop within the tolerance counts too.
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
