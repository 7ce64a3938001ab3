"""`survjax predict`: a table, with each row's risk added."""

import argparse

from ..base.errors import InputError, note, quoted, warn
from ..base.frames import DataFrame
from ..base.types import Host
from ..data.periods import undivided
from ..handover.load import load
from ..handover.predict import predict
from ..report.variables import formula_design
from ..tables.files import writing
from ..tables.files.columns import TableColumns
from ..tables.files.formats import open_table
from ..tables.files.table import ReadOptions, Table
from .inputs import reading, table_named


def predicted_table(args: argparse.Namespace) -> str:
    """The table as CSV, or a sentence on where it was written."""
    source = table_named(args.file)
    if args.output is not None:
        writing.check_format(args.output)
    model = load(args.model_file, **reading(args))
    labels = undivided(model.schema).labels
    wanted = formula_design(labels.design).variables() if labels.design else labels.names
    table = open_table(source, wanted, ReadOptions(**reading(args)))
    if table.unreadable:
        warn(f"The column {quoted(table.unreadable)} could not be read, and may be incomplete.")
    start = args.start
    if labels.design is None:  # a model of arrays has no formula to read the table with
        names = model.schema.names if all(map(table.has, model.schema.names)) else labels.names
        source = {name: _numbers(table, name, args) for name in names}
        start = _numbers(table, start, args) if isinstance(start, str) else start

    prediction = predict(
        model,
        source,
        horizon=args.horizon,
        start=start,
        within=args.within,
        level=args.level,
        cause=args.cause,
        missing="nan",
    )
    added = prediction.to_pandas(times=args.times)
    incomplete = prediction.incomplete_rows()
    if incomplete:
        note(f"{incomplete} rows have missing values, and get no risk.")

    frame = writing.as_it_came(table, _with_columns(table.frame, added))
    decimal = args.decimal or table.decimal or "."
    if args.output is None:
        return writing.as_csv(frame, decimal).removesuffix("\n")
    writing.write_table(args.output, table, frame, decimal)
    return f"Wrote {len(frame)} rows to {args.output}."


def _with_columns(frame: DataFrame, added: DataFrame) -> DataFrame:
    """None of the user's columns is overwritten, and a named index becomes a column."""
    frame = frame.reset_index(drop=frame.index.names == [None])
    for name in added:
        title = name
        while title in frame:
            title = f"predicted_{title}"
        if title != name:
            note(f"The table has a column '{name}', so the new one is '{title}'.")
        frame[title] = added[name].to_numpy()
    return frame


def _numbers(table: Table, name: str, args: argparse.Namespace) -> Host:
    value = TableColumns(table, [name], ReadOptions(**reading(args))).read(name, "value")
    if value.has_levels:
        raise InputError(f"The column '{name}' must hold numbers.")
    return value.data
