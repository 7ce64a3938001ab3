"""Putting rows into groups: by a column or by labels, and as strata."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..backend.tracing import backend, is_traced, take
from ..base.errors import InputError
from ..base.types import AnyArray, Host
from .causes import narrowed
from .checks import as_labels, coded, missing_labels
from .layout import arrange
from .rows import Rows
from .survival_data import SurvivalData


def grouping(data: SurvivalData, name: str, by: Any) -> tuple[Host, tuple[Any, ...]]:
    """Each row's code, or -1 where it is missing, and the levels. `by` is a column or labels."""
    if isinstance(by, str):
        if (source := data.labels.origin.checked(data.rows).source) is not None:
            return source.groups(by)
        by = data.x[:, data.columns(by)[0]]
    if is_traced(by):
        raise InputError(f"`{name}` must be concrete, since the number of groups depends on it.")
    by = data.matched(name, by)
    labels = as_labels(name, by, data.n)
    known = ~missing_labels(labels)
    codes = np.full(data.n, -1)
    if not known.any():
        raise InputError(f"Every value of `{name}` is missing.")
    codes[known], levels = coded(name, labels[known], int(known.sum()), None)
    found = np.asarray(levels).tolist()
    order = list(getattr(getattr(by, "dtype", None), "categories", found))  # a factor keeps its own
    ranked = [level for level in order if level in found]
    return np.array([*map(ranked.index, found), -1])[codes], tuple(ranked)


def stratified(rows: Rows, stratum: AnyArray, count: int) -> Rows:
    """The same rows, sorted anew into other strata. `stratum` has a code for each sorted row."""
    xp = backend(rows.time, rows.event, rows.competing, rows.entry, stratum)
    ended = xp.asarray(rows.event) | (rows.competing is not None and xp.asarray(rows.competing))
    new = arrange(
        xp.asarray(rows.time), ended, np.zeros((rows.size, 0)), np.ones(rows.size),
        start=None if rows.entry is None else xp.asarray(rows.entry.start),
        cluster=None if rows.cluster is None else xp.asarray(rows.cluster),
        stratum=stratum, n_strata=count, tolerance=0.0,
    )  # fmt: skip

    def moved(name: str, padding: bool = True) -> Any:
        if (values := getattr(rows, name)) is None:
            return None
        values = take(values, new.order)
        xp = backend(values, new.real)
        return values if padding else jax.device_put(xp.asarray(values) * xp.asarray(new.real))

    entry = new.entry and dataclasses.replace(new.entry, histories=rows.has_histories)
    result = new.replace(
        **{
            name: moved(name) for name in ("x", "offset", "order", "copies", "lower", "censoring_x")
        },
        **{name: moved(name, padding=False) for name in ("weight", "base", "real", "cause")},
        **{name: getattr(rows, name) for name in ("causes", "replicate", "resampled")},
        place=take(new.place, take(rows.place, np.minimum(np.arange(new.size), rows.size - 1))),
        entry=entry,
    )
    return result if rows.competing is None else narrowed(result, moved("event", padding=False))
