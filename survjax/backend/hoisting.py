"""Splitting a traced run into what all runs share and what each must do itself.

XLA on the CPU repeats loop-invariant work, such as standardising the columns, in every batch, and
it misses repeats within a run, such as the sort that several measures of one fit need.
This rebuilds jaxprs, which JAX does not promise to keep possible, so the plain trace stands by.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from . import fallbacks
from .jit import with_constants
from .loops import each

if TYPE_CHECKING:  # so that a JAX without these names meets the fallback, and no failed import
    Atom: TypeAlias = core.Var | core.Literal
    Equations: TypeAlias = list[core.JaxprEqn]

T = TypeVar("T")

_FREE = ("broadcast_in_dim", "iota")  # cheaper to repeat, where they fuse, than to store


class Split(NamedTuple):
    """`shared` maps the arguments to values; `per_run` maps those and the index on."""

    shared: core.ClosedJaxpr
    per_run: core.ClosedJaxpr

    def one_run(self, arguments: Sequence[ArrayLike]) -> Callable[[ArrayLike], list[jax.Array]]:
        """The function of the index."""
        shared = core.jaxpr_as_fun(self.shared)(*arguments)
        return functools.partial(core.jaxpr_as_fun(self.per_run), *shared)


def _variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


class _Flat:
    """Equations under fresh names, with nested `jit` calls opened up and repeats left out."""

    def __init__(self) -> None:
        self.equations: Equations = []
        self.constants: dict[int, tuple[core.Var, ArrayLike]] = {}  # by the value's identity
        self._known: dict[Hashable, list[core.Var]] = {}  # the outputs of each operation so far

    def constant(self, variable: core.Var, value: ArrayLike) -> core.Var:
        return self.constants.setdefault(id(value), (core.Var(variable.aval), value))[0]

    def inline(self, jaxpr: core.Jaxpr, inputs: Sequence[Atom]) -> Sequence[Atom]:
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def renamed(atoms: Iterable[Atom]) -> list[Atom]:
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

    def _append(self, equation: core.JaxprEqn, inputs: list[Atom]) -> list[core.Var]:
        outputs = [core.Var(variable.aval) for variable in equation.outvars]
        operands = tuple(
            (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom
            for atom in inputs
        )
        key = equation.primitive, operands, tuple(equation.params.items())
        # An equation with effects, such as printing, must happen as often as it was written.
        known = outputs if equation.effects else self._known.setdefault(key, outputs)
        if known is outputs:
            self.equations.append(equation.replace(invars=inputs, outvars=outputs))
        return known


def _needed(equations: Equations, outputs: Sequence[Atom]) -> Equations:
    live = set(_variables(outputs))
    kept = []
    for equation in reversed(equations):
        if equation.effects or live.intersection(equation.outvars):
            kept.append(equation)
            live.update(_variables(equation.invars))
    return kept[::-1]


def split(jaxpr: core.Jaxpr, constants: Sequence[ArrayLike] | None) -> Split:
    """Split a jaxpr whose last argument is the run's index, dropping what no result needs.

    Without `constants`, they become the first arguments.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars] if constants is None else jaxpr.invars
    avals = [cast(jax.core.ShapedArray, variable.aval) for variable in inputs]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]

    def whole(*arguments: ArrayLike) -> list[jax.Array]:
        return with_constants(jaxpr)(*(constants or ()), *arguments)

    try:
        return _hoisted(jaxpr, constants)
    except Exception as error:  # whatever changed internals raise
        fallbacks.report("hoisting", error)
        nothing_shared = jax.make_jaxpr(lambda *arguments: arguments)(*shapes[:-1])
        return Split(nothing_shared, jax.make_jaxpr(whole)(*shapes))


def in_turn(function: Callable[[jax.Array], T], count: int) -> T:
    """`each` of the numbers below `count`, doing once what does not depend on the number."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(np.int32(0))
    per_run = split(closed.jaxpr, None).one_run(closed.consts)
    results = each(per_run, np.arange(count, dtype=np.int32))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _hoisted(jaxpr: core.Jaxpr, given: Sequence[ArrayLike] | None) -> Split:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    flat = _Flat()
    if given is not None:
        inputs[: len(given)] = map(flat.constant, jaxpr.constvars, given)
    *arguments, index = inputs[len(given or ()) :]
    outputs = flat.inline(jaxpr, inputs)
    constants = dict(flat.constants.values())

    # Whatever depends on the index belongs to each run, and the rest is shared.
    varying = {index}
    per_run = []
    shared = []
    for equation in flat.equations:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            per_run.append(equation)
            continue
        shared.append(equation)
        if equation.primitive.name in _FREE or equation.primitive.name == "platform_index":
            per_run.append(equation)
    per_run = _needed(per_run, outputs)

    # What a run reads but does not compute is passed to it.
    defined = {index}.union(*(equation.outvars for equation in per_run))
    used = _variables([*(atom for equation in per_run for atom in equation.invars), *outputs])
    passed = [variable for variable in dict.fromkeys(used) if variable not in defined]

    def build(
        fixed: dict[core.Var, ArrayLike],
        inputs: list[core.Var],
        body: Equations,
        results: Sequence[Atom],
    ) -> core.ClosedJaxpr:
        effects = set().union(*(equation.effects for equation in body))
        info = jaxpr.debug_info.with_unknown_names()
        built = core.Jaxpr(list(fixed), inputs, results, body, effects, info)
        return core.ClosedJaxpr(built, list(fixed.values()))

    return Split(
        build(constants, arguments, _needed(shared, passed), passed),
        build({}, [*passed, index], per_run, outputs),
    )
