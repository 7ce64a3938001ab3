"""What identifies a program.

survjax's own code is fixed by its source, so a call to it is known by its name, shapes and options,
without tracing. A user's function may read anything, so it is traced at every call and known by
that trace.
"""

from __future__ import annotations

import functools
import hashlib
import io
import pickle
import types
from collections.abc import Hashable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from . import fallbacks
from .platforms import gpu_path

_OWN_PACKAGES = ("survjax", "builtins", "functools", "copyreg", "jax", "jaxlib", "equinox", "numpy")
_SETTINGS = (
    "jax_enable_x64",
    "jax_numpy_rank_promotion",
    "jax_numpy_dtype_promotion",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
)
# Derivative rules are new objects in every trace, and an executable never calls them.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


_type_name = functools.cache(str)  # NumPy spells a type anew each time


def settings() -> tuple[Hashable, ...]:
    """Those of JAX's settings, and of survjax's, that change what a call is traced to."""
    return *(getattr(jax.config, name, None) for name in _SETTINGS), gpu_path.value


def outline(leaf: Any) -> object:
    """An array's shape and type; anything else as it is."""
    if not eqx.is_array(leaf):
        return leaf
    return leaf.shape, _type_name(leaf.dtype), bool(getattr(leaf, "weak_type", False))


class _OwnCode(pickle.Pickler):
    """Refuses every function and class that survjax and its libraries did not define."""

    def reducer_override(self, value: object) -> types.NotImplementedType:
        owner = value if isinstance(value, type | types.FunctionType) else type(value)
        if str(owner.__module__).partition(".")[0] not in _OWN_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


def call_key(name: Hashable, leaves: Iterable[object], structure: PyTreeDef) -> bytes | None:
    """The key of a call with these flattened arguments, or None if they hold a user's code."""
    buffer = io.BytesIO()
    pickler = _OwnCode(buffer)
    pickler.fast = True  # so that equal keys give equal bytes, whichever objects they share
    try:
        pickler.dump((name, settings(), structure, [outline(leaf) for leaf in leaves]))
    except Exception:  # local functions, cycles and all else that has no lasting name
        return None
    return hashlib.sha256(buffer.getvalue()).digest()


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _parameter(value: object) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _body(value.jaxpr), tuple(map(_Same, value.consts))
    if isinstance(value, core.Jaxpr):
        return _body(value)
    if isinstance(value, tuple):
        return tuple(map(_parameter, value))
    return (type(value), value) if isinstance(value, Hashable) else _Same(value)


def _body(jaxpr: core.Jaxpr) -> Hashable:
    # Variables are new objects in every trace, so each is known by the place that defines it.
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict[core.Var, Hashable] = {variable: k for k, variable in enumerate(inputs)}
    parts: list[Hashable] = [tuple(variable.aval for variable in numbers)]

    def operands(atoms: Iterable[core.Var | core.Literal]) -> Hashable:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, core.Literal)
            else numbers[atom]
            for atom in atoms
        )

    for equation in jaxpr.eqns:
        # JAX keeps the trace of a `jit` function, so that object stands for all that it holds.
        kept = equation.primitive is core.primitives.jit_p
        parameters = tuple(
            (name, _Same(value) if kept and name == "jaxpr" else _parameter(value))
            for name, value in equation.params.items()
            if name not in _RULES
        )
        parts.append((equation.primitive, parameters, operands(equation.invars), equation.ctx))
        for k, variable in enumerate(equation.outvars):
            numbers[variable] = len(parts), k
    return tuple(parts), operands(jaxpr.outvars)


def trace_key(closed: core.ClosedJaxpr) -> Hashable:
    """Equal, within a process, only for traces that compute the same from their constants.

    It reads JAX's internals. If they have changed, the key equals no other, and the program is
    then found by its lowered text, which is slower.
    """
    try:
        key = settings(), _body(closed.jaxpr)
        hash(key)
    except (AttributeError, KeyError, TypeError) as error:
        fallbacks.report("its keys for traces", error)
        return object()
    return key
