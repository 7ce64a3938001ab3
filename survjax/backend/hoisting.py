"""Splitting a traced run into what all runs share and what each must do itself.

XLA on the CPU repeats loop-invariant work, such as standardising the columns, in every batch, and
it misses repeats within a run, such as the sort that several measures of one fit need.
This rebuilds jaxprs, which JAX does not promise to keep possible, so the plain trace stands by.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from . import fallbacks
from .jit import with_constants
from .loops import each

_FREE = ("broadcast_in_dim", "iota")  # cheaper to repeat, where they fuse, than to store


class Split(NamedTuple):
    """`shared` maps the arguments to values; `own` maps those and the index on."""

    shared: Any
    own: Any

    def one_run(self, arguments: Any) -> Callable[[Any], Any]:
        """The function of the index."""
        shared = core.jaxpr_as_fun(self.shared)(*arguments)
        return functools.partial(core.jaxpr_as_fun(self.own), *shared)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


class _Flat:
    """Equations under fresh names, with nested `jit` calls opened up and repeats left out."""

    def __init__(self) -> None:
        self.equations: list[Any] = []
        self.constants: dict[int, tuple[Any, Any]] = {}
        self._known: dict[Any, list[Any]] = {}

    def constant(self, variable: Any, value: Any) -> Any:
        return self.constants.setdefault(id(value), (core.Var(variable.aval), value))[0]

    def inline(self, jaxpr: Any, inputs: list[Any]) -> list[Any]:
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def renamed(atoms: Any) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            if equation.primitive is core.primitives.jit_p:
                inner = equation.params["jaxpr"]
                fixed = map(self.constant, inner.jaxpr.constvars, inner.consts)
                outputs = self.inline(inner.jaxpr, [*fixed, *renamed(equation.invars)])
            else:
                outputs = self._append(equation, renamed(equation.invars))
            names.update(zip(equation.outvars, outputs, strict=True))
        return renamed(jaxpr.outvars)

    def _append(self, equation: Any, inputs: list[Any]) -> list[Any]:
        outputs = [core.Var(variable.aval) for variable in equation.outvars]
        operands = tuple(
            (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom
            for atom in inputs
        )
        key = equation.primitive, operands, tuple(equation.params.items())
        known = outputs if equation.effects else self._known.setdefault(key, outputs)
        if known is outputs:
            self.equations.append(equation.replace(invars=inputs, outvars=outputs))
        return known


def _needed(equations: list[Any], outputs: list[Any]) -> list[Any]:
    live = set(_variables(outputs))
    kept = []
    for equation in reversed(equations):
        if equation.effects or live.intersection(equation.outvars):
            kept.append(equation)
            live.update(_variables(equation.invars))
    return kept[::-1]


def split(jaxpr: Any, constants: list[Any] | None) -> Split:
    """Split a jaxpr whose last argument is the run's index, dropping what no result needs.

    Without `constants`, they become the first arguments.
    """
    avals = [v.aval for v in (*(jaxpr.constvars if constants is None else ()), *jaxpr.invars)]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]

    def whole(*arguments: Any) -> list[Any]:
        return with_constants(jaxpr)(*(constants or ()), *arguments)

    try:
        return _hoisted(jaxpr, constants)
    except Exception as error:  # whatever changed internals raise
        fallbacks.report("hoisting", error)
        return Split(jax.make_jaxpr(lambda *a: a)(*shapes[:-1]), jax.make_jaxpr(whole)(*shapes))


def in_turn(function: Callable[[Any], Any], count: int) -> Any:
    """`each` of the numbers below `count`, doing once what does not depend on the number."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(np.int32(0))
    own = split(closed.jaxpr, None).one_run(closed.consts)
    results = each(own, np.arange(count, dtype=np.int32))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _hoisted(jaxpr: Any, given: list[Any] | None) -> Split:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    flat = _Flat()
    if given is not None:
        inputs[: len(given)] = map(flat.constant, jaxpr.constvars, given)
    *arguments, index = inputs[len(given or ()) :]
    outputs = flat.inline(jaxpr, inputs)
    constants = dict(flat.constants.values())
    varying = {index}
    own = []
    shared = []
    for equation in flat.equations:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            own.append(equation)
            continue
        shared.append(equation)
        if equation.primitive.name in _FREE or equation.primitive.name == "platform_index":
            own.append(equation)
    own = _needed(own, outputs)
    defined = {index}.union(*(equation.outvars for equation in own))
    used = _variables([*(atom for equation in own for atom in equation.invars), *outputs])
    passed = [variable for variable in dict.fromkeys(used) if variable not in defined]

    def build(fixed: dict[Any, Any], inputs: list[Any], body: list[Any], results: list[Any]) -> Any:
        effects = set().union(*(equation.effects for equation in body))
        info = jaxpr.debug_info.with_unknown_names()
        built = core.Jaxpr(list(fixed), inputs, results, body, effects, info)
        return core.ClosedJaxpr(built, list(fixed.values()))

    return Split(
        build(constants, arguments, _needed(shared, passed), passed),
        build({}, [*passed, index], own, outputs),
    )
