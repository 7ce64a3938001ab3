"""From a formula and a table to survival data, and the same again for new rows."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend.tracing import as_float, is_traced
from ...base.errors import InputError, quoted, refuse_rows, warn
from ...base.types import Host
from ...data.build import assemble
from ...data.checks import MAX_SQUARE, as_labels
from ...data.leaks import on_both_sides
from ...data.matching import in_order, kept_only
from ...data.origin import Origin
from ...data.survival_data import Labels, SurvivalData
from ..files.columns import KeptColumns, TableColumns
from ..files.formats import note_unused_options, open_table
from ..files.table import ReadOptions, Table, folded
from ..values import Value
from . import matrix, outcome, state, widening
from .evaluate import RESERVED, Columns, Scope
from .factors import MAX_LEVELS
from .frame import Frame, group_names
from .leaks import leaks_of
from .source import TableSource
from .syntax import Node, column_node, label
from .terms import Formula, expand, grouping, roles, sides


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `from_formula`. `weights` and `cluster` name columns, if they do."""

    options: ReadOptions
    weights: Node | None
    cluster: Node | None
    weight_type: str | None
    tolerance: float
    censored: Any = None
    causes: tuple[Any, ...] | None = None  # as given, or else those of the fitted table
    censoring_model: str | None = None

    def censoring_terms(self) -> Formula | None:
        if self.censoring_model is None:
            return None
        if not isinstance(text := self.censoring_model, str) or text.strip().find("~") > 0:
            raise InputError("`censoring_model` must be terms alone, such as '~ age + bili'.")
        left, right = sides(f"Surv(time) ~ {text.strip().removeprefix('~')}")
        terms = expand(left, right, [])
        if (
            terms.strata
            or terms.offsets
            or terms.cluster
            or "." in (n.source for n in right.walk())
        ):
            raise InputError(
                "`censoring_model` takes named terms only: no `.`, strata(), offset() or cluster()."
            )
        return terms

    def censoring_variables(self) -> tuple[Node, ...]:
        return () if (terms := self.censoring_terms()) is None else terms.variables


def _levels(node: Node, factor: Value) -> Value:
    """A factor with the levels of the complete rows only."""
    factor, n = factor.observed(), len(factor.data)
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


class _Rows:
    """Everything that a formula takes from a table, for its complete rows."""

    def __init__(
        self, formula: Formula, settings: Settings, scope: Scope, table: Table, cluster: Any = None
    ) -> None:
        self.table = table
        frame = Frame(scope)
        times = [frame.add(node, "time") for node in formula.times]
        lower = None
        if formula.censoring == "interval2":
            lower, stop, event = outcome.bracket(formula.times, times)
            frame.found = {"both limits": Value("number", stop, True)}
        status = formula.status and frame.add(formula.status)
        variables, offset = _predictors(formula, frame)
        strata = frame.groups(formula.strata) if formula.strata else None
        subjects = settings.cluster and frame.groups([settings.cluster])
        named = settings.weights
        weights = outcome.numbers(named, frame.add(named)) if named else None
        for node in formula.removed if scope.fitting else ():
            frame.note_gaps(node)
        # That model is fitted afresh to any rows, so it learns its own levels and knots.
        leaving = settings.censoring_terms()
        own = Frame(Scope(scope.columns, {}, True), frame.found)
        reasons = {} if leaving is None else _predictors(leaving, own)[0]
        self.kept = kept = frame.complete_rows("drop")
        self.censoring = leaving and _own_matrix(leaving, reasons, kept)
        self.dropped = tuple(np.delete(np.arange(scope.columns.count), kept).tolist())
        if cluster is not None:
            cluster = _for_all_rows(cluster, table, kept)
        subject = subjects.data if subjects else cluster
        subject = None if is_traced(subject) else subject
        if lower is not None:
            start = None
            self.in_days = any(value.kind == "duration" for value in times)
        else:
            start, stop, self.in_days = outcome.follow_up(formula.times, times, subject)
            event = 1 + 0 * stop
        if settings.censored is not None and formula.censoring in ("left", "interval2"):
            raise InputError("Competing risks need exact or right-censored times.")
        if formula.status and status and settings.censored is not None:
            event = outcome.causes(formula.status, status, settings.censored)
        elif formula.status and status:
            event = outcome.events(formula.status, status)
        if formula.censoring == "left":
            refuse_rows(~np.isin(event[kept], (0, 1)), "The event status is not 0/1", kept)
            lower = np.where(event == 1, stop, -np.inf)
            event = 1 + 0 * stop
        self.start, self.stop, self.lower, self.event, self.offset, self.weights = (
            None if column is None else column[kept]
            for column in (start, stop, lower, event, offset, weights)
        )
        self.strata = strata and group_names(strata.take(kept))
        self.cluster = None if cluster is None else cluster[kept]
        if subjects:
            self.cluster = group_names(subjects.take(kept))
        self.variables = {k: value.take(kept) for k, value in variables.items()}


