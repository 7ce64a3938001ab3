"""The columns that `split_follow_up` gives each period, and the whole ones that they came from."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from ..backend.tracing import as_float, backend
from ..base.errors import InputError
from ..base.types import Floats, Host
from .course import Course
from .risksets import lies_past
from .schema import Schema, schema_of
from .survival_data import Labels, Period, SurvivalData


def _periods_of(column: str, labels: Labels) -> list[Period]:
    """A second split divides the columns of the first, so a column can lie in several."""
    periods = {period.column: period for period in labels.periods}
    found = []
    while column in periods:
        found.append(periods.pop(column))
        column = found[-1].whole
    return found


def _whole_names(labels: Labels) -> list[str]:
    """For each column, the one that it was before any split."""
    chains = ((name, _periods_of(name, labels)) for name in labels.names)
    return [periods[-1].whole if periods else name for name, periods in chains]


def varies(labels: Labels) -> bool:
    """Whether any of the columns belongs to one period."""
    return not {period.column for period in labels.periods}.isdisjoint(labels.names)


def cuts_of(labels: Labels) -> Host:
    return np.unique([period.stop for period in labels.periods if period.stop is not None])


def present(labels: Labels, times: Host) -> Host:
    """Times x columns: whether the time lies in the column's period, if it has one."""
    inside = np.ones((len(times), len(labels.names)), bool)
    for j, name in enumerate(labels.names):
        for period in _periods_of(name, labels):
            if period.start is not None:
                inside[:, j] &= lies_past(times, period.start)
            if period.stop is not None:
                inside[:, j] &= ~lies_past(times, period.stop)
    return inside


def _present_by_period(labels: Labels) -> Host:
    return present(labels, np.append(cuts_of(labels), np.inf))


def undivided(schema: Schema) -> Schema:
    """The columns and the formula as they were before the split."""
    labels = schema.labels
    terms = dict(zip(_whole_names(labels), labels.terms, strict=True))
    labels = dataclasses.replace(
        labels,
        names=tuple(terms),
        terms=tuple(terms.values()),
        design=labels.undivided or labels.design,
        undivided=None,
        periods=(),
    )
    return dataclasses.replace(schema, labels=labels, p=len(terms))


def _sources(labels: Labels) -> Host:
    """The place of each column's whole one."""
    wholes = _whole_names(labels)
    place = {name: j for j, name in enumerate(dict.fromkeys(wholes))}
    return np.array([place[name] for name in wholes], int)


def in_every_period(whole: Floats | Host, labels: Labels) -> Floats | Host:
    """From the undivided columns, those of the split, each with its whole value."""
    return backend(whole).asarray(whole)[..., _sources(labels)]


def rejoined(pieces: SurvivalData) -> SurvivalData:
    """The same rows with the undivided columns. A piece has its value in its own period's."""
    if not varies(pieces.labels):
        return pieces
    schema = undivided(schema_of(pieces))
    belongs = _sources(pieces.labels)[:, None] == np.arange(schema.p)[None]
    if not np.all(_present_by_period(pieces.labels) @ belongs):
        raise InputError(
            "These rows lack the column of some period, so their values are not known at all "
            "times. Give the rows as they were before the split."
        )
    x = backend(pieces.rows.x).asarray(pieces.rows.x)
    return SurvivalData(
        pieces.rows.replace(x=as_float(x @ belongs.astype(x.dtype))), pieces.n, schema.labels
    )


def by_period(course: Course, labels: Labels) -> Course:
    """A course that changes at the cuts too, with each column at zero outside its period."""
    if not varies(labels):
        return course
    xp = backend(course)
    course = jax.tree.map(xp.asarray, course)
    cuts = cuts_of(labels).astype(course.changes.dtype)
    n = len(course.changes)
    changes = xp.sort(xp.hstack([course.changes, xp.tile(cuts[None], (n, 1))]), 1)

    def passed(times: Floats | Host) -> Floats | Host:
        """How many of these each new piece lies after."""
        return xp.pad((times[:, None] <= changes[..., None]).sum(2), ((0, 0), (1, 0)))

    pieces = course.pieces.take((np.arange(n)[:, None], passed(course.changes)))  # type: ignore[arg-type]
    inside = xp.asarray(_present_by_period(labels))[passed(cuts[None])]
    return Course(pieces._replace(x=xp.where(inside, pieces.x, 0)), changes)


def named_periods(names: Sequence[str]) -> tuple[Period, ...]:
    """For a file that does not list its periods: those that the columns' names spell out."""
    periods = []
    for name in names:
        whole, opening, span = name.rpartition(":(")
        while opening and span.endswith("]"):
            try:
                start, stop = map(float, span[:-1].split(", "))
            except ValueError:
                break
            first = start <= 0
            periods.append(
                Period(name, whole, None if first else start, None if stop == np.inf else stop)
            )
            name = whole
            whole, opening, span = name.rpartition(":(")
    return tuple(dict.fromkeys(periods))
