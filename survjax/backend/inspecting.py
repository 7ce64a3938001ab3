"""What a traced function reads: its argument, and the values that it took in from elsewhere."""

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


def sums_over_rows(traced: ClosedJaxpr | Jaxpr, count: int) -> bool:
    """Whether it sums a matrix or more over a first axis of this length, and keeps the last."""
    for step in traced.eqns:
        if step.primitive.name == "reduce_sum":
            shape = getattr(step.invars[0].aval, "shape", ())
            axes = step.params["axes"]
            if shape[:1] == (count,) and 0 in axes and len(shape) - 1 not in axes:
                return True
        if any(sums_over_rows(inner, count) for inner in jaxprs_in_params(step.params)):
            return True
    return False
