"""Everything that a formula takes from a table, for the rows in which none of it is missing."""

from typing import NamedTuple

import numpy as np

from ...backend.tracing import is_traced
from ...base.errors import InputError, refuse_rows, warn
from ...base.inputs import Column
from ...base.types import AnyArray, Host
from ...data.checks import MAX_SQUARE, as_labels
from ...data.matching import in_order, kept_only
from ..files.table import Table
from ..values import Value
from . import matrix, outcome
from .evaluate import Scope
from .factors import MAX_LEVELS
from .frame import Frame, group_names
from .settings import Settings
from .syntax import Node
from .terms import Formula


class CompleteRows(NamedTuple):
    """The columns of `data.build.assemble`, with the covariates not yet coded."""

    table: Table
    kept: Host  # the positions of these rows in the table
    dropped: tuple[int, ...]
    start: Host | None
    stop: Host
    lower: Host | None
    event: Host
    in_days: bool
    variables: dict[int, Value]  # by their position in the formula
    offset: Host | None
    weights: Host | None
    strata: Host | None
    cluster: AnyArray | None
    censoring_x: Host | None


class Predictors(NamedTuple):
    variables: dict[int, Value]  # by their position in the formula
    offset: Host | None  # the sum of the offsets


def predictors(formula: Formula, frame: Frame) -> Predictors:
    """Evaluate the right-hand side on all the frame's rows."""
    variables = {k: frame.add(formula.variables[k]) for k in formula.used}
    offsets = [outcome.numbers(node, frame.add(node)) for node in formula.offsets]
    with np.errstate(invalid="ignore"):  # Inf - Inf; the frame refuses infinite offsets
        return Predictors(variables, np.sum(offsets, axis=0) if offsets else None)


def at_rows(variables: dict[int, Value], rows: Host) -> dict[int, Value]:
    return {k: value.take(rows) for k, value in variables.items()}


def without_rows(variables: dict[int, Value]) -> dict[int, Value]:
    """The variables' types and levels alone."""
    return at_rows(variables, np.zeros(0, int))


