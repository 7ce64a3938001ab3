"""Whether a user's generator gives each run data of its own."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from ..backend.jit import trace
from ..backend.tracing import is_traced
from ..base.types import Key

_CURE = "Draw everything from the key that it is given, with `jax.random`."


def repetition(draw: Callable[[Key], object], key: Key) -> str | None:
    """A sentence if all the runs would share what should be random.

    A generator is traced once, so whatever it takes from another source of chance stands still.
    Two traces then differ. Covariates that are fixed by design do not make them differ.
    """
    first, second = (trace(lambda key: draw(key), (key,))[0] for _ in range(2))
    if is_traced(first.consts):
        return None
    if _constants(first) != _constants(second):
        return (
            "The generator draws from a random state of its own, such as NumPy's. It is traced "
            "once, so those draws are the same in every run, and the Monte Carlo errors leave out "
            f"their spread. {_CURE}"
        )
    (given,) = first.jaxpr.invars
    if not any(used is given for step in first.jaxpr.eqns for used in step.invars):
        return f"The generator does not use its key, so every run has the same data. {_CURE}"
    return None


def _constants(traced: ClosedJaxpr) -> list[bytes]:
    """The values that a trace took in, other than through its arguments."""
    operands = (used for step in traced.jaxpr.eqns for used in step.invars)
    values = [*traced.consts, *(used.val for used in operands if isinstance(used, Literal))]
    return [np.asarray(_plain(value)).tobytes() for value in values]


def _plain(value: jax.Array) -> jax.Array:
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(value) if is_key else value
