"""Opening a table: a file of any supported format, a dict or a data frame."""

import dataclasses
import gzip
import os
import warnings
from collections.abc import Mapping, Sequence, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...base.errors import InputError, choose, note_unused, quoted
from ...base.inputs import TableLike
from ...data.matching import aligned_columns
from .delimited import read_delimited
from .statistical import read_r, read_sas, read_spss, read_stata
from .table import ReadOptions, Table, by_column, matches, need
from .workbooks import read_workbook

if TYPE_CHECKING:
    import narwhals
    import pyarrow

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_R = (".rds", ".rda", ".rdata")
_PARQUET = (".parquet", ".pq")
_FEATHER = (".feather", ".arrow")
_STATISTICAL = (".dta", ".sav", ".zsav", ".sas7bdat", ".xpt")
BINARY_SUFFIXES = (*_WORKBOOKS, *_R, *_PARQUET, *_FEATHER, *_STATISTICAL, ".gz")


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


def _from_arrow(table: "pyarrow.Table") -> Table:
    try:
        frame = table.to_pandas()
        for name in {field.name for field in table.schema if str(field.type).endswith("int64")}:
            if name in frame and table[name].null_count:  # floats would merge long ids
                frame[name] = pd.array(table[name].to_pylist())
        stored = not frame.index.equals(pd.RangeIndex(len(frame)))
        return Table(frame, index=frame.index if stored else None)
    except (ValueError, TypeError, NotImplementedError, OverflowError):
        names = [name for name in table.column_names if not name.startswith("__index_level_")]
        return by_column(names, lambda name: table[name].to_pandas())


def _read(path: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    match path.suffix.lower():
        case suffix if suffix in _WORKBOOKS:
            return _one_of(read_workbook(path, wanted), wanted, options.sheet)
        case suffix if suffix in _PARQUET:
            return _from_arrow(need("pyarrow.parquet", "parquet").read_table(path))
        case suffix if suffix in _FEATHER:
            return _from_arrow(need("pyarrow.feather", "parquet").read_table(path))
        case ".dta":
            return read_stata(path)
        case ".sav" | ".zsav":
            return read_spss(path, options.encoding)
        case ".sas7bdat" | ".xpt":
            return read_sas(path, options.encoding)
        case suffix if suffix in _R:
            return _one_of(read_r(path, options.encoding), wanted, options.sheet)
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):  # gzip's mark, whatever the file is called
        raw = gzip.decompress(raw)
    return read_delimited(raw, wanted, options)


def note_unused_options(source: TableLike, options: ReadOptions) -> None:
    suffix = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else None
    if suffix not in _WORKBOOKS + _R:
        note_unused("for this kind of table", sheet=options.sheet)
    if suffix in (None, *_WORKBOOKS, *_PARQUET, *_FEATHER, ".dta"):
        note_unused("for this kind of table", encoding=options.encoding)


def open_table(source: TableLike, wanted: Sequence[str], options: ReadOptions) -> Table:
    """The cells of any supported source. `wanted` names help to find the header."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ','; got {options.decimal!r}.")
    if isinstance(source, pd.DataFrame):
        return Table(source.copy(deep=False), index=source.index)
    if isinstance(source, pd.Series):  # one row of a table
        return _from_mapping({name: [cell] for name, cell in source.items()})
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


def _from_mapping(source: Mapping[str, object]) -> Table:
    source, index = aligned_columns(source)
    columns = {str(name): _loose_column(column) for name, column in source.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise InputError(f"Unequal lengths: {lengths}.")
    return dataclasses.replace(by_column(columns, columns.__getitem__), index=index)


def _loose_column(column: Any) -> Sized:
    """A column of a dict, with its type: levels, time zones and long whole numbers stay."""
    import narwhals

    if isinstance(column, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return column
    if isinstance(column, list | tuple):
        long = any(type(cell) is int and abs(cell) > 2**53 for cell in column)
        return pd.Series(column, dtype=object) if long else list(column)
    if type(column).__module__.startswith("pyarrow"):
        return pd.arrays.ArrowExtensionArray(column)
    if type(column).__module__.startswith("polars"):
        return _other_column(narwhals.from_native(column, series_only=True))
    return np.atleast_1d(column)


def _other_column(column: "narwhals.Series") -> Sized:
    import narwhals

    if column.dtype == narwhals.Enum:
        return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
    if column.dtype == narwhals.Categorical:
        return pd.Categorical(column.to_list())
    if column.dtype in (narwhals.Int64, narwhals.UInt64) and column.null_count():
        return pd.array(column.to_list())
    return column.to_numpy() if column.dtype.is_numeric() else column.to_list()


def _from_other_frame(source: object) -> Table:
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
    return by_column(frame.columns, lambda name: _other_column(frame[name]))
