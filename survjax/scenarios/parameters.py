"""Parameters as array leaves, so that scenarios that differ in their values compile once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..backend.tracing import as_float, is_traced
from ..base.errors import InputError
from ..base.types import Count, Floats, Numbers, Scalar


def parameter(
    default: Any = ...,
    *,
    name: str = "",
    low: float = -np.inf,
    high: float = np.inf,
    **options: Any,
) -> Any:
    """A field for a finite array between `low` and `high`, or None if that is its default."""

    def convert(value: Any) -> Any:
        if value is None and default is None:
            return None
        if not is_traced(value):
            seen = np.asarray(value, float)
            if not np.all(np.isfinite(seen) & (seen >= low) & (seen <= high)):
                raise InputError(
                    f"{name or 'A parameter'} must be finite and lie in [{low:g}, {high:g}]; "
                    f"got {value}."
                )
        return as_float(value)

    return eqx.field(
        converter=convert, **options, **({} if default is ... else {"default": default})
    )


def bisect(too_low: Callable[[Floats], Bool[Array, "..."]], like: Floats) -> Floats:
    """The point in (-40, 40) where `too_low` turns false, for each element. It has no gradient."""

    def halve(_: Count, state: tuple[Floats, Scalar]) -> tuple[Floats, Scalar]:
        point, step = state
        return point + step * (2 * too_low(point) - 1), step / 2

    return lax.fori_loop(0, 56, halve, (0 * lax.stop_gradient(like), as_float(20.0)))[0]


def as_root(excess: Callable[[Floats], Floats], point: Floats) -> Floats:
    """`point`, which moves as the root of `excess` does when that function's parameters move.

    Each element of the excess must depend on its own element of the point alone.
    """

    def divided_by_slope(linear: Callable[[Floats], Floats], change: Floats) -> Floats:
        slope = linear(jnp.ones_like(change))
        return jnp.where(slope == 0, 0, change / jnp.where(slope == 0, 1, slope))

    return lax.custom_root(excess, point, lambda _, found: found, divided_by_slope)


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


def check_rising(name: str, times: Any) -> None:
    if not is_traced(times) and not np.all(np.diff(np.append(0, times)) > 0):
        raise InputError(f"`{name}` must be positive and rise; got {times}.")
