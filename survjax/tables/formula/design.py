"""From a formula's variables to a design matrix, and the same again for new rows."""

import dataclasses
import math
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from ...base.errors import InputError, quoted, warn
from ...base.precision import as_float
from ...base.tracing import is_traced
from ...base.types import Host
from ...data.build import assemble
from ...data.checks import MAX_COLUMNS, MAX_ENTRIES, check_length
from ...data.survival_data import Labels, SurvivalData
from ..files.formats import open_table
from ..files.table import ReadOptions, Table, folded
from .syntax import ALIAS, Syntax, parse
from .variables import Variables, is_factor

MAX_LEVELS = 1000


def _terms(syntax: Syntax) -> Any:
    try:
        terms: Any = formulaic.Formula(syntax.right)
        names = [str(term) for term in terms]
    except Exception as error:  # formulaic raises its own errors, and Python's
        raise InputError(
            f"Cannot read the terms `{syntax.display(syntax.right)}`: "
            f"{syntax.display(str(error).splitlines()[0])}"
        ) from None
    if "1" not in names:
        raise InputError(
            "Each model handles its own intercept; leave `- 1` and `0 +` out of the formula."
        )
    return terms


def _inputs(terms: Any) -> list[str]:
    """The aliases that the terms use."""
    return list(dict.fromkeys(ALIAS.findall(" ".join(map(str, terms)))))


