"""The new rows of a prediction: each subject's covariates through time, and their start."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, cast

import jax
import numpy as np

from ..backend.shapes import row_class
from ..backend.tracing import as_float
from ..base.errors import InputError, refuse_rows
from ..base.inputs import Column, Label
from ..base.precision import float_type
from ..base.types import Floats, Host, TimeLike
from ..data.checks import coded, numeric
from ..data.course import Course
from ..data.landmarks import landmark_of, unstacked
from ..data.matching import RowLabels, in_order, index_of
from ..data.periods import by_period, undivided
from ..data.rows import Subjects
from ..data.schema import Schema
from ..data.survival_data import SurvivalData
from ..models.model import Model
from ..new_rows.courses import whole_subjects
from ..new_rows.subjects import is_table

if TYPE_CHECKING:
    from ..tables.formula.design import FormulaDesign
    from ..tables.values import Value

# One time, a time for each row, or the name of a column.
Start: TypeAlias = TimeLike | str
# The name of a column of ids, an id for each row, or True for the data's own clusters.
Path: TypeAlias = str | Column | bool

_CHUNK_ENTRIES = 2**20


@dataclasses.dataclass(frozen=True)
class Asked:
    """New subjects, who go through compiled code in chunks of one shape.

    Attributes:
        known: marks those without a missing value.
        start: the time at which each is event-free; None for the origin.
        index: their labels, if they have any.
    """

    course: Course
    known: Host
    start: Host | None
    index: RowLabels | list[Label] | None

    @property
    def is_plain(self) -> bool:
        """Whether each subject has one curve, from the origin."""
        return self.start is None and self.course.n_pieces == 1

    def each(self, function: Callable[..., Floats], *columns: Host) -> Host:
        """`function(course, *columns)`, whose last axis is the subjects'."""
        n, pieces, p = self.course.pieces.x.shape
        fitting = _CHUNK_ENTRIES // (pieces * (p + 8))
        power_of_two = 2 ** max(6, fitting.bit_length() - 1)
        size = min(row_class(n), power_of_two)
        chunks = []
        for first in range(0, n, size):
            # The last chunk repeats the last row, so that it needs no program of its own.
            rows = np.minimum(np.arange(first, first + size), n - 1)
            values = function(self.course.take(rows), *(as_float(c[rows]) for c in columns))
            chunks.append(np.asarray(values)[..., : n - first])
        joined = np.concatenate(chunks, -1)
        joined[..., ~self.known] = np.nan
        return joined


def _design(schema: Schema) -> "FormulaDesign | None":
    return cast("FormulaDesign | None", undivided(schema).labels.design)


def _column(schema: Schema, new: object, name: str, option: str) -> "Value":
    # pandas takes longer to import than most fits take to run.
    from ..tables.files.columns import TableColumns
    from ..tables.files.formats import open_table
    from ..tables.files.table import ReadOptions

    if isinstance(new, SurvivalData):
        source = new.labels.origin.checked(new.rows).source
        if source is not None:
            return cast("Value", source.variable(name)[0])
    elif is_table(new):
        design = _design(schema)
        options = ReadOptions() if design is None else design.settings.options
        return TableColumns(open_table(new, [name], options), [name], options).read(name, "value")
    raise InputError(f"`{option}` names the column '{name}', but the new rows are no table.")


def _for_each_row(name: str, values: Column, new: object) -> Column:
    if isinstance(new, SurvivalData):
        return new.matched(name, values)
    return in_order(name, values, index_of(new))


def _entry(schema: Schema, new: object) -> Host | None:
    """When each row comes into risk, if the rows say."""
    if isinstance(new, SurvivalData):
        return None if new.start is None else np.asarray(new.start, float)
    design = _design(schema)
    return design.entry(new) if design is not None and is_table(new) else None


def _given_start(model: Model, new: object, start: Start, count: int) -> Host:
    if isinstance(start, str):
        value = _column(model.schema, new, start, "start")
        if value.has_levels or value.kind == "date":
            raise InputError(f"The start '{start}' must be a time on the model's clock.")
        times = np.asarray(value.data, float)
    else:
        given = model.schema.labels.as_time(_for_each_row("start", start, new))  # type: ignore[arg-type]
        try:
            times = np.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError("`start` must be a time, one for each row, or a column.") from None
        if not times.ndim:
            numeric("start", times[None], 1)
    if times.shape not in ((), (1,), (count,)):
        raise InputError(f"`start` must be one time, or one for each of the {count} rows.")
    times = np.broadcast_to(times, count)
    refuse_rows(np.isinf(times), "`start` is infinite")
    if not model.takes_negative_times():
        refuse_rows(times < 0, "`start` is negative")
    return times


