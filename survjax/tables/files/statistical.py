"""The files of Stata, SPSS, SAS and R, with their codes and labels kept apart."""

from collections.abc import Callable, Iterator, Mapping, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...base.errors import InputError
from ...base.types import Host
from ..values import Code
from .calendars import SAS, SPSS, STATA, Clock, with_dates
from .table import Table, by_column, need

if TYPE_CHECKING:
    from rdata.parser import RData, RObject

_STATA_MISSING = 2_147_483_621  # labels from here on belong to the missing values .a to .z


def _salvaged(read: Callable[[list[str] | None], pd.DataFrame], names: list[str]) -> Table:
    """All the columns at once, or one by one if some cannot be read."""
    try:
        return Table(read(None))
    except MemoryError:
        raise
    except Exception:  # each reader has its own exceptions
        table = by_column(names, lambda name: read([name])[name])
        if len(table.unreadable) == len(names):
            raise
        return table


def _with_labels(table: Table, labels: Mapping[str, Mapping[Code, object]]) -> Table:
    for name, by_code in labels.items():
        if name in table.frame and table.frame[name].dtype.kind not in "mM":
            numeric = table.frame[name].dtype.kind in "biuf"
            table.labels[name] = {
                float(code) if numeric else code: str(label)
                for code, label in by_code.items()
                if isinstance(code, str) != numeric and code == code and str(label)
            }
    return table


def read_stata(path: Path) -> Table:
    with pd.read_stata(path, iterator=True) as reader:
        names = list(reader.variable_labels())
        sets = reader.value_labels()
        # pandas has no public way to ask which labels and format a column has.
        used = getattr(reader, "_lbllist", names)
        formats = dict(zip(names, getattr(reader, "_fmtlist", ()), strict=False))

    def read(columns: list[str] | None) -> pd.DataFrame:
        return pd.read_stata(path, columns=columns, convert_categoricals=False, convert_dates=False)

    table = _salvaged(read, names)
    table = with_dates(table, formats, STATA)
    labels = {
        name: {code: label for code, label in sets[label_set].items() if code < _STATA_MISSING}
        for name, label_set in zip(names, used, strict=True)
        if label_set in sets
    }
    return _with_labels(table, labels)


def _read_stat(
    read: Callable[..., tuple[pd.DataFrame, Any]],
    path: Path,
    encoding: str | None,
    clocks: tuple[Clock, ...],
) -> Table:
    meta = read(path, metadataonly=True, encoding=encoding)[1]
    # pyreadstat's own conversion drops a duration's whole days, and knows few of SAS's formats.
    plain = {"encoding": encoding, "disable_datetime_conversion": True}
    table = _salvaged(lambda some: read(path, usecols=some, **plain)[0], meta.column_names)
    table = with_dates(table, meta.original_variable_types, clocks)
    return _with_labels(table, meta.variable_value_labels)


def read_spss(path: Path, encoding: str | None) -> Table:
    return _read_stat(need("pyreadstat", "spss").read_sav, path, encoding, SPSS)


def read_sas(path: Path, encoding: str | None) -> Table:
    reader = need("pyreadstat", "sas")
    read = reader.read_xport if path.suffix.lower() == ".xpt" else reader.read_sas7bdat
    return _read_stat(read, path, encoding, SAS)


def _pairs(node: "RObject | None") -> Iterator[tuple[str, "RObject"]]:
    """The names and objects of one of R's pair lists, which are left unconverted."""
    while node is not None and node.info.type.name == "LIST":
        assert node.tag is not None  # attributes and saved objects always have names
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode("utf-8", "replace"), node.value[0]
        node = node.value[1]


class _RFrames:
    """Converts one column at a time, so that functions and fitted models are never touched."""

    def __init__(self, parsed: "RData", encoding: str | None) -> None:
        converter = need("rdata.conversion", "r").SimpleConverter
        self.convert = converter(
            {}, default_encoding=encoding or parsed.extra.encoding or "utf-8"
        ).convert

    def words(self, node: "RObject | None") -> list[str | None]:
        values = self.convert(node) if node is not None else []
        return [None if word is None else str(word) for word in np.asarray(values).tolist()]

    def attribute(self, node: "RObject", name: str) -> "RObject | None":
        return dict(_pairs(node.attributes)).get(name)

    def attribute_words(self, node: "RObject", name: str) -> list[str | None]:
        return self.words(self.attribute(node, name))

    def plain(self, node: "RObject") -> "pd.Series | pd.arrays.BooleanArray | Host":
        if node.info.type.name == "STR":
            return pd.Series([self.convert(cell) for cell in node.value], dtype=object)
        if node.info.type.name not in ("LGL", "INT", "REAL"):
            raise InputError("it holds lists or other objects, not values.")
        values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
        return pd.array(values, "boolean") if node.info.type.name == "LGL" else values

    def column(self, node: "RObject") -> Sized:
        classes = self.attribute_words(node, "class")
        shape = self.attribute(node, "dim")
        if shape is not None and np.prod(shape.value[1:]) != 1:
            raise InputError("it is a matrix or a Surv object. Store each part as a column.")
        if "integer64" in classes:  # bit64 keeps their bits in doubles, and the least one is NA
            whole = np.asarray(node.value, np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        values = self.plain(node)
        if "factor" in classes:
            levels = ["NA" if w is None else w for w in self.attribute_words(node, "levels")]
            codes = np.nan_to_num(values).astype(int) - 1
            return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
        if "Date" in classes:
            return pd.to_datetime(values, unit="D")
        if "POSIXct" in classes:
            zone = (self.attribute_words(node, "tzone") or [None])[0]
            return pd.to_datetime(values, unit="s", utc=True).tz_convert(zone or "UTC")
        # A difftime in another unit keeps that unit, as it does in R's models.
        if "difftime" in classes and self.attribute_words(node, "units") == ["days"]:
            return pd.to_timedelta(values, unit="D")
        return values

    def table(self, node: "RObject") -> Table | None:
        if node.info.type.name != "VEC" or "data.frame" not in self.attribute_words(node, "class"):
            return None
        columns = dict(zip(map(str, self.attribute_words(node, "names")), node.value, strict=True))
        labels = {}
        for name, column in columns.items():
            codes = self.attribute(column, "labels")  # haven keeps the labels as these codes' names
            if codes is not None and "haven_labelled" in self.attribute_words(column, "class"):
                words = self.attribute_words(codes, "names")
                labels[name] = dict(zip(self.plain(codes), words, strict=True))
        return _with_labels(by_column(columns, lambda name: self.column(columns[name])), labels)


def read_r(path: Path, encoding: str | None) -> dict[str, Table]:
    """The data frames of an R file, by name."""
    parsed = need("rdata", "r").parser.parse_file(path)
    frames = _RFrames(parsed, encoding)
    objects = dict(_pairs(parsed.object)) or {path.stem: parsed.object}
    tables = {name: frames.table(node) for name, node in objects.items()}
    return {name: table for name, table in tables.items() if table is not None}
