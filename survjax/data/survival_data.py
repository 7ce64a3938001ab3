"""`SurvivalData`: the sorted rows together with the names that people know them by."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, overload, runtime_checkable

import equinox as eqx
import numpy as np

from ..backend.forking import require_unforked
from ..backend.jit import Labelled
from ..backend.modules import replaced
from ..backend.tracing import as_float, backend, generator, is_traced, take
from ..base.errors import InputError, check_count, quoted, refuse_rows, unknown, warn
from ..base.inputs import Cell, Column, Label, TableLike
from ..base.precision import is_temporal
from ..base.types import (
    AnyArray,
    Host,
    Index,
    Mask,
    Matrix,
    Numbers,
    PerRow,
    Seed,
    TimeLike,
    Vector,
)
from .causes import for_cause
from .checks import MAX_SQUARE, checked_weights, numeric
from .matching import Values
from .origin import Origin
from .rows import Rows
from .subset import positions, taken

_DAY = np.timedelta64(1, "D")
MadeOf: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]


@runtime_checkable
class Design(Protocol):
    """How a formula turned a table into columns, so that it can do the same to new rows."""

    @property
    def formula(self) -> str:
        """The formula as the user wrote it."""

    @property
    def coding(self) -> str:
        """Equal for designs that turn the same values into the same columns."""

    @property
    def intercept(self) -> bool:
        """False if the formula has `- 1` or `0 +`."""

    @property
    def censoring_model(self) -> str | None:
        """The terms of the censoring's model, as the user wrote them."""

    def covariates(
        self, table: TableLike, gaps: bool = False
    ) -> tuple[Host, tuple[str, ...], Host | None]:
        """New rows' columns, their names, and the offsets. With `gaps`, incomplete rows are NaN."""

    def strata(self, table: TableLike, gaps: bool = False) -> Host:
        """The stratum label of each new row. With `gaps`, a missing one is None."""

    def entry(self, table: TableLike) -> Host | None:
        """When each new row comes into risk, if the formula has a start and the table gives it."""

    def measured(self, terms: Sequence[str], table: TableLike | None = None) -> dict[str, Host]:
        """The numeric variables behind these terms, in a table or else in the design's own."""

    def variables(self, terms: Sequence[str] | None = None) -> list[str]:
        """The table's columns behind these terms; or behind all, the offsets and the strata."""

    def stratifying(self) -> list[str]:
        """The table's columns behind the strata."""

    def typical(self, data: "SurvivalData") -> dict[str, Cell]:
        """Each variable's median or commonest level, if the data still know their table."""

    def made_of(self) -> MadeOf:
        """Each term that is more than a variable, with the table's variables in it."""

    def basis_terms(self) -> set[str]:
        """The terms that hold a spline or a polynomial."""

    def survival_data(self, table: TableLike) -> "SurvivalData":
        """New rows with their outcomes."""

    def recoded(self, other: "SurvivalData") -> "SurvivalData":
        """Data from another formula or table, with this design's levels and transforms."""

    def widened(
        self, data: "SurvivalData", terms: str
    ) -> tuple["SurvivalData", tuple[int, ...], tuple[int, ...]]:
        """The data with the columns of another right-hand side too.

        Then come the positions of those columns, and of the indicators of any further strata.
        """

    def state(self, terms: Sequence[str]) -> dict[str, object]:
        """What it needs to code new rows for these terms, as plain values. It holds no row."""

    def stratified(self, term: str) -> tuple["Design", tuple[Label, ...]]:
        """The design with one of those further `strata()` terms among its own, and its levels."""


class Period(NamedTuple):
    """A `column` that holds the `whole` one after `start` and up to `stop`, and else zero."""

    column: str
    whole: str
    start: float | None  # None in the first period
    stop: float | None  # None in the last


class Landmarks(NamedTuple):
    """How `landmarks` stacked some rows."""

    times: tuple[float, ...]
    within: float
    strata: tuple[Label, ...] | None  # as they were; each now has a stratum for each landmark
    current: bool  # whether the covariates are those at the landmark, or those at entry


