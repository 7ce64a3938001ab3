"""Shape classes: small work is padded to a few shapes, so that it shares a few programs.

Padding rows have no weight, padding columns are zero and padding strata are empty. Every estimator
already treats those as absent. Large work keeps its columns and strata, since it repays compiling.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from .modules import replaced

SMALL_ROWS = 1536
SMALL_BATCH = 2**20  # rows times replicates
_COLUMN_CLASSES = (8, 16, 32)
_FEW_STRATA = 32

M = TypeVar("M")
ColumnAxes = Mapping[str, tuple[int, ...]]  # for each field, the axes that end with the columns


def row_class(n: int) -> int:
    """The padded size for `n` rows: two sizes to each doubling, and eight for large data."""
    if n <= 64:
        return 64
    step = 1 << ((n - 1).bit_length() - (2 if n <= 8192 else 4))
    return -(-n // step) * step


def column_class(p: int) -> int:
    return next((size for size in _COLUMN_CLASSES if p <= size), p)


def strata_class(count: int, rows: int) -> int:
    return _FEW_STRATA if count <= _FEW_STRATA else max(count, rows)


def resized(array: Any, axes: tuple[int, ...], change: int, fill: ArrayLike = 0) -> Any:
    """A concrete array with entries added to the end of some axes, or taken from it."""
    if array is None or not change or not array.ndim:
        return array
    values = np.asarray(array)
    shape = [size + change * (k in axes) for k, size in enumerate(values.shape)]
    if change < 0:
        return values[tuple(map(slice, shape))].copy()
    result = np.full(shape, fill, values.dtype)
    result[tuple(map(slice, values.shape))] = values
    return result


def resized_fields(
    module: M, axes: ColumnAxes, change: int, fills: Mapping[str, ArrayLike] | None = None
) -> M:
    """A module with columns added or removed in the fields named, such as "basis.scale"."""

    def resize(holder: M, name: str, path: list[str]) -> M:
        if not path:
            fill = (fills or {}).get(name, 0)
            return resized(holder, axes[name], change, fill) if eqx.is_array(holder) else holder
        field, *deeper = path
        inner = getattr(holder, field, None)
        if inner is None:
            return holder
        return replaced(holder, **{field: resize(inner, name, deeper)})

    if not change:
        return module
    for name in axes:
        module = resize(module, name, name.split("."))
    return module