def _own_matrix(formula: Formula, variables: dict[int, Value], kept: Host) -> Host:
    values = {k: value.take(kept) for k, value in variables.items()}
    values |= {k: _levels(formula.variables[k], v) for k, v in values.items() if v.has_levels}
    matrix.check_size(formula.terms, values, len(kept), MAX_SQUARE)
    return matrix.design_matrix(matrix.blocks(formula, values), values, len(kept))


def _for_all_rows(cluster: Any, table: Table, kept: Host) -> Any:
    """The ids of all the table's rows, with None for dropped ones if those were left out."""
    count = len(table.frame)
    if len(kept) == count or len(as_labels("cluster", cluster, None)) != len(kept):
        return as_labels("cluster", in_order("cluster", cluster, table.index), count)
    ids = as_labels("cluster", kept_only("cluster", cluster, table.index, kept, count), None)
    if is_traced(ids):
        return ids[np.minimum(np.searchsorted(kept, np.arange(count)), len(kept) - 1)]
    spread = np.full(count, None)
    spread[kept] = ids
    return spread


def _predictors(formula: Formula, frame: Frame) -> tuple[dict[int, Value], Host | None]:
    """The terms' variables, and the sum of the offsets."""
    variables = {k: frame.add(formula.variables[k]) for k in formula.used}
    offsets = [outcome.numbers(node, frame.add(node)) for node in formula.offsets]
    with np.errstate(invalid="ignore"):
        return variables, np.sum(offsets, axis=0) if offsets else None