@dataclasses.dataclass(frozen=True)
class Labels:
    """Names for messages and reports. Compiled code never sees them."""

    names: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # the model term that each column belongs to
    strata: tuple[Label, ...] | None = None
    named: bool = False  # whether the user chose the names
    dropped: tuple[int, ...] = ()  # table rows left out for missing values
    design: Design | None = None
    in_days: bool = False  # whether the times came from dates or durations
    chosen_by: str = ""  # the selection or tuning that led to a fit on these data
    # Whether a column is another model's score, which these rows may have fed.
    trained: bool = False
    leaks: tuple[tuple[str, bool], ...] = ()  # what reads the outcome, and whether it is a term
    frailty: bool = False  # whether the formula named its clusters with frailty()
    # The table's variables in each term that is more than a variable. They outlast the design.
    made_of: MadeOf = ()
    periods: tuple[Period, ...] = ()  # of the columns that `split_follow_up` made
    undivided: Design | None = None  # that of the columns before such a split
    landmarks: Landmarks | None = None
    # The label of each cluster's code.
    clusters: Host | None = dataclasses.field(default=None, compare=False, repr=False)
    origin: Origin = dataclasses.field(default=Origin(), compare=False, repr=False)

    def columns(self, names: Sequence[str | int] | str, p: int) -> tuple[int, ...]:
        """The positions, among `p`, of columns or whole terms given by name or number."""
        if isinstance(names, str | int):
            names = [names]
        terms = self.terms
        of_name = _places(self.names)
        of_term = _places(terms)
        chosen: set[int] = set()
        for name in names:
            if isinstance(name, int | np.integer) and 0 <= name < p:
                chosen.add(int(name))
                continue
            text = str(name).strip().strip("`")
            hits = list(of_name.get(text, []))
            for spelling in (text, f"factor({text})", f"C({text})"):
                hits += of_term.get(spelling, [])
            if not hits:
                hits = [j for j, term in enumerate(terms) if _bare(term) == _bare(text)]
            if not hits:
                raise unknown("column", name, list(dict.fromkeys(terms + self.names)))
            chosen.update(hits)
        return tuple(sorted(chosen))

    def of_columns(self, columns: Sequence[int]) -> "Labels":
        """The labels of data with only these columns. Compiled code has no names to keep."""
        if not self.names:
            return self
        names = tuple(self.names[j] for j in columns)
        return dataclasses.replace(self, names=names, terms=tuple(self.terms[j] for j in columns))

    @overload
    def as_time(self, value: None) -> None: ...

    @overload
    def as_time(self, value: TimeLike) -> Numbers: ...

    def as_time(self, value: TimeLike | None) -> TimeLike | None:
        """A time that the user asks about, with durations turned into the data's days."""
        if value is None or is_traced(value) or not is_temporal(value):
            return value
        days = _in_days(value)
        if not self.in_days:
            raise InputError(
                "A duration was given, but the data's times are plain numbers of an unknown unit. "
                "Give a number in that unit."
            )
        return days


