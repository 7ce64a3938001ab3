"""What a traced function reads: its argument, and the values that it took in from elsewhere."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from .tracing import is_traced


def reads_its_argument(traced: ClosedJaxpr) -> bool:
    """Whether any step of a function of one array takes that array."""
    (argument,) = traced.jaxpr.invars
    return any(used is argument for step in traced.jaxpr.eqns for used in step.invars)


def has_traced_constants(traced: ClosedJaxpr) -> bool:
    """Whether it closed over values of an outer transformation, which cannot be looked at."""
    return is_traced(traced.consts)


def constants_of(traced: ClosedJaxpr) -> list[bytes]:
    """The values that a trace took in, other than through its arguments."""
    operands = (used for step in traced.jaxpr.eqns for used in step.invars)
    values = [*traced.consts, *(used.val for used in operands if isinstance(used, Literal))]
    return [np.asarray(_plain(value)).tobytes() for value in values]


def _plain(value: jax.Array) -> jax.Array:
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(value) if is_key else value


def sums_over_rows(function: Callable[[jax.Array], object], matrix: jax.ShapeDtypeStruct) -> bool:
    """Whether a function of such a matrix takes any columns' sums over its rows."""
    return _sums_first_axis(jax.make_jaxpr(function)(matrix).jaxpr, matrix.shape[0])


def _sums_first_axis(traced: Jaxpr, count: int) -> bool:
    for step in traced.eqns:
        if step.primitive.name == "reduce_sum":
            shape = getattr(step.invars[0].aval, "shape", ())
            axes = step.params["axes"]
            if shape[:1] == (count,) and 0 in axes and len(shape) - 1 not in axes:
                return True
        if any(_sums_first_axis(inner, count) for inner in jaxprs_in_params(step.params)):
            return True
    return False