@dataclasses.dataclass(frozen=True)
class FormulaDesign:
    """A formula with the levels and transforms that its table fixed. Equal designs code alike."""

    formula: str
    coding: str
    parts: Formula = dataclasses.field(compare=False, repr=False)
    settings: Settings = dataclasses.field(compare=False, repr=False)
    memory: dict[Any, Any] = dataclasses.field(compare=False, repr=False)
    fitted: dict[int, Value] = dataclasses.field(compare=False, repr=False)  # without their rows
    blocks: list[matrix.Block] = dataclasses.field(compare=False, repr=False)
    source: KeptColumns = dataclasses.field(compare=False, repr=False)  # for `recoded`

    @property
    def intercept(self) -> bool:
        return self.parts.intercept

    @property
    def censoring_model(self) -> str | None:
        return self.settings.censoring_model

    def _open(self, table: Any, *nodes: Node | None) -> tuple[Scope, TableColumns]:
        wanted = _names(*self.parts.variables, *nodes)
        options = self.settings.options
        columns = TableColumns(open_table(table, wanted, options), wanted, options)
        return self._scope(columns), columns

    def _scope(self, columns: Columns) -> Scope:
        return Scope(columns, dict(self.memory), fitting=False)

    def _matrix(self, variables: dict[int, Value], n: int) -> Host:
        coded = {}
        for k, value in variables.items():
            fitted = self.fitted[k]
            source = self.parts.variables[k].source
            if fitted.has_levels:
                value = value.as_factor().like(fitted.levels, fitted.names)
                value.require_seen(f"'{source}'")
                coded[k] = value
            else:
                data = (
                    value.data
                    if fitted.columns
                    else outcome.numbers(self.parts.variables[k], value)
                )
                coded[k] = fitted.replace(data=data)
        return matrix.design_matrix(self.blocks, coded, n)

    def _new_rows(self, scope: Scope, gaps: bool = False) -> tuple[Host, Host | None]:
        frame = Frame(scope)
        variables, offset = _predictors(self.parts, frame)
        kept = frame.complete_rows("pass" if gaps else "refuse")
        known = self._matrix({k: value.take(kept) for k, value in variables.items()}, len(kept))
        x = np.full((scope.columns.count, known.shape[1]), np.nan)
        x[kept] = known
        return x, offset

    def variables(self, terms: Sequence[str] | None = None) -> list[str]:
        """The table's columns behind these terms; or behind all, the offsets and the strata."""
        parts = self.parts
        if terms is None:
            return _names(*(parts.variables[k] for k in parts.used), *parts.offsets, *parts.strata)
        found = [[parts.variables[k] for k in term] for term in parts.terms]
        return _names(*(n for term in found if ":".join(map(label, term)) in terms for n in term))

    def measured(self, terms: Sequence[str], table: Any = None) -> dict[str, Host]:
        scope = self._scope(self.source) if table is None else self._open(table)[0]
        found = {}
        for name in [*self.variables(terms), *_names(*self.parts.offsets)]:
            fitted = self.memory.get(("column", name, "value"))
            if fitted and fitted.kind in ("number", "duration") and scope.columns.has(name):
                value = scope.variable(column_node(name))
                if not value.has_levels:
                    found[name] = value.data
        return found

    def check_gives(self, labels: Labels, offset: bool) -> None:
        """Raise unless a design from a file can code rows, as a model with these labels needs."""
        state.check_parts(self)
        frame = Frame(self._scope(state.blank_row(self.memory)))
        # A refusal is a sentence already, and a sound design can refuse a blank row.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            self.settings.censoring_terms()
            if self.parts.strata:
                frame.groups(self.parts.strata)
            variables = _predictors(self.parts, frame)[0]
            self._matrix({k: value.take(np.zeros(0, int)) for k, value in variables.items()}, 0)
        terms = dict(zip(self.column_names(), self._labels().terms, strict=True))
        same_terms = tuple(map(terms.get, labels.names)) == labels.terms
        if not same_terms or offset != bool(self.parts.offsets):
            raise ValueError("`design` does not fit the rest")

    def coded(self, values: dict[str, Value]) -> tuple[Host, Host | None]:
        """The columns and offsets of rows that are given as typed values."""
        count = len(next(iter(values.values())).data)
        columns = KeptColumns(values, count)
        return self._new_rows(self._scope(columns), gaps=True)

    def column_names(self) -> tuple[str, ...]:
        return self._labels().names

    def _labels(self, **more: Any) -> Labels:
        names, terms = matrix.column_names(self.parts, self.blocks, self.fitted)
        return Labels(names, terms, named=True, design=self, frailty=self.parts.frailty, **more)

    def assemble(self, rows: _Rows, weights: Any = None) -> SurvivalData:
        table = rows.table
        weights = kept_only("weights", weights, table.index, rows.kept, len(table.frame))
        unweighted = rows.weights is None and weights is None
        data = assemble(
            rows.stop,
            rows.event,
            self._matrix(rows.variables, len(rows.kept)),
            self._labels(dropped=rows.dropped, in_days=rows.in_days),
            start=rows.start,
            strata=rows.strata,
            weights=rows.weights if weights is None else weights,
            cluster=rows.cluster,
            offset=rows.offset,
            weight_type=None if unweighted else self.settings.weight_type,
            tolerance=self.settings.tolerance,
            lower=rows.lower,
            censored=self.settings.censored,
            causes=self.settings.causes,
            censoring_model=rows.censoring,
        )
        source = TableSource(table, self.settings.options, rows.kept, self.source)
        return data.relabelled(origin=Origin.of(data.rows, table.index, source))

    def covariates(
        self, table: Any, gaps: bool = False
    ) -> tuple[Host, tuple[str, ...], Host | None]:
        x, offset = self._new_rows(self._open(table)[0], gaps)
        return x, self._labels().names, offset

    def strata(self, table: Any, gaps: bool = False) -> Host:
        if not self.parts.strata:
            raise InputError("The model has strata that its formula lacks; pass `strata=`.")
        frame = Frame(self._open(table)[0])
        needed = [name for name in _names(*self.parts.strata) if self.source.has(name)]
        if absent := [name for name in needed if not frame.scope.columns.has(name)]:
            raise InputError(
                f"Unknown column {quoted(absent)}: the fit has strata, so each new row needs its "
                "stratum. Add that column, or pass `strata=`."
            )
        groups = frame.groups(self.parts.strata)
        kept = frame.complete_rows("pass" if gaps else "refuse")
        labels = np.full(len(groups.data), None)
        labels[kept] = group_names(groups.take(kept))
        return labels

    def survival_data(self, table: Any) -> SurvivalData:
        parts = self.parts
        settings = self.settings
        more = *parts.times, parts.status, settings.weights, settings.cluster
        scope, columns = self._open(table, *more, *settings.censoring_variables())
        rows = _Rows(parts, settings, scope, columns.table)
        read = columns.kept(rows.kept)
        return dataclasses.replace(self, source=read).assemble(rows)

    def recoded(self, other: SurvivalData) -> SurvivalData:
        theirs = other.labels.design
        if not isinstance(theirs, FormulaDesign) or theirs.coding == self.coding:
            return other
        refusal = "These data have other levels or transforms than the fit's; pass them as a table"
        if is_traced(other.rows.x):
            raise InputError(f"{refusal}, outside `jit`.")
        # A compiled function can hand back data with an equal design from an earlier call.
        own = theirs._new_rows(theirs._scope(theirs.source))[0]
        names = theirs._labels().names
        own = own[:, [names.index(name) for name in other.names]]
        if own.shape != other.x.shape or not np.allclose(own, other.x, rtol=1e-5):
            raise InputError(f"{refusal}.")
        x, offset = self._new_rows(self._scope(theirs.source))
        names, terms = matrix.column_names(self.parts, self.blocks, self.fitted)
        design = dataclasses.replace(self, source=theirs.source)
        labels = dataclasses.replace(other.labels, names=names, terms=terms, design=design)
        rows = other.rows.replace(
            x=as_float(other.sort(x)),
            offset=None if offset is None else as_float(other.sort(offset)),
        )
        return SurvivalData(rows, other.n, labels)

    def widened(
        self, data: SurvivalData, terms: str
    ) -> tuple[SurvivalData, tuple[int, ...], tuple[int, ...]]:
        source = data.labels.origin.checked(data.rows).source
        if is_traced(data.rows.x) or not isinstance(source, TableSource):
            raise InputError(f"The terms '{terms}' need the table, so fit them outside `jit`.")
        second = widening.second_side(terms, self.parts, list(data.terms()))
        columns, kept = source.opened(_names(*second.variables))
        frame = Frame(Scope(columns, dict(self.memory), fitting=True))
        values = {k: value.take(kept) for k, value in _predictors(second, frame)[0].items()}
        for k, value in values.items():
            node = second.variables[k]
            cure = "Add it to the data's formula, so that all causes drop the same rows."
            unusable = ~np.isfinite(value.data).reshape(len(kept), -1).all(1)
            refuse_rows(unusable, f"`{node.source}` is missing or infinite", kept, cure)
            values[k] = _levels(node, value) if value.has_levels else value
        matrix.check_size(second.terms, values, len(kept))
        blank = {k: value.take(np.zeros(0, int)) for k, value in values.items()}
        wide = widening.joined(self.parts, self.fitted, self.blocks, second, blank)
        read = self.source.values | columns.kept(kept).values
        design = dataclasses.replace(
            self, parts=wide.parts, fitted=wide.fitted, blocks=wide.blocks,
            memory=frame.scope.memory, source=KeptColumns(read, len(kept)),
            coding=_coding(wide.parts, frame.scope.memory, wide.fitted),
        )  # fmt: skip
        every = design._new_rows(design._scope(design.source))[0]
        labels = design._labels()
        new = [labels.names.index(n) for n in wide.columns + wide.indicators if n not in data.names]
        names = data.names + tuple(labels.names[j] for j in new)
        data = data.with_rows(x=as_float(data.sort(np.hstack([data.x, every[:, new]])))).relabelled(
            names=names,
            terms=data.labels.terms + tuple(labels.terms[j] for j in new),
            design=design,
        )
        data = _with_leaks(data, wide.parts, source.table)
        return data, tuple(map(names.index, wide.columns)), tuple(map(names.index, wide.indicators))

    def state(self, terms: Sequence[str]) -> dict[str, Any]:
        return state.state_of(self, terms)

    @staticmethod
    def from_state(stored: dict[str, Any], options: ReadOptions) -> "FormulaDesign":
        """`options` say how to read the files that it will be given."""
        own, settings = state.parts_of(stored)
        coding = _coding(own["parts"], own["memory"], own["fitted"])
        return FormulaDesign(**own, coding=coding, settings=Settings(**settings, options=options))

    def stratified(self, term: str) -> tuple["FormulaDesign", tuple[Any, ...]]:
        parts = self.parts
        k = next(k for k in parts.indicators if label(parts.variables[k]) == term)
        parts = dataclasses.replace(parts, strata=(*parts.strata, *grouping(parts.variables[k])))
        return dataclasses.replace(self, parts=parts), self.fitted[k].names


