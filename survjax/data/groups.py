"""Putting rows into groups: by a column or by labels, and as strata."""

import dataclasses

import numpy as np

from ..backend.tracing import backend, is_traced, take
from ..base.errors import InputError
from ..base.inputs import Column, Label
from ..base.types import AnyArray, Host, Index
from .causes import narrowed
from .checks import as_labels, coded, missing_labels
from .layout import arrange_outcomes, moved_and_masked, moved_to
from .rows import Rows
from .survival_data import SurvivalData


def grouping(data: SurvivalData, name: str, by: str | Column) -> tuple[Host, tuple[Label, ...]]:
    """Each row's code, or -1 where it is missing, and the levels. `by` is a column or labels."""
    if isinstance(by, str):
        source = data.labels.origin.checked(data.rows).source
        if source is not None:
            return source.groups(by)
        by = data.x[:, data.columns(by)[0]]
    if is_traced(by):
        raise InputError(f"`{name}` must be concrete, since the number of groups depends on it.")
    by = data.matched(name, by)
    labels = np.asarray(as_labels(name, by, data.n))
    known = ~missing_labels(labels)
    codes = np.full(data.n, -1)
    if not known.any():
        raise InputError(f"Every value of `{name}` is missing.")
    codes[known], levels = coded(name, labels[known], int(known.sum()), None)
    present = np.asarray(levels).tolist()
    # A pandas factor keeps its own order of levels; anything else is sorted.
    order = list(getattr(getattr(by, "dtype", None), "categories", present))
    ranked = [level for level in order if level in present]
    recoding = np.array([*map(ranked.index, present), -1])  # the code -1 reads the last entry
    return recoding[codes], tuple(ranked)


def stratified(rows: Rows, stratum: AnyArray, count: int) -> Rows:
    """The same rows, sorted anew into other strata. `stratum` has a code for each sorted row."""
    xp = backend(rows.time, rows.event, rows.competing, rows.entry, stratum)
    cluster = None if rows.cluster is None else xp.asarray(rows.cluster)
    new = arrange_outcomes(rows, xp, stratum=stratum, n_strata=count, cluster=cluster)
    entry = new.entry and dataclasses.replace(new.entry, histories=rows.has_histories)
    # The new rows may have more padding than the old, and `place` needs an entry for each.
    old_place = take(rows.place, np.minimum(np.arange(new.size), rows.size - 1))
    result = new.replace(
        x=moved_to(new, rows.x),
        offset=moved_to(new, rows.offset),
        order=moved_to(new, rows.order),
        copies=moved_to(new, rows.copies),
        lower=moved_to(new, rows.lower),
        censoring_x=moved_to(new, rows.censoring_x),
        weight=moved_and_masked(new, rows.weight),
        base=moved_and_masked(new, rows.base),
        real=moved_and_masked(new, rows.real),
        cause=None if rows.cause is None else moved_and_masked(new, rows.cause),
        causes=rows.causes,
        replicate=rows.replicate,
        resampled=rows.resampled,
        place=take(new.place, old_place),
        entry=entry,
    )
    if rows.competing is None:
        return result
    return narrowed(result, moved_and_masked(new, rows.event))


def same_groups(first: Index | None, second: Index | None) -> bool:
    """Whether two concrete codings put the same rows together, whatever their labels."""
    if first is None or second is None:
        return first is second
    if np.array_equal(first, second):  # as they usually are, which spares a sort
        return True
    pairs = np.unique(np.column_stack([first, second]), axis=0)
    return len(pairs) == len(np.unique(pairs[:, 0])) == len(np.unique(pairs[:, 1]))
