"""What a trace computes, as far as that decides how it is best compiled and run."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend import core

_WIDE_PRODUCT = 64  # multiplications for each row


def _size(variable: Any) -> int:
    return getattr(variable.aval, "size", 1)


def _inner(equation: Any) -> list[Any]:
    return list(core.jaxprs_in_params(equation.params))


def on_cpu(equation: Any) -> list[Any]:
    """The jaxprs that an equation runs on a CPU."""
    inner = _inner(equation)
    if platforms := equation.params.get("branches_platforms"):
        return [inner[next(i for i, p in enumerate(platforms) if p is None or "cpu" in p)]]
    return inner


def _cpu_equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in on_cpu(equation):
            yield from _cpu_equations(inner)


def largest_array(jaxpr: Any) -> int:
    """The bytes of the largest array that a jaxpr builds, at 8 for each element."""
    sizes = [8]
    for equation in jaxpr.eqns:
        sizes += [8 * _size(variable) for variable in equation.outvars]
        sizes += map(largest_array, _inner(equation))
    return max(sizes)


def operations(jaxpr: Any) -> int:
    """How many a CPU has to compile."""
    return sum(1 for _ in _cpu_equations(jaxpr))


def work(jaxpr: Any) -> int:
    """Roughly how many numbers a jaxpr computes. A loop of unknown length counts four times."""
    total = 0
    for equation in jaxpr.eqns:
        if inner := sum(map(work, _inner(equation))):
            loops = equation.primitive is core.primitives.while_p
            total += inner * (4 if loops else equation.params.get("length", 1))
        elif equation.primitive.name != "dynamic_update_slice":
            total += sum(map(_size, equation.outvars))
    return total


def _is_wide_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return equation.primitive.name == "conv_general_dilated"
    (summed, _), (paired, _) = equation.params["dimension_numbers"]
    left, right = equation.invars
    depth, count = (math.prod(left.aval.shape[k] for k in axes) for axes in (summed, paired))
    sides = [_size(part) // max(depth * count, 1) for part in (left, right)]
    return math.prod(sorted([depth, *sides])[:2]) > _WIDE_PRODUCT


def has_wide_products(jaxpr: Any) -> bool:
    """Whether it multiplies matrices that repay a library's routine."""
    return any(map(_is_wide_product, _cpu_equations(jaxpr)))


def sorts(jaxpr: Any) -> bool:
    return any(equation.primitive.name == "sort" for equation in _cpu_equations(jaxpr))