class SurvivalData(Labelled):
    """Censored outcomes with covariates; an immutable pytree.

    Build it with `from_arrays` or `from_formula`. Everything per row is in the user's order.
    """

    rows: Rows
    n: int = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)

    @property
    def p(self) -> int:
        """The number of covariate columns."""
        return self.rows.x.shape[-1]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self.labels.names

    @property
    def time(self) -> Vector:
        """The end of each row's follow-up."""
        return self.unsort(self.rows.time)

    @property
    def start(self) -> Vector | None:
        """The start of each row's follow-up, for `(start, stop]` data."""
        return None if self.rows.entry is None else self.unsort(self.rows.entry.start)

    @property
    def event(self) -> Mask:
        """Whether each row ends in an event."""
        return self.unsort(self.rows.event)

    @property
    def causes(self) -> tuple[Label, ...]:
        """The labels of the causes of failure, if the status was read with `censored=`."""
        return self.rows.causes

    @property
    def cause(self) -> Index | None:
        """With competing risks: 0 for a censored row, and k for the k-th of `causes`."""
        return None if self.rows.cause is None else self.unsort(self.rows.cause)

    @property
    def lower(self) -> Vector | None:
        """With interval censoring, the time after which each event happened."""
        return None if self.rows.lower is None else self.unsort(self.rows.lower)

    @property
    def x(self) -> Matrix:
        """The covariates."""
        return self.unsort(self.rows.x)

    @property
    def offset(self) -> Vector | None:
        """The known part of each row's linear predictor, if there is one."""
        return None if self.rows.offset is None else self.unsort(self.rows.offset)

    @property
    def weights(self) -> Vector:
        """The case weights."""
        return self.unsort(self.rows.weight)

    @property
    def strata(self) -> Index:
        """Each row's stratum, as a code from zero in the order of the sorted labels."""
        return self.unsort(self.rows.stratum)

    @property
    def cluster(self) -> Index | None:
        """Each row's cluster, as a code from zero."""
        return None if self.rows.cluster is None else self.unsort(self.rows.cluster)

    def with_weights(self, weights: Numbers, *, weight_type: str | None = None) -> "SurvivalData":
        """The same rows with other weights. A weight of zero deletes its row."""
        weights = self.matched("weights", weights)
        weight = self.sort(checked_weights(weights, self.n, None, weight_type))
        xp = backend(weight, self.rows.real)
        weight = as_float(xp.where(xp.asarray(self.rows.real), xp.asarray(weight), 0.0))
        return self.with_rows(weight=weight, base=weight)

    def with_x(self, x: Numbers, names: Sequence[str] | None = None) -> "SurvivalData":
        """The same outcomes with other covariates. As many columns as before keep their names."""
        names = getattr(x, "columns", None) if names is None else names
        values = numeric("x", self.matched("x", x), self.n, matrix=True).reshape(self.n, -1)
        labels = dataclasses.replace(self.labels, design=None, undivided=None)
        p = values.shape[1]
        if names is not None or p != self.p:
            new = tuple(f"x{j}" for j in range(p)) if names is None else tuple(map(str, names))
            if not len(new) == len(set(new)) == p:
                raise InputError(f"`names` must give {p} different names; got {quoted(new)}.")
            named = names is not None
            labels = dataclasses.replace(labels, names=new, terms=new, named=named, made_of=())
        return SurvivalData(self.rows.replace(x=as_float(self.sort(values))), self.n, labels)

    def __getitem__(self, rows: Column | slice) -> "SurvivalData":
        """Some rows, by position, slice or mask. Positions may repeat, or be traced."""
        if str(getattr(rows, "dtype", "")).startswith("bool"):
            rows = self.matched("rows", rows)  # a mask may have been made from the whole table
        return self.taken(positions(rows, self.n))

    # Python would otherwise iterate by calling `__getitem__`, one row at a time.
    __iter__ = None

    def taken(self, index: AnyArray, cluster: AnyArray | None = None) -> "SurvivalData":
        """The rows at these checked positions; with new cluster codes, if given."""
        rows = taken(self.rows, index, self.n, cluster)
        origin = Origin()
        clusters = None
        if not is_traced(index, self.rows.time, self.rows.cluster):
            origin = self.labels.origin.checked(self.rows)
            origin = origin.taken(rows, np.asarray(index), self.labels.dropped)
            if cluster is None and self.labels.clusters is not None:
                clusters = self.labels.clusters[np.unique(np.asarray(self.cluster)[index])]
        labels = dataclasses.replace(self.labels, dropped=(), origin=origin, clusters=clusters)
        return SurvivalData(rows, len(index), labels)

    def minibatches(self, size: int, key: Seed = 0) -> Iterator["SurvivalData"]:
        """One pass through the shuffled rows. The last batch is filled up from the first."""
        check_count("size", size, 2)
        size = min(size, self.n)
        order = generator(key).permutation(self.n)
        batches = math.ceil(self.n / size)
        for index in np.resize(order, (batches, size)):
            yield self[index].with_rows(tied=True)  # so that all share one program

    def for_cause(self, cause: Label) -> "SurvivalData":
        """The same rows with one cause as the event. The others are kept apart from censoring."""
        return SurvivalData(for_cause(self.rows, cause), self.n, self.labels)

    def select(self, names: Sequence[str | int] | str) -> "SurvivalData":
        """The same rows with only the named columns or terms."""
        keep = self.columns(names)
        xp = backend(self.rows.x)
        labels = self.labels.of_columns(keep)
        x = as_float(xp.asarray(self.rows.x)[:, np.array(keep, int)])
        return SurvivalData(self.rows.replace(x=x), self.n, labels)

    def columns(self, names: Sequence[str | int] | str) -> tuple[int, ...]:
        """The positions of columns given by name or number; a term stands for all its columns."""
        return self.labels.columns(names, self.p)

    def terms(self) -> dict[str, tuple[int, ...]]:
        """The columns of each model term."""
        return {term: tuple(columns) for term, columns in _places(self.labels.terms).items()}

    @overload
    def as_time(self, value: None) -> None: ...

    @overload
    def as_time(self, value: TimeLike) -> Numbers: ...

    def as_time(self, value: TimeLike | None) -> TimeLike | None:
        """A time that the user asks about, with durations turned into the data's days."""
        return self.labels.as_time(value)

    def with_rows(self, **changes: object) -> "SurvivalData":
        """The data with other values, in sorted order, in these fields of `rows`."""
        return replaced(self, rows=self.rows.replace(**changes))

    def relabelled(self, **changes: Any) -> "SurvivalData":
        """The data with other values in these fields of `labels`."""
        return replaced(self, labels=dataclasses.replace(self.labels, **changes))

    def matched(self, name: str, values: Values) -> Values:
        """A user's values for the table's rows, as one for each of these rows, in their order."""
        return self.labels.origin.matched(name, values, self.rows, self.n, self.labels.dropped)

    def sort(self, values: Numbers) -> PerRow:
        """Values in the user's order, rearranged to match `rows`."""
        return take(values, self.rows.order)

    def unsort(self, values: PerRow) -> PerRow:
        """Values that match `rows`, put back in the user's order."""
        return take(values, backend(self.rows.place).asarray(self.rows.place)[: self.n])

    def anonymous(self) -> "SurvivalData":
        """The data without what would make compiled code specific to them."""
        return replaced(self, n=self.rows.size, labels=Labels())

    def refuse(self, bad: Host, problem: str, cure: str = "") -> None:
        """Raise if any sorted row with weight is bad, naming rows as the user's table has them."""
        bad = bad & (np.asarray(self.rows.weight) > 0)
        if bad.any():
            kept = np.delete(np.arange(self.n + len(self.labels.dropped)), self.labels.dropped)
            refuse_rows(bad, problem, kept[np.asarray(self.rows.order)], cure)

    def __repr__(self) -> str:
        if is_traced(self) or self.rows.time.ndim > 1:
            return f"SurvivalData({self.n} rows, {self.p} columns)"
        events = int((np.asarray(self.rows.event) & (np.asarray(self.rows.weight) > 0)).sum())
        strata = f", {self.rows.n_strata} strata" if self.rows.n_strata > 1 else ""
        causes = f" from the causes {quoted(self.causes)}" if self.causes else ""
        counts = f"{self.n} rows, {events} events{causes}{strata}"
        more = f" and {self.p - 100} more" if self.p > 100 else ""
        return f"SurvivalData({counts}, columns {list(self.names[:100])}{more})"