def _levels(name: str, values: pd.Series) -> tuple[Any, ...]:
    levels = tuple(values.astype("category").cat.remove_unused_categories().cat.categories)
    if len(levels) > min(MAX_LEVELS, max(20, len(values) // 2)):
        raise InputError(
            f"'{name}' would be a factor with {len(levels)} levels in {len(values)} rows; it "
            "looks like an id. "
            f"Leave it out, or use strata() or `cluster`. A factor may have {MAX_LEVELS} levels, "
            "and one for every two rows."
        )
    if len(levels) == 1:
        warn(f"'{name}' is constant: it has the single level '{levels[0]}', so it gives no column.")
    return levels


def _check_size(terms: Any, levels: dict[str, tuple[Any, ...]], n: int) -> None:
    width = sum(math.prod(len(levels.get(str(f), "x")) for f in term.factors) for term in terms) - 1
    if width > MAX_COLUMNS or width * n > MAX_ENTRIES:
        raise InputError(
            f"The design would have about {width:,} columns for {n:,} rows. The limits are "
            f"{MAX_COLUMNS:,} columns "
            f"and {MAX_ENTRIES:,} entries; use fewer levels or interactions."
        )


def _matrix(
    spec: Any,
    variables: Variables,
    values: dict[str, pd.Series],
    levels: dict[str, tuple[Any, ...]],
) -> Any:
    columns: dict[str, Any] = {}
    for alias, series in values.items():
        name = variables.syntax.display(alias)
        if alias not in levels:
            columns[alias] = variables.numbers(alias)
            continue
        spelled = {str(level): level for level in levels[alias]}
        found = pd.Categorical(series).remove_unused_categories()
        keys = [
            level if level in levels[alias] else spelled.get(str(level).removesuffix(".0"))
            for level in found.categories
        ]
        unseen = [level for level, key in zip(found.categories, keys, strict=True) if key is None]
        if unseen:
            raise InputError(
                f"'{name}' has the level {quoted(unseen)}, which the fit has not seen; it knows "
                f"{quoted(levels[alias])}."
            )
        codes = np.array([levels[alias].index(key) for key in keys])[found.codes]
        columns[alias] = pd.Categorical.from_codes(codes, pd.Index(levels[alias]))
    try:
        return formulaic.model_matrix(
            spec,
            pd.DataFrame(columns, index=range(len(variables.kept))),
            context={},
            output="numpy",
            na_action="ignore",
        )
    except formulaic.errors.FormulaicError as error:
        raise InputError(variables.syntax.display(str(error))) from None


@dataclasses.dataclass(frozen=True)
class FormulaDesign:
    """A formula with the levels and transforms that its table fixed. Equal designs code alike."""

    formula: str
    coding: str
    syntax: Syntax = dataclasses.field(compare=False, repr=False)
    levels: dict[str, tuple[Any, ...]] = dataclasses.field(compare=False, repr=False)
    spec: Any = dataclasses.field(compare=False, repr=False)
    options: ReadOptions = dataclasses.field(compare=False, repr=False)
    tolerance: float = dataclasses.field(compare=False, repr=False)
    source: dict[str, pd.Series] = dataclasses.field(compare=False, repr=False)  # for `recoded`

    def _read(self, table: Any, texts: list[Any], drop: bool) -> Variables:
        aliases = self.syntax.sources(*texts)
        opened = open_table(table, [self.syntax.columns[a] for a in aliases], self.options)
        return Variables.read(
            self.syntax, aliases, opened, self.options, drop=drop, factors=self.levels
        )

    def _encode(self, variables: Variables) -> Host:
        values = {alias: variables.value(alias) for alias in _inputs(self.spec.formula)}
        return np.asarray(_matrix(self.spec, variables, values, self.levels), float)[:, 1:]

    def _labels(self, dropped: tuple[int, ...]) -> Labels:
        names = tuple(map(self.syntax.display, self.spec.column_names[1:]))
        terms = [
            self.syntax.display(str(term))
            for term, columns in self.spec.term_indices.items()
            for _ in columns
        ]
        return Labels(names, tuple(terms[1:]), named=True, dropped=dropped, design=self)

    def _assemble(
        self, variables: Variables, x: Host, weights: Any = None, cluster: Any = None
    ) -> SurvivalData:
        syntax, (start, stop, status) = self.syntax, variables.outcome()
        strata = variables.labels(syntax.strata) if syntax.strata else None
        weights = (
            variables.numbers(syntax.weights) if syntax.weights in variables.columns else weights
        )
        if syntax.cluster and set(syntax.sources(syntax.cluster)) <= set(variables.columns):
            cluster = variables.labels([syntax.cluster])
        return assemble(
            stop,
            status,
            x,
            start,
            strata,
            weights,
            cluster,
            self._labels(variables.dropped),
            self.tolerance,
        )

    def covariates(self, table: Any) -> dict[str, Host]:
        x = self._encode(self._read(table, _inputs(self.spec.formula), False))
        return {"(Intercept)": np.ones(len(x))} | dict(
            zip(self._labels(()).names, x.T, strict=True)
        )

    def strata(self, table: Any) -> Host:
        return self._read(table, self.syntax.strata, False).labels(self.syntax.strata)

    def survival_data(self, table: Any) -> SurvivalData:
        syntax = self.syntax
        texts = [
            *syntax.response,
            *_inputs(self.spec.formula),
            *syntax.strata,
            syntax.cluster,
            syntax.weights,
        ]
        variables = self._read(table, texts, True)
        return self._assemble(variables, self._encode(variables))

    def recoded(self, other: SurvivalData) -> SurvivalData:
        theirs = other.labels.design
        if not isinstance(theirs, FormulaDesign) or theirs.coding == self.coding:
            return other
        if is_traced(other.rows.x):
            raise InputError(
                "These data have other levels or transforms than the fit's; pass them as a "
                "table, outside `jit`."
            )
        # A compiled function can hand back data with an equal design from an earlier call.
        own = theirs.covariates(theirs.source)
        if not all(
            len(own[n]) == other.n and np.allclose(own[n], c, rtol=1e-5)
            for n, c in zip(other.names, np.asarray(other.x).T, strict=True)
        ):
            raise InputError(
                "These data have other levels or transforms than the fit's; pass them as a table."
            )
        x = self._encode(self._read(theirs.source, _inputs(self.spec.formula), False))
        labels = dataclasses.replace(self._labels(other.labels.dropped), strata=other.labels.strata)
        return SurvivalData(other.rows.replace(x=as_float(other.sort(x))), other.n, labels)


def _other_columns(syntax: Syntax, table: Table) -> list[str]:
    """What `.` stands for: the named columns that play no other part."""
    taken = syntax.sources(*syntax.response, *syntax.strata, syntax.cluster, syntax.weights)
    positions = {table.position(syntax.columns[alias]) for alias in taken}
    spelled = {table.position(name): name for name in syntax.columns.values()}
    return [
        spelled.get(k, name.strip())
        for k, name in enumerate(table.names)
        if k not in positions and folded(name)
    ]


def build(
    formula: str, source: Any, weights: Any, cluster: Any, options: ReadOptions, tolerance: float
) -> SurvivalData:
    syntax = parse(formula)
    if cluster is not None and syntax.cluster is not None:
        raise InputError("The cluster is given twice: in the formula and as an option.")
    if isinstance(weights, str):
        syntax.weights, weights = syntax.column(weights), None
    if isinstance(cluster, str):
        syntax.cluster, cluster = syntax.column(cluster), None
    table = open_table(source, list(syntax.columns.values()), options)
    syntax.expand_dot(_other_columns(syntax, table))
    terms = _terms(syntax)
    used = syntax.sources(
        *syntax.response, *_inputs(terms), *syntax.strata, syntax.cluster, syntax.weights
    )
    variables = Variables.read(syntax, used, table, options, drop=True)

    values = {alias: variables.value(alias) for alias in _inputs(terms)}
    levels = {
        alias: _levels(syntax.display(alias), series)
        for alias, series in values.items()
        if is_factor(series)
    }
    _check_size(terms, levels, len(variables.kept))
    matrix = _matrix(terms, variables, values, levels)
    spec = matrix.model_spec
    with np.printoptions(precision=17, threshold=100_000):
        coding = repr(
            (
                list(map(syntax.display, spec.column_names)),
                list(levels.values()),
                spec.transform_state,
            )
        )
    kept = {syntax.columns[alias]: column for alias, column in variables.columns.items()}
    design = FormulaDesign(
        " ".join(formula.split()), coding, syntax, levels, spec, options, tolerance, kept
    )

    def for_kept_rows(name: str, column: Any) -> Any:
        if column is None:
            return None
        check_length(name, column, len(table.frame))
        return (column if is_traced(column) else np.asarray(column))[variables.kept]

    x = np.asarray(matrix, float)[:, 1:]
    return design._assemble(
        variables, x, for_kept_rows("weights", weights), for_kept_rows("cluster", cluster)
    )
