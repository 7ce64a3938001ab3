"""Compiling what a call will need on another core, before the call is made.

All tracing stays on the caller's thread, since JAX's context managers hold for that thread alone.
"""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, NoReturn

from .threads import in_background

rehearsing = contextvars.ContextVar("rehearsing", default=False)


class _Reached(Exception):
    """Ends a rehearsal."""


def rehearse(function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """Run a function silently, up to its first `compiled` call.

    The real call then finds that code in JAX's cache, and gives any warning or error.
    """
    token = rehearsing.set(True)
    try:
        with contextlib.suppress(Exception):
            function(*args, **kwargs)
    finally:
        rehearsing.reset(token)


def compile_and_stop(lowered: Any) -> NoReturn:
    in_background(lowered.compile)
    raise _Reached
