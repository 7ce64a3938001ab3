"""The two sides of a contrast, as a model's columns."""

import dataclasses
import functools
import os
from collections.abc import Callable, Container, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import jax
import numpy as np

from ..backend.tracing import as_float
from ..base.errors import InputError, listing, note_unused, quoted, unknown
from ..base.inputs import Cell, TableLike
from ..base.text import rounded
from ..base.types import Host
from ..data.checks import numeric
from ..data.hierarchy import Hierarchy
from ..data.rows import Subjects
from ..data.schema import Schema
from ..data.survival_data import SurvivalData
from ..new_rows.subjects import is_table, strata_of, subjects_of

if TYPE_CHECKING:
    from pandas import Series

    from ..tables.formula.design import FormulaDesign

Given: TypeAlias = "dict[str, Series]"  # some variables, with one value or one for each pair


class Pairs(NamedTuple):
    """Each of the `first` subjects is compared with one of the `second`.

    Attributes:
        labels: what differs within each pair, in words.
        shared: what all have in common, in words.
        measured: the numeric variables' values on both sides.
        by_period: the columns that were filled in from one that `split_follow_up` had divided.
    """

    first: Subjects
    second: Subjects
    labels: list[str]
    shared: str = ""
    measured: Mapping[str, Host] = {}
    by_period: tuple[int, ...] = ()

    def difference(self) -> Host:
        return np.asarray(self.first.x, float) - np.asarray(self.second.x, float)

    def offset_difference(self) -> Host | float:
        if self.first.offset is None:
            return 0.0
        return np.asarray(self.first.offset, float) - np.asarray(self.second.offset, float)


