"""`survjax predict`: a table, with each row's risk added."""

import argparse
import re
from typing import Any

from ..base.errors import InputError, note, quoted, warn
from ..base.files import write_whole
from ..handover.load import load
from ..handover.predict import predict
from ..tables.files.columns import TableColumns
from ..tables.files.formats import open_table
from ..tables.files.table import ReadOptions

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    live = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if live else cell


def reading(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("decimal", "dayfirst", "encoding", "sheet")}


def predicted_table(args: argparse.Namespace, source: Any) -> str:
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
    added = predict(model, source, missing="nan", **own).to_pandas(times=args.times)
    if gaps := int(added.iloc[:, 0].isna().sum()):
        note(f"{gaps} rows have missing values, and get no risk.")
    frame = table.frame.reset_index(drop=table.frame.index.names == [None])
    for name in added:
        title = name
        while title in frame:
            title = f"predicted_{title}"
        if title != name:
            note(f"The table has a column '{name}', so the new one is '{title}'.")
        frame[title] = added[name].to_numpy()
    for k, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufmM":
            frame.isetitem(k, frame.iloc[:, k].astype(object).map(_inert))
    comma = (args.decimal or table.decimal) == ","
    style = {"sep": ";", "decimal": ","} if comma else {}
    text: str = frame.rename(columns=_inert).to_csv(index=False, lineterminator="\n", **style)
    if args.output is None:
        return text.removesuffix("\n")
    write_whole(args.output.resolve(), lambda file: file.write(text.encode()))
    return f"Wrote {len(frame)} rows to {args.output}."


def _numbers(table: Any, name: str, args: argparse.Namespace) -> Any:

    value = TableColumns(table, [name], ReadOptions(**reading(args))).read(name, "value")
    if value.has_levels:
        raise InputError(f"The column '{name}' must hold numbers.")
    return value.data