def _names(*nodes: Node | None) -> list[str]:
    found = [name for node in nodes if node for name in node.columns()]
    return [name for name in dict.fromkeys(found) if name not in RESERVED and name != "."]


def _other_columns(table: Table, taken: list[str], named: list[str]) -> list[str]:
    """What `.` stands for: the named columns that play no other part."""
    positions = {table.position(name) for name in taken if table.has(name)}
    spelt = {table.position(name): name for name in named if table.has(name)}
    return [
        spelt.get(k, name.strip())
        for k, name in enumerate(table.names[: table.width])
        if k not in positions and folded(name)
    ]


def _coding(formula: Formula, memory: dict[Any, Any], fitted: dict[int, Value]) -> str:
    """Text that is equal for designs that give equal columns for any rows."""
    nodes = [*(formula.variables[k] for k in formula.used), *formula.offsets]
    learnt = [memory.get(inner.key) for node in nodes for inner in node.walk()]
    names = set(_names(*nodes))
    kinds = [
        (value.kind, value.levels if value.kind != "text" else (), value.labels)
        for key, value in memory.items()
        if key[0] == "column" and key[1] in names
    ]
    shape = [(value.kind, value.levels, value.columns) for value in fitted.values()]
    terms = [[label(formula.variables[k]) for k in term] for term in formula.terms]
    with np.printoptions(precision=17, threshold=100_000):
        return repr((terms, list(map(label, formula.offsets)), shape, kinds, learnt))


