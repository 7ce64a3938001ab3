"""`survjax predict`: a table, with each row's risk added."""

import argparse
from typing import Any

from ..base.errors import InputError, note, quoted, warn
from ..base.types import Host
from ..handover.load import load
from ..handover.predict import predict
from ..tables.files import writing
from ..tables.files.columns import TableColumns
from ..tables.files.formats import open_table
from ..tables.files.table import ReadOptions, Table


def reading(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("decimal", "dayfirst", "encoding", "sheet")}


def predicted_table(args: argparse.Namespace, source: Any) -> str:
    if args.output is not None:
        writing.check_format(args.output)
    model = load(args.model_file, **reading(args))
    own = {"horizon": args.horizon, "level": args.level, "cause": args.cause}
    labels = model.data.labels
    design: Any = labels.design
    wanted = design.variables() if design else labels.names
    table = open_table(source, wanted, ReadOptions(**reading(args)))
    if table.unreadable:
        warn(f"The column {quoted(table.unreadable)} could not be read, and may be incomplete.")
    if design is None:
        source = {name: _numbers(table, name, args) for name in labels.names}
    prediction = predict(model, source, missing="nan", **own)
    added = prediction.to_pandas(times=args.times)
    if gaps := prediction.incomplete_rows():
        note(f"{gaps} rows have missing values, and get no risk.")
    frame = table.frame.reset_index(drop=table.frame.index.names == [None])
    for name in added:
        title = name
        while title in frame:
            title = f"predicted_{title}"
        if title != name:
            note(f"The table has a column '{name}', so the new one is '{title}'.")
        frame[title] = added[name].to_numpy()
    frame = writing.as_it_came(table, frame)
    decimal = args.decimal or table.decimal or "."
    if args.output is None:
        return writing.as_csv(frame, decimal).removesuffix("\n")
    writing.write_table(args.output, table, frame, decimal)
    return f"Wrote {len(frame)} rows to {args.output}."


def _numbers(table: Table, name: str, args: argparse.Namespace) -> Host:
    value = TableColumns(table, [name], ReadOptions(**reading(args))).read(name, "value")
    if value.has_levels:
        raise InputError(f"The column '{name}' must hold numbers.")
    return value.data
