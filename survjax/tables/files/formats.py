"""Opening a table: a file of any supported format, a dict or a data frame."""

import gzip
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import InputError, choose, quoted
from .delimited import read_delimited
from .statistical import read_r, read_sas, read_spss, read_stata
from .table import ReadOptions, Table, by_column, matches, need
from .workbooks import read_workbook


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


def _from_arrow(table: Any) -> Table:
    try:
        return Table(table.to_pandas())
    except (ValueError, TypeError, NotImplementedError, OverflowError):
        names = [name for name in table.column_names if not name.startswith("__index_level_")]
        return by_column(names, lambda name: table[name].to_pandas())


def _read(path: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    match path.suffix.lower():
        case ".xlsx" | ".xlsm" | ".xls" | ".ods":
            return _one_of(read_workbook(path, wanted), wanted, options.sheet)
        case ".parquet" | ".pq":
            return _from_arrow(need("pyarrow.parquet", "parquet").read_table(path))
        case ".feather" | ".arrow":
            return _from_arrow(need("pyarrow.feather", "parquet").read_table(path))
        case ".dta":
            return read_stata(path)
        case ".sav" | ".zsav":
            return read_spss(path, options.encoding)
        case ".sas7bdat" | ".xpt":
            return read_sas(path, options.encoding)
        case ".rds" | ".rda" | ".rdata":
            return _one_of(read_r(path, options.encoding), wanted, options.sheet)
    raw = path.read_bytes()
    return read_delimited(
        gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, wanted, options
    )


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
                warnings.filterwarnings("ignore", module=r"(rdata|openpyxl|pandas|pyarrow)")
                return _read(path, wanted, options)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each reader has its own exceptions for a damaged file
            cause = str(error) or "the file is damaged, or is of another format than its name says."
            raise InputError(f"Cannot read '{source}': {cause}") from error
    if isinstance(source, Mapping):
        return _from_mapping(source)
    return _from_other_frame(source)


def _from_mapping(source: Mapping[Any, Any]) -> Table:
    kept = pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list
    columns = {str(n): c if isinstance(c, kept) else np.atleast_1d(c) for n, c in source.items()}
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(
            f"Unequal lengths: {', '.join(f'{n} has {len(c)}' for n, c in columns.items())}."
        )
    return by_column(columns, columns.__getitem__)


def _from_other_frame(source: Any) -> Table:
    import narwhals

    if type(source).__module__.startswith("pyarrow") and hasattr(source, "column_names"):
        return _from_arrow(source)
    try:
        frame = narwhals.from_native(source)
    except TypeError:
        raise InputError(
            "Expected a path, a dict, or a pandas, polars or Arrow table; got "
            f"{type(source).__name__}."
        ) from None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame

    def read(name: str) -> Any:
        column = frame[name]
        if column.dtype == narwhals.Enum:
            return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
        if column.dtype == narwhals.Categorical:
            return pd.Categorical(column.to_list())
        return column.to_numpy() if column.dtype.is_numeric() else column.to_list()

    return by_column(frame.columns, read)
