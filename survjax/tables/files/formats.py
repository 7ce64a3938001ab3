"""Opening a table: a file of any supported format, a dict or a data frame."""

import gzip
import importlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import InputError, choose, quoted
from .delimited import decimal_mark, read_delimited
from .table import ReadOptions, Table, header_row, is_blank, matches


def _need(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"This format needs the '{extra}' extra: in survjax's folder run `pip install "
            f'".[{extra}]"`, or install {module}.'
        ) from None


def _one_of(tables: dict[str, Table], wanted: Sequence[str], sheet: str | None) -> Table:
    """The named table, or the only one that has the most wanted columns."""
    if not tables:
        raise InputError("The file holds no table.")
    if sheet is not None:
        choose("sheet", sheet, tables)
        return tables[sheet]
    scores = {name: matches(table.names, wanted) for name, table in tables.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"Several tables in the file fit the formula: {quoted(best)}. Choose one with `sheet`."
        )
    return tables[best[0]]


def _workbook(path: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    if path.suffix.lower() in (".xls", ".ods"):
        _need("xlrd" if path.suffix.lower() == ".xls" else "odf", "spreadsheets")
    tables = {}
    for name, cells in pd.read_excel(
        path, sheet_name=None, header=None, dtype=object, keep_default_na=False
    ).items():
        rows = [row for row in cells.to_numpy().tolist() if not all(map(is_blank, row))]
        if rows:
            start = header_row(rows, wanted)
            header, body = ["" if is_blank(c) else str(c) for c in rows[start]], rows[start + 1 :]
            tables[str(name)] = Table(
                pd.DataFrame(body, columns=header, dtype=object), decimal_mark(body, None)
            )
    return _one_of(tables, wanted, options.sheet)


def _r_file(path: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    rdata = _need("rdata", "r")
    known = rdata.conversion.DEFAULT_CLASS_MAP | {
        "Date": lambda days, _: pd.to_datetime(
            np.ma.filled(np.ma.asarray(days, float), np.nan), unit="D"
        ),
        "POSIXct": lambda seconds, _: pd.to_datetime(np.asarray(seconds), unit="s"),
    }
    read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
    found = read(path, constructor_dict=known)
    objects = found if isinstance(found, dict) else {path.stem: found}
    return _one_of(
        {str(k): Table(v) for k, v in objects.items() if isinstance(v, pd.DataFrame)},
        wanted,
        options.sheet,
    )


def _sas(path: Path, options: ReadOptions) -> Table:
    reader = _need("pyreadstat", "sas")
    read = reader.read_xport if path.suffix.lower() == ".xpt" else reader.read_sas7bdat
    return Table(read(path, encoding=options.encoding)[0])


def _read(path: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    match path.suffix.lower():
        case ".xlsx" | ".xlsm" | ".xls" | ".ods":
            return _workbook(path, wanted, options)
        case ".parquet" | ".pq" | ".feather" | ".arrow" as suffix:
            _need("pyarrow", "parquet")
            return Table(
                (pd.read_parquet if suffix in (".parquet", ".pq") else pd.read_feather)(path)
            )
        case ".dta":
            return Table(pd.read_stata(path), codes=pd.read_stata(path, convert_categoricals=False))
        case ".sav" | ".zsav":
            read = _need("pyreadstat", "spss").read_sav
            return Table(read(path, apply_value_formats=True)[0], codes=read(path)[0])
        case ".sas7bdat" | ".xpt":
            return _sas(path, options)
        case ".rds" | ".rda" | ".rdata":
            return _r_file(path, wanted, options)
    raw = path.read_bytes()
    return read_delimited(
        gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, wanted, options
    )


def _without_level_order(table: Table) -> Table:
    """Stored factors as plain labels, so that every format sorts its levels alike."""
    categories = [
        name for name, kind in table.frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)
    ]
    for name in categories:
        column = table.frame[name]
        numeric = pd.to_numeric(pd.Series(column.cat.categories), errors="coerce").notna()
        if numeric.all() or not numeric.any():
            table.frame[name] = column.cat.reorder_categories(sorted(column.cat.categories))
        elif table.codes is not None:  # labels on some values only, such as 999 for "unknown"
            table.frame[name] = column.astype(object)
    return table


def open_table(source: Any, wanted: Sequence[str], options: ReadOptions) -> Table:
    """The cells of any supported source. `wanted` names help to find the header."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ','; got {options.decimal!r}.")
    if isinstance(source, pd.DataFrame):
        return Table(source)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.exists() or path.is_dir():
            raise InputError(f"There is no file '{source}'.")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module=r"(rdata|openpyxl|pandas)")
                return _without_level_order(_read(path, wanted, options))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each reader has its own exceptions for a damaged file
            raise InputError(f"Cannot read '{source}': {error or type(error).__name__}") from error
    if isinstance(source, Mapping):
        columns = {
            name: c.array
            if isinstance(c, pd.Series)
            else c
            if isinstance(c, list | pd.Categorical)
            else np.atleast_1d(c)
            for name, c in source.items()
        }
        if len({len(column) for column in columns.values()}) > 1:
            raise InputError(
                f"Unequal lengths: {', '.join(f'{n} has {len(c)}' for n, c in columns.items())}."
            )
        return Table(pd.DataFrame(columns))
    return _from_other_frame(source)


def _from_other_frame(source: Any) -> Table:
    import narwhals

    try:
        frame = narwhals.from_native(source)
    except TypeError:
        raise InputError(
            "Expected a path, a dict, or a pandas, polars or Arrow table; got "
            f"{type(source).__name__}."
        ) from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    columns: dict[str, Any] = {}
    for column in frame.iter_columns():
        if column.dtype in (narwhals.Categorical, narwhals.Enum):
            columns[column.name] = pd.Categorical(column.to_list())
        else:
            columns[column.name] = (
                column.to_numpy() if column.dtype.is_numeric() else column.to_list()
            )
    return Table(pd.DataFrame(columns))
