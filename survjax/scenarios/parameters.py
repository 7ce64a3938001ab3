"""Parameters as array leaves, so that scenarios that differ in their values compile once."""

from collections.abc import Callable
from types import EllipsisType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..backend.tracing import as_float, is_traced
from ..base.errors import InputError
from ..base.types import Count, Floats, Numbers, Scalar, Times


def parameter(
    default: float | EllipsisType | None = ...,
    *,
    name: str = "",
    low: float = -np.inf,
    high: float = np.inf,
    kw_only: bool = False,
) -> Any:  # as for `dataclasses.field`, the type is the one that the field declares
    """A field for a finite array between `low` and `high`, or None if that is its default."""

    def convert(value: Numbers | None) -> Floats | None:
        if value is None and default is None:
            return None
        if not is_traced(value):
            values = np.asarray(value, float)
            if not np.all(np.isfinite(values) & (values >= low) & (values <= high)):
                raise InputError(
                    f"{name or 'A parameter'} must be finite and lie in [{low:g}, {high:g}]; "
                    f"got {value!s}."
                )
        return as_float(value)

    if default is ...:
        return eqx.field(converter=convert, kw_only=kw_only)
    return eqx.field(converter=convert, kw_only=kw_only, default=default)


class _Bisection(NamedTuple):
    point: Floats
    step: Scalar


def bisect(too_low: Callable[[Floats], Bool[Array, "..."]], like: Floats) -> Floats:
    """The point in (-40, 40) where `too_low` turns false, for each element. It has no gradient."""

    def halve(_: Count, state: _Bisection) -> _Bisection:
        direction = 2 * too_low(state.point) - 1
        return _Bisection(state.point + state.step * direction, state.step / 2)

    # A fixed number of halvings needs no test of convergence. These leave a step of 3e-16.
    start = _Bisection(point=0 * lax.stop_gradient(like), step=as_float(20.0))
    return lax.fori_loop(0, 56, halve, start).point


def as_root(excess: Callable[[Floats], Floats], point: Floats) -> Floats:
    """`point`, which moves as the root of `excess` does when that function's parameters move.

    Each element of the excess must depend on its own element of the point alone.
    """

    def divided_by_slope(linear: Callable[[Floats], Floats], change: Floats) -> Floats:
        slope = linear(jnp.ones_like(change))
        return jnp.where(slope == 0, 0, change / jnp.where(slope == 0, 1, slope))

    # The root is known already, so the solver returns its start. Only the derivative is wanted.
    return lax.custom_root(excess, point, lambda _, root: root, divided_by_slope)


def of_time(name: str, function: Callable[[Floats], Numbers], time: Floats) -> Floats:
    """A user's function of time, which is only ever given traced times."""
    try:
        return jnp.asarray(function(time))
    except (TypeError, ValueError, IndexError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"`{name}` must be written with `jax.numpy`, since it is compiled. NumPy, `math` and "
            f"`if` cannot take its times; write `jnp.log` and `jnp.where` ({reason})."
        ) from error


def check_rising(name: str, times: Times) -> None:
    if not is_traced(times) and not np.all(np.diff(np.append(0, times)) > 0):
        raise InputError(f"`{name}` must be positive and rise; got {times}.")