def spelt(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return rounded(float(cell), 6)
    return str(cell).removesuffix(" 00:00:00")


def _count(sizes: Sequence[int]) -> int:
    """A single row, or a single value, goes with any number of others."""
    distinct = set(sizes) - {1}
    if 0 in distinct:
        raise InputError("`a` or `b` has no rows.")
    if len(distinct) > 1:
        raise InputError(
            f"`a` and `b` hold {listing(sorted(distinct))} values. Give each variable one value, "
            "or as many as the others."
        )
    return max(distinct, default=1)


@dataclasses.dataclass(frozen=True)
class Coder:
    """Turns what a user says of two subjects into a model's columns.

    Attributes:
        typical: gives the variables' typical values. It is called only if one is left out.
        whole: whether all the columns are needed. If not, those that cannot differ stay at zero,
            and their variables need no value.
        strata: the user's stratum, for a model without a formula.
    """

    schema: Schema
    typical: Callable[[], Mapping[str, Cell]]
    whole: bool
    strata: object = None

    @property
    def design(self) -> "FormulaDesign | None":
        return cast("FormulaDesign | None", self.schema.labels.design)

    @functools.cached_property
    def _typical(self) -> Mapping[str, Cell]:
        return self.typical()

    def pairs(self, a: object, b: object) -> Pairs:
        first = self._given("a", a)
        second = self._given("b", b)
        if first is None or second is None:
            return self._of_rows((a, first), (b, second))
        named = list(first | second)
        if not named:
            raise InputError('Name a variable and its values, as in {"age": 70}, {"age": 60}.')
        count = _count([len(values) for values in (*first.values(), *second.values())])
        if self.design is not None or not self.whole:
            note_unused("here, where both subjects share a stratum or name it", strata=self.strata)
        needed = self._needed(named, self.whole)
        filled = [self._filled(side, [*named, *needed], count) for side in (first, second)]
        cells = [{name: list(map(spelt, side[name])) for name in side} for side in filled]
        moved = [name for name in named if not _same(filled[0][name], filled[1][name])]
        self._check_whole_variables(moved, named)

        subjects = [self._coded(side, None if self.whole else named, self.whole) for side in filled]
        labels, shared = self._in_words(cells, moved, named, count)
        columns = enumerate(self.schema.names)
        return Pairs(
            first=subjects[0],
            second=subjects[1],
            labels=labels,
            shared=shared,
            measured=self._measured(filled),
            by_period=tuple(j for j, name in columns if self._source(name, named) != name),
        )

    # Reading.

    def _known(self) -> list[str]:
        if self.design is not None:
            return list(dict.fromkeys([*self.design.variables(), *self.design.named()]))
        undivided = [period.whole for period in self.schema.labels.periods]
        return list(dict.fromkeys([*undivided, *self.schema.names]))

    def _other_spellings(self) -> dict[str, str]:
        """Where a formula spells one column in two ways, as `Age` and `age`, both must move."""
        if self.design is None:
            return {}
        first = self.design.first_spellings()
        # A saved design cannot compare the columns, but its terms list only the first spellings.
        listed = list(Hierarchy.of(self.schema).variables)
        for name in self.design.variables(self.schema.labels.terms):
            first[name] = _variable_named(name, listed) or name
        return {name: other for name, other in first.items() if name != other}

    def _given(self, which: str, side: object) -> "Given | None":
        """The variables that a dict or a table names. Arrays, data and files are whole rows."""
        from ..tables.files.formats import open_table
        from ..tables.files.table import ReadOptions

        if side is None:
            raise InputError(f"`{which}` must be a dict of variables and their values, or rows.")
        if not is_table(side) or isinstance(side, str | os.PathLike | SurvivalData):
            return None
        known = self._known()
        given = {}
        others = []
        # A dict may mix single values with lists, so each of its entries is a table of its own.
        parts = [{name: side[name]} for name in side] if isinstance(side, Mapping) else [side]
        for part in parts:
            table = open_table(cast(TableLike, part), known, ReadOptions())
            for name in table.names:
                variable = _variable_named(name, known)
                if variable is None:
                    others.append(name)
                elif variable not in given or name == variable:
                    given[variable] = table.column(name)
        for spelling, first in self._other_spellings().items():
            for name, twin in (spelling, first), (first, spelling):
                if twin in given:
                    given.setdefault(name, given[twin])
        if others and not self._is_whole_row(side, given, others):
            raise unknown("variable", others[0], known)
        for name, values in given.items():
            if values.isna().any():
                raise InputError(f"`{which}` has a missing value in '{name}'.")
        return given

    def _is_whole_row(self, side: object, given: Given, others: list[str]) -> bool:
        """A table's rows may hold more than the model reads. Anywhere else that is a slip."""
        if not set(self._needed(list(given), whole=True)) <= set(given):
            return False
        outcomes = [] if self.design is None else self.design.outcomes()
        return not isinstance(side, Mapping) or not set(outcomes).isdisjoint(others)

    # Filling in.

    def _source(self, column: str, named: Container[str]) -> str:
        """The name under which a column's values are sought: its own, or that before a split."""
        undivided = {period.column: period.whole for period in self.schema.labels.periods}
        name = column
        while name not in named and name in undivided:
            name = undivided.pop(name)
        return name

    def _needed(self, named: list[str], whole: bool) -> list[str]:
        """The variables of the terms that hold a `named` one, or those of the `whole` model."""
        if self.design is not None:
            return self.design.narrowed(self.schema.labels.terms, None if whole else named).needed()
        return [self._source(name, named) for name in self.schema.names] if whole else []

    def _filled(self, side: Given, names: Sequence[str], count: int) -> Given:
        import pandas as pd

        lacking = [name for name in dict.fromkeys(names) if name not in side]
        unknown_here = [name for name in lacking if name not in self._typical]
        if unknown_here:
            raise InputError(
                f"This contrast depends on {quoted(unknown_here)}, and the model knows no typical "
                "value there. Give one in both `a` and `b`."
            )
        values = side | {name: pd.Series([self._typical[name]]) for name in lacking}
        return {
            name: column.iloc[np.arange(count) % len(column)].reset_index(drop=True)
            for name, column in values.items()
        }

    def _check_whole_variables(self, moved: list[str], named: list[str]) -> None:
        """Without its formula, a model cannot work out an interaction from its variables."""
        if self.design is not None:
            return
        hierarchy = Hierarchy.of(self.schema)
        sources = [self._source(name, named) for name in self.schema.names]
        terms = zip(self.schema.labels.terms, sources, strict=True)
        for term in dict.fromkeys(term for term, name in terms if name in moved):
            later = hierarchy.columns(hierarchy.after(term))
            lacking = [sources[j] for j in later if sources[j] not in named]
            if lacking:
                raise InputError(
                    f"These data no longer have their formula, so give {quoted(lacking)} too, "
                    f"which must change with '{term}'."
                )

    # Coding.

    def _coded(self, values: Given, named: list[str] | None, with_strata: bool) -> Subjects:
        """The columns that read a `named` variable, or without any names all of them."""
        count = len(next(iter(values.values())))
        x = np.zeros((count, self.schema.p))
        if self.design is not None:
            design = self.design.narrowed(self.schema.labels.terms, named)
            return self._by_formula(design, values, x)
        if self.schema.has_offset and named is None:
            raise InputError("The model has an offset, so give rows from `from_arrays`.")
        for j, column in enumerate(self.schema.names):
            name = self._source(column, values)
            if name in values:
                x[:, j] = numeric(name, values[name].to_numpy(), None)
        subjects, _ = subjects_of(
            dataclasses.replace(self.schema, has_offset=False),
            x,
            self.strata if with_strata else ...,
            "refuse",
        )
        return subjects

    def _by_formula(self, design: "FormulaDesign", values: Given, x: Host) -> Subjects:
        coded, names, offset = design.covariates(values, gaps=True)
        if np.isnan(coded).any() or (offset is not None and np.isnan(offset).any()):
            raise InputError(f"The formula is undefined at some value of {quoted(values)}.")
        place = {name: j for j, name in enumerate(names)}
        for j, column in enumerate(self.schema.names):
            if column in place:
                x[:, j] = coded[:, place[column]]
        stratum = jax.device_put(np.zeros(len(x), np.int32))
        if design.parts.strata:
            stratum = strata_of(self.schema, values, None, len(x))
        return Subjects(as_float(x), None if offset is None else as_float(offset), stratum)

    def _of_rows(self, *sides: tuple[object, "Given | None"]) -> Pairs:
        """Where a side is whole rows, the other needs all its columns too."""
        # A bare array says nothing of its stratum, and is taken to share the other side's.
        bare = any(given is None and isinstance(side, _BARE) for side, given in sides)
        with_strata = self.whole or not bare
        subjects = []
        for side, given in sides:
            if given is None:
                strata = self.strata if with_strata else ...
                coded, _ = subjects_of(self.schema, side, strata, "refuse")
            else:
                count = _count([len(values) for values in given.values()])
                filled = self._filled(given, self._needed(list(given), whole=True), count)
                coded = self._coded(filled, None, with_strata)
            on_host = jax.device_get(coded)
            subjects.append(on_host._replace(stratum=on_host.stratum * with_strata))
        count = _count([len(side.x) for side in subjects])
        first, second = (side.take(np.arange(count) % len(side.x)) for side in subjects)
        columns = dict(zip(self.schema.names, np.vstack([first.x, second.x]).T, strict=True))
        labels = [f"row {k + 1}" for k in range(count)] if count > 1 else ["a against b"]
        return Pairs(first, second, labels, measured=columns)

    # Describing.

    def _measured(self, sides: list[Given]) -> dict[str, Host]:
        both = {name: _joined([side[name] for side in sides]) for name in sides[0]}
        if self.design is not None:
            return self.design.measured(self.schema.labels.terms, both)
        return {name: values.to_numpy(float) for name, values in both.items()}

    def _in_words(
        self, cells: list[dict[str, list[str]]], moved: list[str], named: list[str], count: int
    ) -> tuple[list[str], str]:
        """A label for each pair, and the values that all share, as far as they matter."""
        first, second = cells
        matter = {*named, *self._needed(named if self.whole else moved, self.whole)}
        held = [name for name in first if name not in moved and name in matter]
        varying = [name for name in held if len(set(first[name])) > 1]
        labels = []
        for k in range(count):
            changes = [f"{name} = {first[name][k]} against {second[name][k]}" for name in moved]
            label = listing(changes, 3) or "no change"
            if varying:
                label += f" at {listing((f'{name} = {first[name][k]}' for name in varying), 3)}"
            labels.append(label)
        shared = [
            f"{name} = {first[name][0]}" + ("" if name in named else " (typical)")
            for name in held
            if name not in varying
        ]
        return labels, listing(shared, 12)


_BARE = np.ndarray, jax.Array, list, tuple, int, float


def _variable_named(name: str, known: list[str]) -> str | None:
    """As in any table, the very name comes before one that differs in padding or case."""
    from ..tables.files.table import folded

    if name in known:
        return name
    return next((variable for variable in known if folded(variable) == folded(name)), None)


def _same(first: "Series", second: "Series") -> bool:
    return first.tolist() == second.tolist()


def _joined(columns: "list[Series]") -> "Series":
    import pandas as pd

    return pd.Series([cell for column in columns for cell in column])
