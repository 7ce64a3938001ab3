"""Padding a small fit to its shape class, on the way into compiled code and out again."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from .backend.modules import replaced
from .backend.shapes import ColumnAxes, column_class, resized_fields
from .backend.tracing import is_traced
from .base.status import Status
from .data.survival_data import Labels, SurvivalData

M = TypeVar("M")


@dataclasses.dataclass(frozen=True)
class Padding:
    """How one kind of fit takes empty columns. As a class decorator, it declares that.

    Attributes:
        axes: for each field, the axes that end with the columns.
        strata: whether it takes empty strata too.
        fills: what the added entries hold, where that is not zero.
        allows: which fits of the kind can be padded.
        prepare: what such a fit needs first.
    """

    axes: ColumnAxes
    strata: bool = False
    fills: Mapping[str, float | bool] = dataclasses.field(default_factory=dict)
    allows: Callable[[Any], bool] = lambda fit: True
    prepare: Callable[[Any], object] = lambda fit: fit

    def __call__(self, kind: type[M]) -> type[M]:
        _PADDINGS[kind] = self
        return kind


_PADDINGS: dict[type, Padding] = {}


def _padding(fit: Any) -> Padding | None:
    padding = _PADDINGS.get(type(fit))
    if padding is None or not padding.allows(fit):
        return None
    return padding if fit.data.rows.is_small and not is_traced(fit) else None


def padded(fit: M) -> M:
    """The fit with empty columns and strata, as its programs take it. It then has no labels."""
    padding = _padding(fit)
    if padding is None:
        return fit
    narrow: Any = padding.prepare(fit)
    added = column_class(narrow.data.p) - narrow.data.p
    wide = resized_fields(narrow, padding.axes, added, {"aliased": True, **padding.fills})
    return dataclasses.replace(wide, data=padded_like(fit, narrow.data))


def padded_like(fit: object, data: SurvivalData) -> SurvivalData:
    """Other data, to go with the `padded` fit."""
    padding = _padding(fit)
    if padding is None:
        return data
    rows = data.rows.in_shape_class(strata=padding.strata)
    if not data.rows.is_small:
        rows = data.rows.replace(x=rows.x)
    return SurvivalData(rows, rows.size, Labels())


def solved_padded(
    kind: type[M], data: SurvivalData, solve: Callable[[SurvivalData, int], M], *options: object
) -> M:
    """`solve(data, extra)` on small data with `extra` empty columns, which are then taken out.

    `options` are whatever else the fit depends on, in case those are traced.
    """
    if not data.rows.is_small or is_traced(options):
        return solve(data, 0)
    padding = _PADDINGS[kind]
    extra = column_class(data.p) - data.p
    wide = replaced(data, rows=data.rows.in_shape_class(strata=padding.strata), labels=Labels())
    fit: Any = solve(wide, extra)
    fit = resized_fields(replaced(fit, data=None), padding.axes, -extra)
    if int(fit.status) == Status.ALIASED and not np.any(np.asarray(fit.aliased)):
        fit = replaced(fit, status=np.int32(Status.OK))
    return replaced(jax.device_put(fit), data=data)  # type: ignore[no-any-return]
