"""A formula with what its table taught it, which codes new rows as it coded the fitted ones."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ...backend.tracing import as_float, is_traced
from ...base.errors import InputError, quoted, refuse_rows
from ...base.inputs import Cell, Column, Label, TableLike
from ...base.types import Host
from ...data.build import assemble
from ...data.matching import kept_only
from ...data.origin import Origin
from ...data.survival_data import Labels, MadeOf, SurvivalData
from ..files.columns import KeptColumns, TableColumns, first_spellings
from ..files.formats import open_table
from ..files.table import ReadOptions
from ..values import Value
from ..variables import typical_rows, variables_of
from . import matrix, outcome, state, widening
from .calls import Memory
from .complete_rows import (
    CompleteRows,
    at_rows,
    complete_rows,
    predictors,
    with_observed_levels,
    without_rows,
)
from .evaluate import Columns, Scope, column_names_in
from .frame import Frame, group_names
from .leaks import with_leaks
from .settings import Settings
from .source import TableSource
from .state import Contents
from .syntax import Node, column_node, label
from .terms import Formula, grouping


@dataclasses.dataclass(frozen=True)
class FormulaDesign:
    """A formula with the levels and transforms that its table fixed. Equal designs code alike."""

    formula: str
    coding: str  # what `coding_of` gives; it stands for the fields that cannot be compared
    parts: Formula = dataclasses.field(compare=False, repr=False)
    settings: Settings = dataclasses.field(compare=False, repr=False)
    memory: Memory = dataclasses.field(compare=False, repr=False)
    fitted: dict[int, Value] = dataclasses.field(compare=False, repr=False)  # without their rows
    blocks: list[matrix.Block] = dataclasses.field(compare=False, repr=False)
    source: KeptColumns = dataclasses.field(compare=False, repr=False)  # for `recoded`

    @property
    def intercept(self) -> bool:
        return self.parts.intercept

    @property
    def censoring_model(self) -> str | None:
        return self.settings.censoring_model

    def _open(self, table: TableLike, *nodes: Node | None) -> tuple[Scope, TableColumns]:
        wanted = column_names_in(*self.parts.variables, *nodes)
        options = self.settings.options
        columns = TableColumns(open_table(table, wanted, options), wanted, options)
        return self._scope(columns), columns

    def _scope(self, columns: Columns) -> Scope:
        # On a copy, so that new rows leave no trace in the design.
        return Scope(columns, dict(self.memory), fitting=False)

    def _matrix(self, variables: dict[int, Value], n: int) -> Host:
        """The columns of these variables, with the fitted rows' levels."""
        coded = {}
        for k, value in variables.items():
            fitted = self.fitted[k]
            node = self.parts.variables[k]
            if fitted.has_levels:
                coded[k] = value.as_factor().like(fitted.levels, fitted.names)
                coded[k].require_seen(f"'{node.source}'")
            elif fitted.columns:
                coded[k] = fitted.replace(data=value.data)
            else:
                coded[k] = fitted.replace(data=outcome.numbers(node, value))
        return matrix.design_matrix(self.blocks, coded, n)

    def _new_rows(self, scope: Scope, gaps: bool = False) -> tuple[Host, Host | None]:
        frame = Frame(scope)
        variables, offset = predictors(self.parts, frame)
        kept = frame.complete_rows("pass" if gaps else "refuse")
        known = self._matrix(at_rows(variables, kept), len(kept))
        x = np.full((scope.columns.count, known.shape[1]), np.nan)
        x[kept] = known
        return x, offset

    def variables(self, terms: Sequence[str] | None = None) -> list[str]:
        """The table's columns behind these terms; or behind all, the offsets and the strata."""
        parts = self.parts
        if terms is None:
            return column_names_in(
                *(parts.variables[k] for k in parts.used), *parts.offsets, *parts.strata
            )
        wanted = [term for term in parts.terms if parts.name_of(term) in terms]
        return column_names_in(*(parts.variables[k] for term in wanted for k in term))

    def stratifying(self) -> list[str]:
        return column_names_in(*self.parts.strata)

    def typical(self, data: SurvivalData) -> dict[str, Cell]:
        variables = variables_of(data, self)
        rows = typical_rows(variables, self, data)
        return {name: variable.plain(rows[name]) for name, variable in variables.items()}

    def named(self) -> list[str]:
        """All that the right-hand side names, even in terms that a selection has dropped."""
        return column_names_in(*self.parts.variables)

    def outcomes(self) -> list[str]:
        """The table's columns behind the outcome."""
        return column_names_in(*self.parts.times, self.parts.status)

    def needed(self) -> list[str]:
        """The columns without which it cannot code a row. A name such as `pi` may be none."""
        read = state.remembered_columns(self.memory)
        return [name for name in self.variables() if name in read]

    def narrowed(self, terms: Sequence[str], names: Sequence[str] | None = None) -> "FormulaDesign":
        """The design of these terms; with `names`, of only those parts that read one of them."""
        parts = self.parts

        def reads(*nodes: Node) -> bool:
            return names is None or not set(names).isdisjoint(column_names_in(*nodes))

        wanted = set(terms)
        kept = tuple(
            term
            for term in parts.terms
            if parts.name_of(term) in wanted and reads(*(parts.variables[k] for k in term))
        )
        parts = dataclasses.replace(
            parts,
            terms=kept,
            offsets=tuple(filter(reads, parts.offsets)),
            strata=parts.strata if reads(*parts.strata) else (),
            indicators=(),
        )
        blocks = [block for block in self.blocks if block.term in kept]
        return dataclasses.replace(self, parts=parts, blocks=blocks)

    def made_of(self) -> MadeOf:
        parts = self.parts
        spelling = self.first_spellings()
        found = {}
        for term in parts.terms:
            name = parts.name_of(term)
            names = column_names_in(*(parts.variables[k] for k in term))
            # A name such as `pi` may be no column.
            variables = tuple(dict.fromkeys(spelling[each] for each in names if each in spelling))
            if variables and variables != (name,):
                found[name] = variables
        return tuple(found.items())

    def first_spellings(self) -> dict[str, str]:
        """For each name of a column, the first that was read for it."""
        read = self.source.values if self.source.count else {}
        return first_spellings(state.remembered_columns(self.memory), read)

    def basis_terms(self) -> set[str]:
        bases = {k for k, value in self.fitted.items() if value.columns}
        return {self.parts.name_of(term) for term in self.parts.terms if bases.intersection(term)}

    def measured(self, terms: Sequence[str], table: TableLike | None = None) -> dict[str, Host]:
        scope = self._scope(self.source) if table is None else self._open(table)[0]
        measured = {}
        for name in [*self.variables(terms), *column_names_in(*self.parts.offsets)]:
            fitted = self.memory.get(("column", name, "value"))
            if fitted and fitted.kind in ("number", "duration") and scope.columns.has(name):
                value = scope.variable(column_node(name))
                if not value.has_levels:
                    measured[name] = value.data
        return measured

    def check_gives(self, labels: Labels, offset: bool) -> None:
        """Raise unless a design from a file can code rows, as a model with these labels needs."""
        state.check(self._contents())
        frame = Frame(self._scope(state.blank_row(self.memory)))
        # A refusal is a sentence already, and a sound design can refuse a blank row.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            self.settings.censoring_terms()
            if self.parts.strata:
                frame.groups(self.parts.strata)
            self._matrix(without_rows(predictors(self.parts, frame).variables), 0)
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

    def _labels(self) -> Labels:
        names, terms = matrix.column_names(self.parts, self.blocks, self.fitted)
        frailty = self.parts.frailty
        made_of = self.made_of()
        return Labels(names, terms, named=True, design=self, frailty=frailty, made_of=made_of)

    def assemble(self, rows: CompleteRows, weights: Column | None = None) -> SurvivalData:
        """Survival data. `weights` are any that the user gave apart from the table."""
        table = rows.table
        weights = kept_only("weights", weights, table.index, rows.kept, len(table.frame))
        unweighted = rows.weights is None and weights is None
        data = assemble(
            rows.stop,
            rows.event,
            self._matrix(rows.variables, len(rows.kept)),
            dataclasses.replace(self._labels(), dropped=rows.dropped, in_days=rows.in_days),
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
            censoring_model=rows.censoring_x,
        )
        source = TableSource(table, self.settings.options, rows.kept, self.source)
        return data.relabelled(origin=Origin.of(data.rows, table.index, source))

    def covariates(
        self, table: TableLike, gaps: bool = False
    ) -> tuple[Host, tuple[str, ...], Host | None]:
        x, offset = self._new_rows(self._open(table)[0], gaps)
        return x, self._labels().names, offset

    def strata(self, table: TableLike, gaps: bool = False) -> Host:
        if not self.parts.strata:
            raise InputError("The model has strata that its formula lacks; pass `strata=`.")
        frame = Frame(self._open(table)[0])
        needed = [name for name in column_names_in(*self.parts.strata) if self.source.has(name)]
        absent = [name for name in needed if not frame.scope.columns.has(name)]
        if absent:
            raise InputError(
                f"Unknown column {quoted(absent)}: the fit has strata, so each new row needs its "
                "stratum. Add that column, or pass `strata=`."
            )
        groups = frame.groups(self.parts.strata)
        kept = frame.complete_rows("pass" if gaps else "refuse")
        labels = np.full(len(groups.data), None)
        labels[kept] = group_names(groups.take(kept))
        return labels

    def has_start(self) -> bool:
        """Whether its rows are `(start, stop]`. Two dates without a subject give one length."""
        if len(self.parts.times) < 2 or self.parts.censoring == "interval2":
            return False
        first = [
            self.memory.get(("column", name, "time"))
            for name in column_names_in(self.parts.times[0])
        ]
        return self.settings.cluster is not None or not any(v and v.kind == "date" for v in first)

    def entry(self, table: TableLike) -> Host | None:
        if len(self.parts.times) < 2 or self.parts.censoring == "interval2":
            return None
        node = self.parts.times[0]
        scope, _ = self._open(table, node)
        if not all(map(scope.columns.has, column_names_in(node))):
            return None
        value = Frame(scope).add(node, "time")
        if value.kind != "date":
            return outcome.numbers(node, value)
        if self.settings.cluster is None:  # each row's follow-up was counted from its own date
            return None
        raise InputError(
            f"The times count from each subject's first date, so `{node.source}` alone gives no "
            "start. Give `start=` in days, or the rows as `from_formula` reads them."
        )

    def survival_data(self, table: TableLike) -> SurvivalData:
        parts = self.parts
        settings = self.settings
        more = [*parts.times, parts.status, settings.weights, settings.cluster]
        scope, columns = self._open(table, *more, *settings.censoring_variables())
        rows = complete_rows(parts, settings, scope, columns.table)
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
        # Its table is then not these data's, which shows in the columns that it gives.
        their_x, _ = theirs._new_rows(theirs._scope(theirs.source))
        their_names = theirs.column_names()
        their_x = their_x[:, [their_names.index(name) for name in other.names]]
        if their_x.shape != other.x.shape or not np.allclose(their_x, other.x, rtol=1e-5):
            raise InputError(f"{refusal}.")
        x, offset = self._new_rows(self._scope(theirs.source))
        names, terms = matrix.column_names(self.parts, self.blocks, self.fitted)
        design = dataclasses.replace(self, source=theirs.source)
        labels = dataclasses.replace(
            other.labels, names=names, terms=terms, design=design, made_of=self.made_of()
        )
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
        columns, kept = source.opened(column_names_in(*second.variables))
        frame = Frame(Scope(columns, dict(self.memory), fitting=True))
        values = at_rows(predictors(second, frame).variables, kept)
        for k, value in values.items():
            node = second.variables[k]
            cure = "Add it to the data's formula, so that all causes drop the same rows."
            unusable = ~np.isfinite(value.data).reshape(len(kept), -1).all(1)
            refuse_rows(unusable, f"`{node.source}` is missing or infinite", kept, cure)
            values[k] = with_observed_levels(node, value)
        matrix.check_size(second.terms, values, len(kept))
        wide = widening.joined(self.parts, self.fitted, self.blocks, second, without_rows(values))
        read = self.source.values | columns.kept(kept).values
        design = dataclasses.replace(
            self,
            parts=wide.parts,
            fitted=wide.fitted,
            blocks=wide.blocks,
            memory=frame.scope.memory,
            source=KeptColumns(read, len(kept)),
            coding=coding_of(wide.parts, frame.scope.memory, wide.fitted),
        )
        wide_x, _ = design._new_rows(design._scope(design.source))
        labels = design._labels()
        lacking = [name for name in wide.columns + wide.indicators if name not in data.names]
        new = [labels.names.index(name) for name in lacking]
        names = data.names + tuple(lacking)
        data = data.with_rows(x=as_float(data.sort(np.hstack([data.x, wide_x[:, new]]))))
        data = data.relabelled(
            names=names,
            terms=data.labels.terms + tuple(labels.terms[j] for j in new),
            design=design,
            made_of=labels.made_of,
        )
        data = with_leaks(data, wide.parts, source.table)
        return data, tuple(map(names.index, wide.columns)), tuple(map(names.index, wide.indicators))

    def _contents(self) -> Contents:
        return Contents(
            formula=self.formula,
            parts=self.parts,
            settings=self.settings,
            memory=self.memory,
            fitted=self.fitted,
            blocks=self.blocks,
        )

    def state(self, terms: Sequence[str]) -> dict[str, object]:
        return state.state_of(self._contents(), terms)

    @staticmethod
    def from_state(stored: Mapping[str, object], options: ReadOptions) -> "FormulaDesign":
        """`options` say how to read the files that it will be given."""
        contents = state.contents_of(stored, options)
        return FormulaDesign(
            **contents._asdict(),
            coding=coding_of(contents.parts, contents.memory, contents.fitted),
            source=KeptColumns(state.remembered_columns(contents.memory), 0),
        )

    def stratified(self, term: str) -> tuple["FormulaDesign", tuple[Label, ...]]:
        parts = self.parts
        k = next(k for k in parts.indicators if label(parts.variables[k]) == term)
        parts = dataclasses.replace(parts, strata=(*parts.strata, *grouping(parts.variables[k])))
        return dataclasses.replace(self, parts=parts), self.fitted[k].names


def coding_of(formula: Formula, memory: Memory, fitted: dict[int, Value]) -> str:
    """Text that is equal for designs that give equal columns for any rows."""
    nodes = [*(formula.variables[k] for k in formula.used), *formula.offsets]
    learnt = [memory.get(inner.key) for node in nodes for inner in node.walk()]
    names = set(column_names_in(*nodes))
    kinds = [
        (value.kind, value.levels if value.kind != "text" else (), value.labels)
        for key, value in memory.items()
        if key[0] == "column" and key[1] in names
    ]
    shape = [(value.kind, value.levels, value.columns) for value in fitted.values()]
    terms = [[label(formula.variables[k]) for k in term] for term in formula.terms]
    with np.printoptions(precision=17, threshold=100_000):
        return repr((terms, list(map(label, formula.offsets)), shape, kinds, learnt))