def _with_leaks(data: SurvivalData, formula: Formula, table: Table | None) -> SurvivalData:
    """The data, marked with the parts of the formula that read their outcome."""
    leaks = leaks_of(formula, table, data.rows)
    if new := [name for name, _ in leaks if name not in dict(data.labels.leaks)]:
        warn(on_both_sides(new))
    return data.relabelled(leaks=leaks) if new else data


def build(text: str, source: Any, weights: Any, cluster: Any, settings: Settings) -> SurvivalData:
    left, right = sides(text)
    if weights is None and settings.weight_type is not None:
        raise InputError("`weight_type` was given without `weights`.")
    if isinstance(weights, str):
        settings = dataclasses.replace(settings, weights=column_node(weights))
        weights = None
    given_cluster = cluster is not None
    if isinstance(cluster, str):
        settings = dataclasses.replace(settings, cluster=column_node(cluster))
        cluster = None
    named = _names(left, right, settings.weights, settings.cluster, *settings.censoring_variables())
    table = open_table(source, named, settings.options)
    note_unused_options(source, settings.options)
    taken = [*_names(left, settings.weights, settings.cluster), *roles(right)]
    dotted = any(node.source == "." for node in right.walk())
    formula = expand(left, right, _other_columns(table, taken, named) if dotted else [])
    if formula.cluster and given_cluster:
        raise InputError("The cluster is given twice: in the formula and as an option.")
    settings = dataclasses.replace(settings, cluster=formula.cluster or settings.cluster)

    columns = TableColumns(table, [*named, *_names(*formula.variables)], settings.options)
    scope = Scope(columns, {}, fitting=True)
    rows = _Rows(formula, settings, scope, table, cluster)
    for k, value in rows.variables.items():
        rows.variables[k] = _levels(formula.variables[k], value) if value.has_levels else value
    matrix.check_size(formula.terms, rows.variables, len(rows.kept))
    fitted = {k: value.take(np.zeros(0, int)) for k, value in rows.variables.items()}
    design = FormulaDesign(
        " ".join(text.split()),
        _coding(formula, scope.memory, fitted),
        formula,
        settings,
        scope.memory,
        fitted,
        matrix.blocks(formula, fitted),
        columns.kept(rows.kept),
    )
    data = _with_leaks(design.assemble(rows, weights), formula, table)
    if not data.causes:
        return data
    design = dataclasses.replace(design, settings=dataclasses.replace(settings, causes=data.causes))
    return data.relabelled(design=design)
