"""A user's own generators, as scenarios that can be resized."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import numpy as np

from ..backend.tracing import as_key, generator, is_staging, is_traced
from ..base.errors import InputError, check_count, warn
from ..base.types import Seed
from ..data.survival_data import SurvivalData
from .population import Population

Generator = Callable[..., SurvivalData]  # of a source of chance, and perhaps of a size `n`
_CURE = "Draw everything from the `rng` that it is given."


def _size_parameter(draw: Generator) -> inspect.Parameter | None:
    try:
        parameters = list(inspect.signature(draw).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return None
    return next((each for each in parameters[1:] if each.name in ("n", "size")), None)


class Own(Population):
    """`draw(key, n=...)`, written with `jax.random`. While `n` is zero, no size is passed."""

    draw: Generator
    size_name: str = eqx.field(static=True)  # of that argument; empty if it has none

    @classmethod
    def of(cls, draw: Generator) -> Self:
        parameter = _size_parameter(draw)
        default = None if parameter is None else parameter.default
        n = int(default) if isinstance(default, int | np.integer) else 0
        return cls(n, draw, "" if parameter is None else parameter.name)

    def __call__(self, key: Seed) -> SurvivalData:
        return self.drawn(as_key(key))

    def drawn(self, chance: object) -> SurvivalData:
        return self.draw(chance, **({self.size_name: self.n} if self.n else {}))

    def resized(self, n: int) -> Self:
        if not self.size_name:
            raise InputError("The generator must take an argument `n` for the number of subjects.")
        return super().resized(n)

    def uncensored(self) -> Self:
        """Its censoring is part of the user's code, and so stays."""
        rows = self(0).rows
        censored = np.asarray(rows.censored) & (np.asarray(rows.weight) > 0)
        if censored.any() or rows.entry is not None or rows.lower is not None:
            warn(
                "The censoring or late entry of your own generator cannot be taken off, so these "
                "are the values under it. Pass `censored=True` if that is meant, or else a "
                "generator without it."
            )
        return self


class FromNumpy(Own):
    """`draw(rng, n=...)`, with a NumPy generator that the key seeds."""

    def __call__(self, key: Seed) -> SurvivalData:
        if is_traced(key) or is_staging():
            raise InputError(
                "A NumPy generator cannot be traced, so call it outside `jit` and `vmap`."
            )
        return self.drawn(generator(key))

    def drawn(self, chance: object) -> SurvivalData:
        if self.size_name and not self.n:
            raise InputError("The generator's size has no default; give `n` to `from_numpy`.")
        data = super().drawn(chance)
        if not isinstance(data, SurvivalData):
            raise InputError(
                f"The generator must return SurvivalData; got {type(data).__name__}. Build them "
                "with `from_arrays` or `from_formula`."
            )
        return data

    def stray_randomness(self) -> str | None:
        """A sentence unless the key alone decides the data."""
        with warnings.catch_warnings(action="ignore"):  # the runs give them
            first, again, other = (jax.tree.leaves(self(seed)) for seed in (0, 0, 1))
        equal = functools.partial(np.array_equal, equal_nan=True)
        if not all(map(equal, first, again)):
            return (
                "The generator draws from a random state of its own, so no run can be repeated, "
                f"and each statistic gets other data. {_CURE}"
            )
        if all(map(equal, first, other)):
            return f"The generator gives every run the same data. {_CURE}"
        return None


def from_numpy(draw: Generator, /, *, n: int | None = None, **parameters: object) -> FromNumpy:
    """A scenario from a plain NumPy generator. Each run seeds it from the study's key.

    Its data are drawn on the host, and still analysed in compiled batches.

    Args:
        draw: a function `draw(rng, n=...)` of a NumPy `Generator`, which returns `SurvivalData`.
        n: the number of subjects, in place of the function's own default.
        parameters: further arguments of `draw`, such as a grid's levels.

    Examples:
        >>> import numpy as np
        >>> def draw(rng, n=50):
        ...     x = rng.normal(size=n)
        ...     return sj.from_arrays(rng.exponential(np.exp(-x)), np.ones(n), x)
        >>> slopes = sj.simulate(lambda d: sj.cox(d).coef, sj.scenarios.from_numpy(draw), runs=20)
    """
    if not callable(draw):
        raise InputError("`from_numpy` takes a function of a NumPy generator, `draw(rng, n=...)`.")
    try:
        inspect.signature(draw).bind_partial(None, **parameters)
    except TypeError as error:
        raise InputError(f"The generator is called as `draw(rng, ...)`, but {error}.") from None
    bound = functools.partial(draw, **parameters) if parameters else draw
    scenario = FromNumpy.of(bound)
    if n is None:
        return scenario
    check_count("n", n, 2)
    return scenario.resized(n)


def resizable(scenario: object, what: str) -> Population:
    """A scenario, or any generator that takes a size, as one."""
    if isinstance(scenario, Population):
        return scenario
    if callable(scenario) and _size_parameter(scenario) is not None:
        return Own.of(scenario)
    raise InputError(
        f"`{what}` changes the number of subjects, so it needs a `Scenario`, the result of `like` "
        f"or `from_numpy`, or a function `draw(key, n=...)`; got {type(scenario).__name__}."
    )
