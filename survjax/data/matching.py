"""Which row, or column, a value belongs to. docs/data.md states the rule.

pandas objects are known by their attributes, so that pandas is not imported.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend.tracing import is_traced, take
from ..base.errors import InputError, note, quoted
from ..base.types import Host


def index_of(values: Any) -> Any:
    """The row labels of a pandas object, and None for anything else."""
    return values.index if hasattr(values, "iloc") else None


def _counts_from_zero(index: Any, *, in_any_order: bool = False) -> bool:
    if index.dtype.kind not in "iu" or index.hasnans:
        return False
    labels = np.asarray(index, np.int64)
    return np.array_equal(np.sort(labels) if in_any_order else labels, np.arange(len(index)))


def _is_shuffled(index: Any) -> bool:
    return not _counts_from_zero(index) and _counts_from_zero(index, in_any_order=True)


def in_order(name: str, values: Any, labels: Any) -> Any:
    """The values in the order of the rows with these labels, or by position if there are none.

    Values of another length are returned as they are, for the caller to refuse.
    """
    own = index_of(values)
    if own is None or (labels is not None and (len(own) != len(labels) or own.equals(labels))):
        return values
    if labels is None:
        if _is_shuffled(own):
            note(
                f"`{name}` has a shuffled index, but the data have no row labels, so it is taken "
                "by position. To undo the shuffle pass its `.sort_index()`; `.to_numpy()` "
                "confirms this reading."
            )
        return values
    if _counts_from_zero(own):
        if _is_shuffled(labels):
            note(
                f"`{name}` has the default index, and the table has the same labels in another "
                "order, so it is taken by position. To match by label pass its "
                "`.loc[table.index]`; `.to_numpy()` confirms this reading."
            )
        return values
    if own.is_unique and labels.is_unique and own.nlevels == labels.nlevels:
        places = own.get_indexer(labels)
        if (places >= 0).all():
            return values.iloc[places]
    raise InputError(
        f"The index of `{name}` is not the table's, or repeats labels, so its values cannot be "
        "matched to the rows. If they are in the table's order, pass its `.to_numpy()`."
    )


def kept_only(name: str, values: Any, labels: Any, kept: Host, count: int) -> Any:
    """A value for each `kept` row, from values for those or for all of a table's `count` rows."""
    if len(kept) == count or not hasattr(values, "__len__") or not getattr(values, "ndim", 1):
        return in_order(name, values, labels)
    if len(values) != count:
        return in_order(name, values, None if labels is None else labels[kept])
    values = in_order(name, values, labels)
    if is_traced(values):
        return take(values, kept)
    if index_of(values) is not None:
        return values.iloc[kept]
    if hasattr(values, "take") and not isinstance(values, np.ndarray):  # Arrow keeps its type
        return values.take(kept)
    return [values[k] for k in kept] if isinstance(values, list | tuple) else values[kept]


def aligned_columns(columns: Mapping[Any, Any]) -> tuple[dict[Any, Any], Any]:
    """Loose columns in one order, with its labels: those of the first pandas object, if any."""
    indexes = [index for values in columns.values() if (index := index_of(values)) is not None]
    labels = indexes[0] if indexes else None
    return {name: in_order(str(name), values, labels) for name, values in columns.items()}, labels


def by_name(name: str, values: Any, names: Sequence[Any]) -> Any:
    """One value for each of `names`, from a dict or a labelled Series; anything else as it is."""
    index = index_of(values)
    if index is not None and set(index) != set(names) and _counts_from_zero(index):
        return values
    if index is None and not isinstance(values, Mapping):
        return values
    if len(values) != len(names) or set(values.keys()) != set(names):
        raise InputError(f"`{name}` must name exactly {quoted(names)}.")
    return [values[one] for one in names]