def _in_days(durations: TimeLike) -> Host:
    kind = np.asarray(durations).dtype.kind
    try:
        if kind == "M":
            raise TypeError  # a date is no duration
        spans = np.asarray(durations, dtype=None if kind == "m" else object)
        # NumPy refuses to divide months or years by a day, since their length varies.
        return np.reshape([span / _DAY for span in spans.flat], spans.shape).astype(float)
    except TypeError:
        raise InputError(
            f"A time must be a number, or a duration in weeks or less; got {durations!r}."
        ) from None


def _places(names: Sequence[str]) -> dict[str, list[int]]:
    """The positions at which each name stands."""
    places: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(name, []).append(j)
    return places


def _bare(term: str) -> str:
    """A term without what may differ between the formula's spelling and the column's name."""
    return "".join(term.split()).replace("`", "").lower().replace("1e999", "inf")


def require_data(data: object) -> SurvivalData:
    """Refuse anything but `SurvivalData`."""
    require_unforked()
    if not isinstance(data, SurvivalData):
        raise InputError(
            f"Expected SurvivalData, got {type(data).__name__}. "
            "Build it with `from_formula` or `from_arrays`."
        )
    return data


def require_narrow(data: SurvivalData) -> None:
    """Refuse what would need a vast matrix of columns x columns."""
    if data.p > MAX_SQUARE:
        raise InputError(
            f"This needs a matrix of columns x columns, and so takes at most {MAX_SQUARE:,} "
            f"columns; the data have {data.p:,}. Fit with `lasso=`, and `select` by lasso or gates."
        )


def require_exact(data: object, what: str) -> SurvivalData:
    """Refuse events whose times are known only to lie in an interval."""
    data = require_data(data)
    if data.rows.lower is not None:
        raise InputError(
            f"`{what}` needs exact event times, but these are left- or interval-censored. Use "
            "`aft`, with `latent_r2`."
        )
    return data


def require_one_cause(data: object, what: str) -> SurvivalData:
    """Refuse competing risks."""
    data = require_data(data)
    causes = data.causes
    if len(causes) > 1:
        raise InputError(
            f"`{what}` takes one kind of event, but the data have the causes {quoted(causes)}. Use "
            "`cause_specific` or `fine_gray`, or take one hazard with `data.for_cause(cause)`."
        )
    return data


def require_first_events(data: object, what: str) -> SurvivalData:
    """Refuse subjects who go on after a cause, since a risk counts each subject's first event."""
    data = require_exact(data, what)
    rows = data.rows
    if rows.entry is None or not rows.has_histories or is_traced(rows) or rows.time.ndim > 1:
        return data
    time = np.asarray(rows.time)
    subject = np.asarray(rows.entry.subject)
    present = np.asarray(rows.weight) > 0
    first_event = np.full(subject.max() + 1, np.inf)
    ended = present & ~np.asarray(rows.censored)
    np.minimum.at(first_event, subject[ended], time[ended])
    later = present & (time > first_event[subject])
    if rows.causes:
        cure = (
            f"`{what}` needs each subject's follow-up to end at their first event. Keep the rows "
            "up to it, or see the multi-state recipe in docs/outcomes.md."
        )
        data.refuse(later, "A row follows a cause of failure", cure)
    elif later.any():
        warn(
            f"Subjects go on after an event, so `{what}` mixes first and later events and is not "
            "the chance of a first one. For the mean number of events use `nelson_aalen`."
        )
    return data
