"""Whether a user's generator gives each run data of its own."""

from collections.abc import Callable

from ..backend.inspecting import constants_of, has_traced_constants, reads_its_argument
from ..backend.jit import trace
from ..base.types import Key

_CURE = "Draw everything from the key that it is given, with `jax.random`."


def repetition(draw: Callable[[Key], object], key: Key) -> str | None:
    """A sentence if all the runs would share what should be random.

    A generator is traced once, so whatever it takes from another source of chance stands still.
    Two traces then differ. Covariates that are fixed by design do not make them differ.
    """
    # A new function each time, since JAX would answer the second from its cache of traces.
    first, _ = trace(lambda key: draw(key), (key,))
    second, _ = trace(lambda key: draw(key), (key,))
    if has_traced_constants(first):
        return None
    if constants_of(first) != constants_of(second):
        return (
            "The generator draws from a random state of its own, such as NumPy's. It is traced "
            "once, so those draws are the same in every run, and the Monte Carlo errors leave out "
            f"their spread. {_CURE}"
        )
    if not reads_its_argument(first):
        return f"The generator does not use its key, so every run has the same data. {_CURE}"
    return None
