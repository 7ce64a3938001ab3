"""Whether a user's generator gives each run data of its own."""

from collections.abc import Callable

from ..backend.inspecting import constants_of, has_traced_constants, reads_its_argument
from ..backend.jit import trace
from ..base.types import Key

_CURE = (
    "Draw everything from the key that it is given, with `jax.random`; or write it for a NumPy "
    "generator, and pass it through `scenarios.from_numpy`."
)


def own_randomness(draw: Callable[[Key], object], key: Key) -> str | None:
    """A sentence if it takes anything from another source of chance.

    A generator is traced once, so such draws stand still. Two traces then differ. Covariates that
    are fixed by design do not make them differ.
    """
    # A new function each time, since JAX would answer the second from its cache of traces.
    first, _ = trace(lambda key: draw(key), (key,))
    second, _ = trace(lambda key: draw(key), (key,))
    if has_traced_constants(first) or constants_of(first) == constants_of(second):
        return None
    return (
        "The generator draws from a random state of its own, such as NumPy's. It is traced "
        "once, so those draws are the same in every run, and the Monte Carlo errors leave out "
        f"their spread. {_CURE}"
    )


def unused_key(draw: Callable[[Key], object], key: Key) -> str | None:
    traced, _ = trace(lambda key: draw(key), (key,))
    if has_traced_constants(traced) or reads_its_argument(traced):
        return None
    return f"The generator does not use its key, so every run has the same data. {_CURE}"
