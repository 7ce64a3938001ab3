"""Cutting follow-up at given times, so that effects can change in time."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..backend.tracing import as_float, is_traced, positive
from ..base.errors import InputError
from ..base.precision import has_fractions
from ..base.types import Host, TimeLike
from .build import assemble
from .layout import TIE_TOLERANCE
from .origin import Origin
from .periods import cuts_of, in_every_period, present
from .survival_data import Labels, Period, SurvivalData, require_exact


def _name_in_period(name: str, edges: Host, k: int) -> str:
    return f"{name}:({edges[k]:g}, {edges[k + 1]:g}]"


def _by_period(
    data: SurvivalData, varying: tuple[int, ...], row: Host, period: Host, edges: Host
) -> tuple[Host, tuple[str, ...], tuple[str, ...]]:
    """The pieces' columns, names and terms. A `varying` column becomes one for each period."""
    x = np.asarray(data.x)[row]
    columns = [np.zeros((len(row), 0))]
    names = []
    terms = []
    for j, (name, term) in enumerate(zip(data.names, data.labels.terms, strict=True)):
        if j not in varying:
            columns.append(x[:, [j]])
            names.append(name)
            terms.append(term)
            continue
        for k in range(len(edges) - 1):
            columns.append(x[:, [j]] * (period == k)[:, None])
            names.append(_name_in_period(name, edges, k))
            terms.append(term)
    return np.hstack(columns), tuple(names), tuple(terms)


def _periods(data: SurvivalData, varying: tuple[int, ...], edges: Host) -> tuple[Period, ...]:
    """Those of the new columns, after any from an earlier split."""
    bounds = [None, *edges[1:-1].tolist(), None]
    new = [
        Period(_name_in_period(data.names[j], edges, k), data.names[j], bounds[k], bounds[k + 1])
        for j in varying
        for k in range(len(edges) - 1)
    ]
    return (*data.labels.periods, *new)


def split_follow_up(
    data: SurvivalData, cuts: TimeLike, *, varying: Sequence[str | int] | str = ()
) -> SurvivalData:
    """Cut each row at the times `cuts` into `(start, stop]` rows, as R's `survSplit` does.

    Each column or term in `varying` becomes one column for each period, and so gets one
    coefficient for each. The pieces keep their subject as the cluster, and stay in the order of
    the rows that they came from. A fit of them takes new rows in the columns from before the split.

    Examples:
        >>> pieces = sj.split_follow_up(data, [90], varying=["karno"])
    """
    if is_traced(require_exact(data, "split_follow_up"), cuts):
        raise InputError("Splitting changes the number of rows, so do it outside `jit`.")
    if data.labels.landmarks is not None:
        raise InputError("The rows of a landmark model cannot be split.")
    cuts = np.unique(np.asarray(positive("cuts", data.as_time(cuts)), float))
    stop = np.asarray(data.time, float)
    # Without a start, a row is at risk at time zero too, so it must start before that.
    origin = 0.0 if stop.min() > 0 else stop.min() - 1.0
    start = np.full(data.n, origin) if data.start is None else np.asarray(data.start, float)
    # The periods in which each row starts and stops. A cut that is tied with either makes no piece.
    first = np.searchsorted(cuts, start + TIE_TOLERANCE * np.abs(start), side="right")
    last = np.maximum(first, np.searchsorted(cuts, stop - TIE_TOLERANCE * np.abs(stop)))
    count = last - first + 1
    row = np.repeat(np.arange(data.n), count)  # the row that each piece comes from
    earlier_pieces = np.cumsum(count) - count
    period = first[row] + np.arange(len(row)) - earlier_pieces[row]
    edges = np.concatenate([[origin], cuts, [np.inf]])
    final = period == last[row]

    divided = data.columns(varying)
    x, names, terms = _by_period(data, divided, row, period, edges)
    design = data.labels.undivided or data.labels.design
    censoring_x = data.rows.censoring_x
    levels = data.labels.strata
    weights = np.asarray(data.weights)
    if data.rows.competing is not None:
        raise InputError("Split the data before taking one cause from them.")
    status = np.asarray(data.event if data.cause is None else data.cause)
    pieces = assemble(
        np.where(final, stop[row], edges[period + 1]),
        final * status[row],
        x,
        dataclasses.replace(
            data.labels,
            names=names,
            terms=terms,
            periods=_periods(data, divided, edges),
            dropped=(),
            design=None if divided else data.labels.design,
            undivided=design if divided or data.labels.periods else None,
            origin=Origin(),
        ),
        start=np.where(period == first[row], start[row], edges[period]),
        strata=None if levels is None else np.array(levels)[np.asarray(data.strata)[row]],
        weights=weights[row],
        cluster=row if data.cluster is None else np.asarray(data.cluster)[row],
        offset=None if data.offset is None else np.asarray(data.offset)[row],
        weight_type=None if has_fractions(weights) else "counts",
        tolerance=TIE_TOLERANCE,
        censored=None if data.cause is None else 0,
        causes=None if data.cause is None else tuple(range(1, len(data.causes) + 1)),
        censoring_model=None if censoring_x is None else np.asarray(data.unsort(censoring_x))[row],
    )
    origin_of_pieces = data.labels.origin.checked(data.rows).repeated(pieces.rows, row)
    pieces = pieces.relabelled(clusters=data.labels.clusters, origin=origin_of_pieces)
    return pieces.with_rows(causes=data.causes)


def split_like(data: SurvivalData, labels: Labels) -> SurvivalData:
    """Rows with the undivided columns, as the pieces that these labels describe."""
    pieces = split_follow_up(data, cuts_of(labels))
    x = in_every_period(np.asarray(pieces.rows.x), labels)
    x = x * present(labels, np.asarray(pieces.rows.time))
    return pieces.with_rows(x=as_float(x)).relabelled(
        names=labels.names,
        terms=labels.terms,
        periods=labels.periods,
        design=None,
        undivided=data.labels.design,
    )
