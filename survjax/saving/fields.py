"""A model's numbers as JSON and back, and the checks on those that came from a file."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import numpy as np

from ..base.precision import as_typed, float_type
from ..base.types import Host
from ..curves.baseline import Baseline
from .file import Content

_HALF_STEP = 2.0**-24  # the most that float32 rounds a number by, relative to its size


def written(value: object) -> object:
    """An array, a baseline or a tuple of such, as plain values."""
    if isinstance(value, Baseline):
        names = [field.name for field in dataclasses.fields(value)]
        return {"kind": "baseline"} | {name: written(getattr(value, name)) for name in names}
    if eqx.is_array(value):
        # All in the working precision, since `is_single_precision` tells that from the numbers.
        dtype = float_type() if eqx.is_inexact_array(value) else None
        array = np.asarray(value, dtype)
        return {"shape": array.shape, "values": array.ravel().tolist()}
    if isinstance(value, tuple):
        return [written(item) for item in value]
    return value


def tuples(value: object) -> object:
    """JSON's lists as tuples, at any depth."""
    return tuple(map(tuples, value)) if isinstance(value, list) else value


def is_single_precision(equation: Content) -> bool:
    """Whether float32 wrote it. Estimates in float64 are not all float32 numbers."""
    if "equations" in equation:
        return all(map(is_single_precision, equation["equations"]))
    estimates = equation["baseline"]["value"] if "baseline" in equation else equation["extra"]
    values = np.array([*equation["coef"]["values"], *estimates["values"]], float)
    return bool(np.all(values.astype(np.float32) == values))


def as_meant(times: Host | float, side: int) -> Host:
    """Times that float32 has rounded: as they were typed, or else at one side of their rounding.

    A step moves early and an end late, so that the true time still reaches both.
    """
    typed = as_typed(np.asarray(times, float))
    # A decimal of six digits, such as a whole number of days, is what was typed.
    short = np.reshape([float(f"{time:.6g}") == time for time in typed.flat], typed.shape)
    return np.where(short, typed, typed * (1 + side * _HALF_STEP))


def read(value: object, name: str, widened: bool) -> object:
    """What `written` wrote under this name. It is `widened` if it goes from float32 to float64."""
    if not isinstance(value, dict):
        return tuples(value)
    if "shape" not in value:
        require(value["kind"] == "baseline" and type(value["n_strata"]) is int, name)
        parts: Content = {key: read(part, key, widened) for key, part in value.items()}
        del parts["kind"]
        return Baseline(**parts)
    values = np.array(value["values"], float).reshape(value["shape"])
    if widened and name in ("time", "ends"):
        values = as_meant(values, -1 if name == "time" else 1)
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` holds a gap")
    return values.astype(np.int32 if name == "stratum" else float_type())


def require(holds: object, field: str) -> None:
    """Raise a `ValueError` that names a field which survjax cannot have written."""
    if not holds:
        raise ValueError(f"`{field}` does not fit the rest")


def all_of(kinds: type | tuple[type, ...], values: object) -> bool:
    return isinstance(values, tuple) and all(isinstance(value, kinds) for value in values)


def are_numbers(values: object) -> bool:
    return all_of((int, float), values) and bool(np.isfinite(np.array(values, float)).all())


def check_array(array: object, field: str, shape: tuple[int, ...], optional: bool = False) -> None:
    if array is None and optional:
        return
    require(isinstance(array, np.ndarray) and array.shape == shape, field)


def check_places(places: Iterable[int], count: int, field: str) -> None:
    require(all(type(place) is int and 0 <= place < count for place in places), field)


def check_baseline(table: Baseline, strata: int, functions: int, parameters: int) -> None:
    require(table.n_strata == strata, "baseline")
    count = np.size(table.time)
    check_array(table.time, "time", (count,))
    check_array(table.stratum, "stratum", (count,))
    check_array(table.value, "value", (count, functions))
    check_array(table.stepped, "stepped", (count, functions), optional=True)
    # The two parts of the errors come together, or not at all.
    check_array(table.slopes, "slopes", (count, functions, parameters), table.variance is None)
    check_array(table.variance, "variance", (count, functions, functions), table.slopes is None)
    opens = np.diff(table.stratum, prepend=-1)
    require(np.isin(opens, (0, 1)).all() and opens.sum() == strata, "stratum")
    rising = np.diff(table.time, prepend=0) >= 0
    require(np.where(opens, table.time == 0, rising).all(), "time")