def with_observed_levels(node: Node, value: Value) -> Value:
    """A factor with the levels of these rows only; anything else as it is."""
    if not value.has_levels:
        return value
    factor = value.observed()
    n = len(factor.data)
    if len(factor.levels) > min(MAX_LEVELS, max(20, n // 2)):
        raise InputError(
            f"'{node.source}' would be a factor with {len(factor.levels)} levels in {n} rows; it "
            "looks like an id. Leave it out, or use strata() or `cluster`. A factor may have "
            f"{MAX_LEVELS} levels, and one for every two rows."
        )
    if len(factor.levels) == 1:
        warn(
            f"'{node.source}' is constant: it has the single level '{factor.levels[0]}', so it "
            "gives no column."
        )
    return factor


def observed_variables(formula: Formula, variables: dict[int, Value]) -> dict[int, Value]:
    return {k: with_observed_levels(formula.variables[k], value) for k, value in variables.items()}


def complete_rows(
    formula: Formula, settings: Settings, scope: Scope, table: Table, cluster: Column | None = None
) -> CompleteRows:
    """Evaluate a formula on all of a table's rows, as R does, and then drop the incomplete ones.

    `cluster` holds the subjects' ids, if the user gave them apart from the table.
    """
    frame = Frame(scope)
    times = [frame.add(node, "time") for node in formula.times]
    interval = None
    if formula.censoring == "interval2":
        interval = outcome.bracket(formula.times, times)
        # One missing limit is an open end, so only a row that lacks both is incomplete.
        frame.evaluated = {"both limits": Value("number", interval.time, True)}
    status = None if formula.status is None else frame.add(formula.status)
    variables, offset = predictors(formula, frame)
    strata = frame.groups(formula.strata) if formula.strata else None
    subjects = None if settings.cluster is None else frame.groups([settings.cluster])
    weights = None
    if settings.weights is not None:
        weights = outcome.numbers(settings.weights, frame.add(settings.weights))
    if scope.fitting:
        for node in formula.removed:
            frame.note_gaps(node)

    # The censoring's model is fitted afresh to any rows, so it learns its own levels and knots.
    # Its frame shares `evaluated`, so that a gap in one of its variables drops the row too.
    censoring = settings.censoring_terms()
    censoring_frame = Frame(Scope(scope.columns, {}, fitting=True), frame.evaluated)
    censoring_variables = predictors(censoring, censoring_frame).variables if censoring else {}
    kept = frame.complete_rows("drop")
    censoring_x = _coded_afresh(censoring, censoring_variables, kept) if censoring else None

    ids = None if cluster is None else _for_all_rows(cluster, table, kept)
    if interval is not None:
        in_days = any(value.kind == "duration" for value in times)
        follow_up = outcome.FollowUp(None, interval.time, in_days)
    else:
        subject = subjects.data if subjects else ids
        visible = None if subject is None or is_traced(subject) else np.asarray(subject)
        follow_up = outcome.follow_up(formula.times, times, visible)
    event, lower = _events(formula, settings, status, follow_up.stop, interval, kept)

    def kept_of(column: Host | None) -> Host | None:
        return None if column is None else column[kept]

    kept_ids = None if ids is None else ids[kept]
    return CompleteRows(
        table=table,
        kept=kept,
        dropped=tuple(np.delete(np.arange(scope.columns.count), kept).tolist()),
        start=kept_of(follow_up.start),
        stop=follow_up.stop[kept],
        lower=kept_of(lower),
        event=event[kept],
        in_days=follow_up.in_days,
        variables=at_rows(variables, kept),
        offset=kept_of(offset),
        weights=kept_of(weights),
        strata=None if strata is None else group_names(strata.take(kept)),
        cluster=kept_ids if subjects is None else group_names(subjects.take(kept)),
        censoring_x=censoring_x,
    )


def _events(
    formula: Formula,
    settings: Settings,
    status: Value | None,
    stop: Host,
    interval: outcome.Interval | None,
    kept: Host,
) -> tuple[Host, Host | None]:
    """Each row's status; and with left or interval censoring, the lower limit of its event."""
    if settings.censored is not None and formula.censoring in ("left", "interval2"):
        raise InputError("Competing risks need exact or right-censored times.")
    if interval is not None:
        return interval.event, interval.lower
    all_events = 1 + 0 * stop
    if formula.status is None or status is None:
        return all_events, None
    if settings.censored is not None:
        return outcome.causes(formula.status, status, settings.censored), None
    event = outcome.events(formula.status, status)
    if formula.censoring != "left":
        return event, None
    # A left-censored row is an event somewhere before its time.
    refuse_rows(~np.isin(event[kept], (0, 1)), "The event status is not 0/1", kept)
    return all_events, np.where(event == 1, stop, -np.inf)


def _coded_afresh(formula: Formula, variables: dict[int, Value], kept: Host) -> Host:
    """The design matrix of the kept rows, with the levels that they have."""
    values = observed_variables(formula, at_rows(variables, kept))
    matrix.check_size(formula.terms, values, len(kept), MAX_SQUARE)
    return matrix.design_matrix(matrix.blocks(formula, values), values, len(kept))


def _for_all_rows(cluster: Column, table: Table, kept: Host) -> AnyArray:
    """The ids of all the table's rows, with None for dropped ones if those were left out."""
    count = len(table.frame)
    if len(kept) == count or len(as_labels("cluster", cluster, None)) != len(kept):
        return as_labels("cluster", in_order("cluster", cluster, table.index), count)
    ids = as_labels("cluster", kept_only("cluster", cluster, table.index, kept, count), None)
    if is_traced(ids):  # a tracer cannot hold None, so a dropped row borrows a neighbour's id
        return ids[np.minimum(np.searchsorted(kept, np.arange(count)), len(kept) - 1)]
    spread = np.full(count, None)
    spread[kept] = ids
    return spread
