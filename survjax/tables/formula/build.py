"""From a formula and a table to survival data, with the design that will code new rows."""

import dataclasses

from ...base.errors import InputError
from ...base.inputs import Column, TableLike
from ...data.survival_data import SurvivalData
from ..files.columns import TableColumns
from ..files.formats import note_unused_options, open_table
from ..files.table import Table, folded
from . import matrix
from .complete_rows import complete_rows, observed_variables, without_rows
from .design import FormulaDesign, coding_of
from .evaluate import Scope, column_names_in
from .leaks import with_leaks
from .settings import Settings
from .syntax import column_node
from .terms import expand, roles, sides


def _other_columns(table: Table, taken: list[str], named: list[str]) -> list[str]:
    """What `.` stands for: the named columns that play no other part."""
    positions = {table.position(name) for name in taken if table.has(name)}
    as_in_formula = {table.position(name): name for name in named if table.has(name)}
    return [
        as_in_formula.get(k, name.strip())
        for k, name in enumerate(table.names[: table.width])
        if k not in positions and folded(name)
    ]


def build(
    text: str,
    source: TableLike,
    weights: str | Column | None,
    cluster: str | Column | None,
    settings: Settings,
) -> SurvivalData:
    left, right = sides(text)
    if weights is None and settings.weight_type is not None:
        raise InputError("`weight_type` was given without `weights`.")
    # A column's name goes into the settings, so that new rows are read by it too.
    if isinstance(weights, str):
        settings = dataclasses.replace(settings, weights=column_node(weights))
        weights = None
    given_cluster = cluster is not None
    if isinstance(cluster, str):
        settings = dataclasses.replace(settings, cluster=column_node(cluster))
        cluster = None

    # The names come first, since they help to find a file's header and sheet.
    named = column_names_in(
        left, right, settings.weights, settings.cluster, *settings.censoring_variables()
    )
    table = open_table(source, named, settings.options)
    note_unused_options(source, settings.options)
    taken = [*column_names_in(left, settings.weights, settings.cluster), *roles(right)]
    dotted = any(node.source == "." for node in right.walk())
    formula = expand(left, right, _other_columns(table, taken, named) if dotted else [])
    if formula.cluster and given_cluster:
        raise InputError("The cluster is given twice: in the formula and as an option.")
    settings = dataclasses.replace(settings, cluster=formula.cluster or settings.cluster)

    columns = TableColumns(table, [*named, *column_names_in(*formula.variables)], settings.options)
    scope = Scope(columns, {}, fitting=True)
    rows = complete_rows(formula, settings, scope, table, cluster)
    rows = rows._replace(variables=observed_variables(formula, rows.variables))
    matrix.check_size(formula.terms, rows.variables, len(rows.kept))
    fitted = without_rows(rows.variables)
    design = FormulaDesign(
        formula=" ".join(text.split()),
        coding=coding_of(formula, scope.memory, fitted),
        parts=formula,
        settings=settings,
        memory=scope.memory,
        fitted=fitted,
        blocks=matrix.blocks(formula, fitted),
        source=columns.kept(rows.kept),
    )
    data = with_leaks(design.assemble(rows, weights), formula, table)
    if not data.causes:
        return data
    # New rows may lack a cause, and must still number the others as these do.
    design = dataclasses.replace(design, settings=dataclasses.replace(settings, causes=data.causes))
    return data.relabelled(design=design)
