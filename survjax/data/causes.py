"""Competing risks: reading the causes from a status, and seeing the rows as one cause does."""

import difflib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import backend, is_traced, take
from ..base.errors import InputError, note, quoted, refuse_rows, unknown
from ..base.inputs import Column, Label, OneOrMoreLabels
from ..base.status import Status
from ..base.types import AnyArray, Host
from ..numerics.indexing import scattered
from .checks import check_length, coded
from .rows import Entry, Rows

MAX_CAUSES = 20
_CENSORING = {"0", "alive", "censor", "censored"}


class CauseCodes(NamedTuple):
    """A status that was read for competing risks."""

    codes: AnyArray  # 0 for censoring and k for the k-th cause
    causes: tuple[Label, ...]
    known: AnyArray | bool  # false where a traced status is neither a cause nor censoring


def _plain(label: Label) -> Label:
    """1 for 1.0: a column of whole numbers is read as floats once it has had a gap."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _position(label: Label, labels: Sequence[Label]) -> int | None:
    """Where a label stands. Its spelling serves too, since the command has only text."""
    for k, candidate in enumerate(labels):
        if candidate == label or str(candidate) == str(_plain(label)):
            return k
    return None


def one_or_more(labels: object) -> list[Label]:
    """A list, from one label or from a set or an array of them."""
    several = isinstance(labels, set | frozenset) or np.ndim(labels) > 0  # type: ignore[arg-type]
    if several and isinstance(labels, Iterable):
        return list(labels)
    return [labels]


def _inferred_causes(labels: list[Label], censored: list[Label]) -> list[Label]:
    """The labels that do not mean censored. A near miss of one that does is refused."""
    censored_places = {_position(label, labels) for label in censored}
    causes = [label for k, label in enumerate(labels) if k not in censored_places]
    words = [str(label).casefold() for label in causes]
    for label in censored:
        # A misspelt `censored` would silently turn censoring into a cause of failure.
        alike = difflib.get_close_matches(str(label).casefold(), words, cutoff=0.75)
        if _position(label, labels) is None and (alike or _CENSORING & {*words}):
            raise InputError(
                f"No row has the status '{label}', which `censored` names; the values are "
                f"{quoted(labels)}."
            )
    if censored_places == {None}:
        note(f"No row is censored: {quoted(labels, MAX_CAUSES)} are all read as causes.")
    elif not causes:
        note("Every row is censored, so the data have no causes; `causes=` can list them.")
    elif 1 < len(causes) <= MAX_CAUSES:
        note(
            f"The status has the causes {quoted(causes, MAX_CAUSES)}. If one of them means "
            "censored, add it to `censored=`; `causes=` confirms this reading."
        )
    return causes


def _traced_codes(
    status: Column, censored: list[Label], causes: list[Label] | None, n: int
) -> CauseCodes:
    if causes is None:
        raise InputError("Under `jit` the causes cannot be seen; list them with `causes=`.")
    array = jnp.asarray(status)
    check_length("event", array, n)
    codes = jnp.asarray(sum((array == label) * (k + 1) for k, label in enumerate(causes)))
    is_censored = sum(array == label for label in censored) > 0
    return CauseCodes(codes, tuple(causes), known=(codes > 0) | is_censored)


def cause_codes(
    status: Column,
    censored: OneOrMoreLabels,
    causes: Sequence[Label] | None,
    n: int,
    numbers: Host | None,
) -> CauseCodes:
    """Read a status whose values are causes of failure, but for those that mean `censored`."""
    censoring = one_or_more(censored)
    expected = None if causes is None else list(causes)
    both = [label for label in censoring if _position(label, expected or []) is not None]
    if both:
        raise InputError(f"{quoted(both)} cannot be both a cause and censoring.")
    if is_traced(status):
        return _traced_codes(status, censoring, expected, n)
    place, seen = coded("event", status, n, numbers)
    assert seen is not None
    labels = [_plain(label) for label in seen.tolist()]
    if expected is None:
        expected = _inferred_causes(labels, censoring)
    if len(expected) > MAX_CAUSES:
        raise InputError(f"The status has {len(expected)} causes; the limit is {MAX_CAUSES}.")
    censored_places = {_position(label, labels) for label in censoring}
    code_of_label = np.full(len(labels), -1)
    for k, label in enumerate(labels):
        position = _position(label, expected)
        if k in censored_places:
            code_of_label[k] = 0
        elif position is not None:
            code_of_label[k] = position + 1
    codes = code_of_label[place]
    refuse_rows(codes < 0, f"The status is none of the causes {quoted(expected)}", numbers)
    return CauseCodes(codes, tuple(expected), known=True)


def named_cause(causes: Sequence[Label], cause: Label) -> Label:
    """The label of the cause that a user names. With a single cause, none need be named."""
    if not causes:
        raise InputError("These data have no causes. Read the status with `censored=` first.")
    if cause is None and len(causes) > 1:
        raise InputError(f"Say which cause, with `cause=`; the data have {quoted(causes)}.")
    place = 0 if cause is None else _position(cause, causes)
    if place is None:
        raise unknown("cause", cause, causes)
    return causes[place]


def cause_label(rows: Rows, cause: Label) -> Label:
    """The same among the causes of these rows."""
    if not rows.causes and rows.cause is not None:  # all were read as censored
        raise InputError(Status.NO_EVENTS.advice())
    return named_cause(rows.causes, cause)


def for_cause(rows: Rows, cause: Label) -> Rows:
    """The rows with one cause as the event, and the others marked as `competing`."""
    label = cause_label(rows, cause)
    if rows.cause is None:
        return rows
    single = rows.replace(cause=None, causes=(label,))
    if len(rows.causes) == 1:
        return single
    code = rows.causes.index(label) + 1
    return narrowed(single, backend(rows.cause).asarray(rows.cause) == code)


def narrowed(rows: Rows, kept: AnyArray) -> Rows:
    """The rows with only some of their events. These move to the front of their ties.

    Risk-set sums need each tie's events first. A stable partition within each tie restores that
    without sorting again, and leaves `time`, `stratum` and the ties' edges as they are.
    """
    xp = backend(kept, rows.tie_start)
    kept = xp.asarray(kept)
    tie_start = xp.asarray(rows.tie_start)
    tie_end = xp.asarray(rows.tie_end)
    kept_before = xp.pad(xp.cumsum(kept, dtype=np.int32), (1, 0))
    kept_ahead_in_tie = kept_before[:-1] - kept_before[tie_start]
    kept_in_tie = kept_before[tie_end] - kept_before[tie_start]
    slots = xp.arange(rows.size, dtype=np.int32)
    # Any other row moves back by the number of kept events that were behind it in its tie.
    target = xp.where(kept, tie_start + kept_ahead_in_tie, slots + kept_in_tie - kept_ahead_in_tie)
    source = scattered(slots, target)

    def moved(values: AnyArray | None) -> AnyArray | None:
        return None if values is None else take(values, source)

    entry = None
    if rows.entry is not None:
        entry = Entry(
            start=take(rows.entry.start, source),
            order=take(target, rows.entry.order),
            late=rows.entry.late,  # it depends on the row's time alone
            before=take(rows.entry.before, source),
            subject=take(rows.entry.subject, source),
            histories=rows.entry.histories,
        )
    return rows.replace(
        x=moved(rows.x),
        offset=moved(rows.offset),
        weight=moved(rows.weight),
        base=moved(rows.base),
        cluster=moved(rows.cluster),
        order=moved(rows.order),
        real=moved(rows.real),
        copies=moved(rows.copies),
        censoring_x=moved(rows.censoring_x),
        event=moved(kept),
        competing=moved(xp.asarray(rows.event) & ~kept),
        events_end=jax.device_put(tie_start + kept_in_tie),
        place=take(target, rows.place),
        entry=entry,
    )
