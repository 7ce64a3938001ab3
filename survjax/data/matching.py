"""Which row, or column, a value belongs to. docs/data.md states the rule.

pandas objects are known by their attributes, so that pandas is not imported.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from ..backend.tracing import is_traced, take
from ..base.errors import InputError, note, quoted
from ..base.inputs import Label
from ..base.types import Host

Name = TypeVar("Name")
Values = TypeVar("Values")  # rearranged values stay in their kind of container


@runtime_checkable
class RowLabels(Protocol):
    """What survjax uses of a pandas `Index`."""

    dtype: np.dtype
    is_unique: bool
    nlevels: int

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Label]: ...
    def __getitem__(self, positions: Host) -> Self: ...
    def delete(self, positions: list[int]) -> Self: ...
    def equals(self, other: Self) -> bool: ...
    def get_indexer(self, labels: Self) -> Host: ...
    @property
    def hasnans(self) -> bool: ...


def index_of(values: object) -> RowLabels | None:
    """The row labels of a pandas object, and None for anything else."""
    # Lists and strings have an `index` too, but only pandas has `iloc`.
    return getattr(values, "index", None) if hasattr(values, "iloc") else None


def _counts_from_zero(index: RowLabels, *, in_any_order: bool = False) -> bool:
    if index.dtype.kind not in "iu" or index.hasnans:
        return False
    labels = np.asarray(index, np.int64)
    if in_any_order:
        labels = np.sort(labels)
    return np.array_equal(labels, np.arange(len(index)))


def _is_shuffled(index: RowLabels) -> bool:
    return not _counts_from_zero(index) and _counts_from_zero(index, in_any_order=True)


def _rows_at(values: Any, positions: Host) -> Any:
    """Some rows of any container that a user may pass, each of which has its own way."""
    if is_traced(values):
        return take(values, positions)
    if index_of(values) is not None:
        return values.iloc[positions]
    if hasattr(values, "take") and not isinstance(values, np.ndarray):  # Arrow keeps its type
        return values.take(positions)
    if isinstance(values, list | tuple):
        return [values[k] for k in positions]
    return values[positions]


def in_order(name: str, values: Values, labels: RowLabels | None) -> Values:
    """The values in the order of the rows with these labels, or by position if there are none.

    Values of another length are returned as they are, for the caller to refuse.
    """
    index = index_of(values)
    if index is None:
        return values
    if labels is None:
        if _is_shuffled(index):
            note(
                f"`{name}` has a shuffled index, but the data have no row labels, so it is taken "
                "by position. To undo the shuffle pass its `.sort_index()`; `.to_numpy()` "
                "confirms this reading."
            )
        return values
    if len(index) != len(labels) or index.equals(labels):
        return values
    # pandas gives the index 0, 1, ... to whatever was made from an array, so it names no rows.
    if _counts_from_zero(index):
        if _is_shuffled(labels):
            note(
                f"`{name}` has the default index, and the table has the same labels in another "
                "order, so it is taken by position. To match by label pass its "
                "`.loc[table.index]`; `.to_numpy()` confirms this reading."
            )
        return values
    if index.is_unique and labels.is_unique and index.nlevels == labels.nlevels:
        places = index.get_indexer(labels)
        if (places >= 0).all():
            return _rows_at(values, places)
    raise InputError(
        f"The index of `{name}` is not the table's, or repeats labels, so its values cannot be "
        "matched to the rows. If they are in the table's order, pass its `.to_numpy()`."
    )


def kept_only(
    name: str, values: Values, labels: RowLabels | None, kept: Host, count: int
) -> Values:
    """A value for each `kept` row, from values for those or for all of a table's `count` rows."""
    if len(kept) == count or not hasattr(values, "__len__") or not getattr(values, "ndim", 1):
        return in_order(name, values, labels)
    if len(values) != count:
        return in_order(name, values, None if labels is None else labels[kept])
    return _rows_at(in_order(name, values, labels), kept)


def aligned_columns(columns: Mapping[Name, Values]) -> tuple[dict[Name, Values], RowLabels | None]:
    """Loose columns in one order, with its labels: those of the first pandas object, if any."""
    indexes = map(index_of, columns.values())
    labels = next((index for index in indexes if index is not None), None)
    aligned = {name: in_order(str(name), values, labels) for name, values in columns.items()}
    return aligned, labels


def by_name(name: str, values: Any, names: Sequence[Label]) -> Any:
    """One value for each of `names`, from a dict or a labelled Series; anything else as it is."""
    index = index_of(values)
    if index is not None and set(index) != set(names) and _counts_from_zero(index):
        return values
    if index is None and not isinstance(values, Mapping):
        return values
    if len(values) != len(names) or set(values.keys()) != set(names):
        raise InputError(f"`{name}` must name exactly {quoted(names)}.")
    return [values[label] for label in names]