def _subject_codes(schema: Schema, new: object, path: Path, count: int) -> tuple[Host, list[Label]]:
    """Each row's subject, numbered as they first appear, and the subjects' ids."""
    ids: Column
    if path is True:
        if not isinstance(new, SurvivalData) or new.cluster is None:
            raise InputError("Name the column of the subjects' ids, as in `path='id'`.")
        ids = np.asarray(new.cluster)
        ids = ids if new.labels.clusters is None else new.labels.clusters[ids]
    elif isinstance(path, str):
        value = _column(schema, new, path, "path")
        refuse_rows(np.isnan(value.data), f"The id '{path}' is missing")
        if value.has_levels:
            ids = np.array(value.levels)[value.data.astype(int)]
        else:
            whole = np.array_equal(value.data, np.round(value.data))
            ids = value.data.astype(int) if whole else value.data
    else:
        ids = _for_each_row("path", cast(Column, path), new)
    codes, levels = coded("path", ids, count, None)
    _, first_rows = np.unique(codes, return_index=True)
    order = np.argsort(first_rows)
    return np.argsort(order)[codes], np.asarray(levels)[order].tolist()


def _rows_in_turn(subject: Host, entry: Host) -> tuple[Host, Host]:
    """Subjects x pieces: their rows in order of time, with the last repeated; and the changes."""
    refuse_rows(np.isnan(entry), "A row of a path has no start")
    order = np.lexsort((entry, subject))
    repeats = (np.diff(subject[order]) == 0) & (np.diff(entry[order]) == 0)
    refuse_rows(np.isin(np.arange(len(order)), order[1:][repeats]), "A subject's start is repeated")
    counts = np.bincount(subject)
    piece = np.arange(counts.max())[None]
    rows = order[(np.cumsum(counts) - counts)[:, None] + np.minimum(piece, counts[:, None] - 1)]
    return rows, np.where(piece < counts[:, None], entry[rows], np.inf)[:, 1:]


def _starts(
    model: Model, new: object, start: Start | None, at_entry: bool, count: int
) -> Host | None:
    if start is not None:
        return _given_start(model, new, start, count)
    entry = _entry(model.schema, new) if at_entry else None
    if entry is None and model.schema.labels.landmarks is not None:
        raise InputError("A landmark model predicts from a landmark; say which with `start=`.")
    if entry is None and at_entry and model.description.first_entry is not None:
        raise InputError(
            "This model was fitted with late entry, and the new rows do not say when they enter. "
            "Give `start=`."
        )
    return entry


def asked_of(
    model: Model,
    new: object,
    *,
    start: Start | None,
    at_entry: bool,
    path: Path | None,
    strata: object,
    missing: str,
) -> Asked:
    """Read the new rows. With `at_entry`, a subject who is given no start has their own entry."""
    schema = model.schema
    plan = schema.labels.landmarks
    is_stacked = isinstance(new, SurvivalData) and new.labels.landmarks is not None
    read_as = schema if is_stacked else unstacked(schema)
    subjects: Subjects
    subjects, known = jax.device_get(whole_subjects(read_as, new, strata, missing))
    count = len(subjects.x)
    if not count:
        raise InputError("There are no new rows.")
    known = np.ones(count, bool) if known is None else known

    starts = _starts(model, new, start, at_entry, count)
    if starts is not None:
        if missing == "refuse":
            refuse_rows(np.isnan(starts), "The start is missing", None, "Or give missing='nan'.")
        known = known & ~np.isnan(starts)
        starts = np.where(known, starts, starts[known.argmax()] if known.any() else 0)
    if plan is not None and starts is not None:
        source = subjects.stratum // len(plan.times) if is_stacked else subjects.stratum
        stratum = source * len(plan.times) + landmark_of(plan, starts)
        subjects = subjects._replace(stratum=stratum.astype(np.int32))

    if path is None or path is False:
        course = by_period(Course.constant(subjects), schema.labels)
        return Asked(course, known, starts, index_of(new) if np.ndim(new) == 2 else None)  # type: ignore[arg-type]
    entry = _entry(schema, new)
    if entry is None:
        raise InputError("A path needs the start of each row, as in `Surv(start, stop, status)`.")
    subject, ids = _subject_codes(schema, new, path, count)
    rows, changes = _rows_in_turn(subject, entry)
    course = Course(subjects.take(rows), changes.astype(float_type()))  # type: ignore[arg-type]
    first_starts = None if starts is None else starts[rows[:, 0]]
    return Asked(by_period(course, schema.labels), known[rows].all(1), first_starts, ids)
