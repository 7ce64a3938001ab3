"""Running a fit or a measure as one compiled call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ..base.rehearsal import compile_and_stop, rehearsing
from ..base.tracing import is_staging, is_traced
from ..data.survival_data import SurvivalData
from .options import compiler_options
from .replay import replayed

_LIGHT_ELEMENTS = 8192


def anonymised(tree: Any) -> Any:
    """A pytree with every `SurvivalData` in it made anonymous."""
    return jax.tree.map(
        lambda leaf: leaf.anonymous() if isinstance(leaf, SurvivalData) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, SurvivalData),
    )


P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R], *, heavy: bool = False) -> Callable[P, R]:
    """Run as one compiled call, shared by all data that pad to the same size.

    Arrays are traced and all other arguments are static. Matrix products keep full precision,
    which a GPU in float32 would otherwise drop. Small arguments mean little work, and so a quick
    compilation, unless the function is `heavy`.
    """

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    nested = eqx.filter_jit(precise)

    @functools.wraps(function)
    def whole(*args: Any, **kwargs: Any) -> R:
        return replayed((function.__module__, function.__qualname__), precise, *args, **kwargs)

    @functools.cache
    def top_level(light: bool) -> Any:
        options: dict[str, Any] = {"compiler_options": compiler_options(light=light)}
        return eqx.filter_jit(whole, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> R:
        args, kwargs = anonymised((args, kwargs))
        leaves = jax.tree.leaves((args, kwargs))
        if is_traced(leaves) or is_staging():
            return nested(*args, **kwargs)
        largest = max(getattr(leaf, "size", 0) for leaf in leaves)
        jitted = top_level(not heavy and largest <= _LIGHT_ELEMENTS)
        if rehearsing.get():
            compile_and_stop(jitted.lower(*args, **kwargs))
        return jitted(*args, **kwargs)

    return cast(Callable[P, R], call)


def compiled_heavy(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function whose work grows faster than its arguments."""
    return compiled(function, heavy=True)


def blank_unless(ok: Any, tree: Any) -> Any:
    """A pytree whose floating-point leaves are NaN unless `ok`."""
    return jax.tree.map(
        lambda leaf: jnp.where(ok, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf, tree
    )
