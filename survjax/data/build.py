"""`from_arrays`: the one door through which data enter."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, check_count, refuse_rows
from ..base.tracing import is_traced
from ..base.types import Host, Numbers
from .checks import checked_event, checked_weights, coded, numeric
from .layout import TIE_TOLERANCE, arrange
from .rows import Rows
from .survival_data import Labels, SurvivalData


def from_arrays(
    time: Numbers,
    event: Numbers,
    x: Numbers | None = None,
    *,
    start: Numbers | None = None,
    strata: ArrayLike | None = None,
    weights: Numbers | None = None,
    cluster: ArrayLike | None = None,
    offset: Numbers | None = None,
    weight_type: str | None = None,
    names: Sequence[str] | None = None,
    n_strata: int | None = None,
    tie_tolerance: float = TIE_TOLERANCE,
) -> SurvivalData:
    """Survival data from NumPy arrays, JAX arrays or tracers.

    Args:
        time: when each row's follow-up ends.
        event: 1 for an event and 0 for censoring. 1/2 is read as R reads it, with a note.
        x: covariates, rows x columns, or one column, or None.
        start: when each row comes into risk, for `(start, time]` rows.
        strata: a label for each row; each stratum has its own baseline hazard.
        weights: case weights. Whole numbers stand for repeated rows, and zero deletes a row.
        cluster: the subject id, when a subject has several rows.
        offset: a known part of each row's linear predictor, with a coefficient of 1.
        weight_type: "counts", or "sampling", which rescales the weights to mean 1. By default,
            as in R, weights are counts if all are whole numbers.
        names: the names of the columns of `x`.
        n_strata: says that `strata` holds codes below this number. Traced strata are
            cheaper with it.
        tie_tolerance: times closer than this, relative to their size, are tied in every fit and
            measure. Zero ties equal times only.
    """
    if names is None and (columns := getattr(x, "columns", None)) is not None:
        names = [str(name) for name in columns]
    labels = Labels() if names is None else Labels(tuple(names), tuple(names), named=True)
    return assemble(
        time, event, x, labels,
        start=start, strata=strata, weights=weights, cluster=cluster, offset=offset,
        weight_type=weight_type, tolerance=tie_tolerance, n_strata=n_strata,
    )  # fmt: skip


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
) -> SurvivalData:
    """Check the columns and sort them. Messages count the rows that `labels` says were dropped."""
    numbers = None
    if labels.dropped:
        numbers = np.delete(np.arange(len(time) + len(labels.dropped)), labels.dropped)
    time = numeric("time", time, None, numbers)
    n = len(time)
    if n == 0:
        raise InputError("The data have no rows.")
    if not 0 <= tolerance < 1:
        raise InputError(f"`tie_tolerance` must lie in [0, 1); got {tolerance}.")
    event, valid = checked_event(event, n, numbers)
    x = np.zeros((n, 0)) if x is None else numeric("x", x, n, numbers)
    x = x[:, None] if x.ndim == 1 else x
    if weights is None and weight_type is not None:
        raise InputError("`weight_type` was given without `weights`.")
    weights = np.ones(n) if weights is None else checked_weights(weights, n, numbers, weight_type)
    offset = None if offset is None else numeric("offset", offset, n, numbers)
    if is_traced(offset):
        weights = jnp.where(jnp.isfinite(offset), weights, jnp.nan)
    start = None if start is None else numeric("start", start, n, numbers)
    cluster = None if cluster is None else coded("cluster", cluster, n, numbers)[0]
    stratum, levels, n_strata = _strata(strata, n_strata, n, numbers)
    if is_traced(time, event, start, stratum):
        valid = valid & jnp.isfinite(time) & (True if start is None else start < time)
        valid = valid & (True if stratum is None else (stratum >= 0) & (stratum < n_strata))
        weights = jnp.where(valid, weights, jnp.nan)
    rows = arrange(
        time, event, x, weights,
        start=start, stratum=stratum, n_strata=n_strata, cluster=cluster, offset=offset,
        tolerance=tolerance, dropped=len(labels.dropped),
    )  # fmt: skip
    labels = dataclasses.replace(_with_names(labels, x.shape[1]), strata=levels)
    data = SurvivalData(rows, n, labels)
    if rows.entry is not None and not is_traced(rows.time, rows.weight, rows.entry):
        _check_intervals(data, rows)
    return data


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
    start, stop = np.asarray(rows.entry.start), np.asarray(rows.time)
    empty = np.asarray(rows.entry.before) > np.asarray(rows.tie_start)
    data.refuse(empty, "Stop is not after start", "Each row must cover some time: start < stop.")
    subject = np.asarray(rows.entry.subject)
    order = np.lexsort((start, subject))
    order = order[np.asarray(rows.weight)[order] > 0]
    early, late = order[:-1], order[1:]
    clash = (subject[early] == subject[late]) & (start[late] < stop[early])
    bad = np.isin(np.arange(rows.size), [early[clash], late[clash]])
    data.refuse(bad, "A subject's intervals overlap", "Each moment of follow-up needs one row.")
