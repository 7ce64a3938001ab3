"""The outcome that `Surv` describes: times from numbers, durations or dates, and the status."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...base.errors import InputError, note, quoted, refuse_rows
from ...base.inputs import OneOrMoreLabels
from ...base.types import Host
from ...data.causes import one_or_more
from ...data.checks import CAUSES, ONE_TWO
from ..files.cells import CENSORED_WORDS, EVENT_WORDS
from ..values import Value
from .syntax import Node


class FollowUp(NamedTuple):
    start: Host | None
    stop: Host
    in_days: bool


class Interval(NamedTuple):
    """An event between `lower` and `time`; or, without `event`, censoring at `time`."""

    lower: Host
    time: Host
    event: Host


def numbers(node: Node, value: Value) -> Host:
    if value.columns or (value.has_levels and value.codes is None):
        held = "several columns" if value.columns else f"labels such as {quoted(value.levels, 1)}"
        raise InputError(f"`{node.source}` must be numeric, but holds {held}.")
    return value.numbers()


def follow_up(nodes: tuple[Node, ...], times: list[Value], subject: Host | None) -> FollowUp:
    """The times of all the table's rows, since a row that is dropped may be a subject's first."""
    zones = [value.ahead for value in times if value.ahead is not None]
    if len(zones) == len(times):  # in UTC, a difference is the time that passed
        times = [v.replace(data=v.data - ahead) for v, ahead in zip(times, zones, strict=True)]
    *start, stop = (numbers(node, value) for node, value in zip(nodes, times, strict=True))
    kinds = [value.kind for value in times]
    if kinds == ["date", "date"] and subject is None:
        note(
            "The outcome is two dates; follow-up is the number of days between them, and each row "
            "starts at zero. That is wrong if a subject has several rows: name the id "
            "with `cluster`."
        )
        return FollowUp(None, stop - start[0], True)
    if kinds == ["date", "date"]:
        note("The outcome is two dates; times are days from the first date in each cluster.")
        entry = pd.Series(start[0]).groupby(subject, dropna=False).transform("min").to_numpy()
        return FollowUp(start[0] - entry, stop - entry, True)
    dated = [value.kind == "date" or value.calendar for value in times]
    if any(dated) and (len(times) == 1 or not all(dated) or "date" in kinds):
        raise InputError(
            f"`{nodes[dated.index(True)].source}` is a date, not a length of time. "
            "Subtract the date of entry, as in `Surv(last_seen - entry, status)`."
        )
    return FollowUp(start[0] if start else None, stop, "duration" in kinds)


def events(node: Node, status: Value) -> Host:
    """The status as numbers, from codes or from labels such as dead/alive or yes/no."""
    if status.has_levels:
        status = status.observed()
        words = [level.strip().lower() for level in status.levels]
        if len(set(words)) <= 2 and set(words) <= EVENT_WORDS | CENSORED_WORDS | {"0", "1"}:
            return status.by_level([word in EVENT_WORDS or word == "1" for word in words])
        if status.codes is None:
            raise InputError(
                f"The status '{node.source}' takes the values {quoted(status.levels)}. "
                f"Say which is the event, as in `{node.source} == '{status.levels[-1]}'`. {CAUSES}"
            )
    codes = numbers(node, status)
    # R settles the coding before it drops any row.
    if 2 in codes and np.isin(codes[~np.isnan(codes)], (1, 2)).all():
        note(ONE_TWO)
        return codes - 1
    return codes


def causes(node: Node, status: Value, censored: OneOrMoreLabels) -> Host:
    """Each row's cause, as the table has it. A labelled column is read as `censored` is spelt."""
    by_label = any(str(label) in status.levels for label in one_or_more(censored))
    if not status.has_levels or (status.codes is not None and not by_label):
        return numbers(node, status)
    return np.array([*status.levels, ""])[np.nan_to_num(status.data, nan=-1).astype(int)]


def bracket(nodes: tuple[Node, ...], limits: list[Value]) -> Interval:
    """The lower limit, time and event of "interval2", whose open ends are missing or infinite."""
    if any(value.kind == "date" or value.calendar for value in limits):
        raise InputError(
            "The limits of an interval are dates; subtract the date of entry from each."
        )
    lower, upper = (numbers(node, value) for node, value in zip(nodes, limits, strict=True))
    lower = np.where(np.isfinite(lower), lower, -np.inf)
    event = np.isfinite(upper)
    refuse_rows(event & (lower > upper), "The interval ends before it starts")
    censored_at = np.where(np.isfinite(lower), lower, np.nan)
    return Interval(lower, np.where(event, upper, censored_at), event)
