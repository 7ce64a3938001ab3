"""What a scenario's compiled draw hands to `from_arrays`."""

from typing import TypedDict

from ..base.types import AnyArray, Index, Matrix, Vector


class DrawnColumns(TypedDict, total=False):
    """Named as the arguments of `from_arrays`."""

    time: Vector
    event: AnyArray  # a flag, or the cause with 0 for censoring
    x: Matrix
    start: Vector | None
    lower: Vector
    strata: Index | None
    cluster: Index | None
    weights: Vector
    offset: Vector
    censoring_model: Matrix
