"""Competing risks: reading the causes from a status, and seeing the rows as one cause does."""

import difflib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..backend.tracing import backend, is_traced, take
from ..base.errors import InputError, note, quoted, refuse_rows, unknown
from ..base.status import Status
from ..base.types import AnyArray, Host
from ..numerics.indexing import scattered
from .checks import check_length, coded
from .rows import Entry, Rows

MAX_CAUSES = 20
_CENSORING = {"0", "alive", "censor", "censored"}


def _plain(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _position(label: Any, labels: Sequence[Any]) -> int | None:
    """Where a label stands. Its spelling serves too, since the command has only text."""
    same = [k for k, one in enumerate(labels) if one == label or str(one) == str(_plain(label))]
    return same[0] if same else None


def one_or_more(labels: Any) -> list[Any]:
    several = isinstance(labels, set | frozenset) or np.ndim(labels) > 0
    return list(labels) if several else [labels]


def _found_causes(labels: list[Any], censored: list[Any]) -> list[Any]:
    """The labels that do not mean censored. A near miss of one that does is refused."""
    none = {_position(one, labels) for one in censored}
    causes = [label for k, label in enumerate(labels) if k not in none]
    words = [str(label).casefold() for label in causes]
    for one in censored:
        alike = difflib.get_close_matches(str(one).casefold(), words, cutoff=0.75)
        if _position(one, labels) is None and (alike or _CENSORING & {*words}):
            raise InputError(
                f"No row has the status '{one}', which `censored` names; the values are "
                f"{quoted(labels)}."
            )
    if none == {None}:
        note(f"No row is censored: {quoted(labels, MAX_CAUSES)} are all read as causes.")
    elif not causes:
        note("Every row is censored, so the data have no causes; `causes=` can list them.")
    elif 1 < len(causes) <= MAX_CAUSES:
        note(
            f"The status has the causes {quoted(causes, MAX_CAUSES)}. If one of them means "
            "censored, add it to `censored=`; `causes=` confirms this reading."
        )
    return causes


def cause_codes(
    status: Any, censored: Any, causes: Sequence[Any] | None, n: int, numbers: Host | None
) -> tuple[AnyArray, tuple[Any, ...], AnyArray | bool]:
    """0 for censoring and k for the k-th cause; the causes; and whether each code is known."""
    censored = one_or_more(censored)
    if both := [
        one
        for one in censored
        if _position(one, [] if causes is None else list(causes)) is not None
    ]:
        raise InputError(f"{quoted(both)} cannot be both a cause and censoring.")
    if is_traced(status):
        if causes is None:
            raise InputError("Under `jit` the causes cannot be seen; list them with `causes=`.")
        check_length("event", status, n)
        codes: Any = sum((status == label) * (k + 1) for k, label in enumerate(causes))
        return codes, tuple(causes), (codes > 0) | (sum(status == one for one in censored) > 0)
    place, seen = coded("event", status, n, numbers)
    assert seen is not None
    labels = [_plain(label) for label in seen.tolist()]
    none = {_position(one, labels) for one in censored}
    causes = _found_causes(labels, censored) if causes is None else list(causes)
    if len(causes) > MAX_CAUSES:
        raise InputError(f"The status has {len(causes)} causes; the limit is {MAX_CAUSES}.")
    found = [_position(label, causes) for label in labels]
    table = np.array([0 if k in none else -1 if j is None else j + 1 for k, j in enumerate(found)])
    refuse_rows(table[place] < 0, f"The status is none of the causes {quoted(causes)}", numbers)
    return table[place], tuple(causes), True


def cause_label(rows: Rows, cause: Any) -> Any:
    """The label of the cause that a user names. With a single cause, none need be named."""
    if not rows.causes and rows.cause is not None:
        raise InputError(Status.NO_EVENTS.advice())
    if not rows.causes:
        raise InputError("These data have no causes. Read the status with `censored=` first.")
    if cause is None and len(rows.causes) > 1:
        raise InputError(f"Say which cause, with `cause=`; the data have {quoted(rows.causes)}.")
    place = 0 if cause is None else _position(cause, rows.causes)
    if place is None:
        raise unknown("cause", cause, rows.causes)
    return rows.causes[place]


def for_cause(rows: Rows, cause: Any) -> Rows:
    """The rows with one cause as the event, and the others marked as `competing`."""
    label = cause_label(rows, cause)
    if rows.cause is None:
        return rows
    single = rows.replace(cause=None, causes=(label,))
    if len(rows.causes) == 1:
        return single
    return narrowed(single, backend(rows.cause).asarray(rows.cause) == rows.causes.index(label) + 1)


def narrowed(rows: Rows, kept: AnyArray) -> Rows:
    """The rows with only some of their events. These move to the front of their ties."""
    xp = backend(kept, rows.tie_start)
    kept, first, last = (xp.asarray(part) for part in (kept, rows.tie_start, rows.tie_end))
    count = xp.pad(xp.cumsum(kept, dtype=np.int32), (1, 0))
    ahead = count[:-1] - count[first]
    tied = count[last] - count[first]
    slots = xp.arange(rows.size, dtype=np.int32)
    target = xp.where(kept, first + ahead, slots + tied - ahead)
    source = scattered(slots, target)

    def moved(values: Any) -> Any:
        return None if values is None else take(values, source)

    entry = rows.entry and Entry(
        moved(rows.entry.start),
        take(target, rows.entry.order),
        rows.entry.late,
        moved(rows.entry.before),
        moved(rows.entry.subject),
        rows.entry.histories,
    )
    per_row = ("x", "offset", "weight", "base", "cluster", "order", "real", "copies", "censoring_x")
    return rows.replace(
        **{name: moved(getattr(rows, name)) for name in per_row},
        event=moved(kept),
        competing=moved(xp.asarray(rows.event) & ~kept),
        events_end=jax.device_put(first + tied),
        place=take(target, rows.place),
        entry=entry,
    )
