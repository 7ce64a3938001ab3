"""What a trace computes, as far as that decides how it is best compiled and run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import cast

import jax
from jax.extend import core

_WIDE_PRODUCT = 64  # multiplications for each row


def _size(variable: core.Var | core.Literal) -> int:
    return getattr(variable.aval, "size", 1)


def _inner(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    return list(core.jaxprs_in_params(equation.params))


def on_cpu(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """The jaxprs that an equation runs on a CPU."""
    inner = _inner(equation)
    platforms = equation.params.get("branches_platforms")
    if not platforms:
        return inner
    # A choice by platform runs the branch that names the CPU, or else its default, None.
    branch = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return [inner[branch]]


def _cpu_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in on_cpu(equation):
            yield from _cpu_equations(inner)


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The bytes of the largest array that a jaxpr builds, at 8 for each element."""
    sizes = [8]
    for equation in jaxpr.eqns:
        sizes += [8 * _size(variable) for variable in equation.outvars]
        sizes += map(largest_array, _inner(equation))
    return max(sizes)


def operations(jaxpr: core.Jaxpr) -> int:
    """How many a CPU has to compile."""
    return sum(1 for _ in _cpu_equations(jaxpr))


def work(jaxpr: core.Jaxpr) -> int:
    """Roughly how many numbers a jaxpr computes. A loop of unknown length counts four times."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(work, _inner(equation)))
        if inner:
            loops = equation.primitive is core.primitives.while_p
            total += inner * (4 if loops else equation.params.get("length", 1))
        elif equation.primitive.name != "dynamic_update_slice":  # which writes in place
            total += sum(map(_size, equation.outvars))
    return total


def _is_wide_product(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return equation.primitive.name == "conv_general_dilated"
    (summed, _), (paired, _) = equation.params["dimension_numbers"]
    left, right = equation.invars
    shape = cast(jax.core.ShapedArray, left.aval).shape
    depth = math.prod(shape[axis] for axis in summed)
    count = math.prod(shape[axis] for axis in paired)
    sides = [_size(operand) // max(depth * count, 1) for operand in (left, right)]
    # The longest of a product's three sizes stands for the rows.
    shortest, middle, _ = sorted([depth, *sides])
    return shortest * middle > _WIDE_PRODUCT


def has_wide_products(jaxpr: core.Jaxpr) -> bool:
    """Whether it multiplies matrices that repay a library's routine."""
    return any(map(_is_wide_product, _cpu_equations(jaxpr)))


def sorts(jaxpr: core.Jaxpr) -> bool:
    return any(equation.primitive.name == "sort" for equation in _cpu_equations(jaxpr))
