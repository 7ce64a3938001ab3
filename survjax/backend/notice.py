"""Telling whoever waits at a terminal that the compiler is at work."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_TEXT = "survjax: compiling..."
_lock = threading.Lock()
_waiting: list[None] = []


def _show(text: str) -> None:
    """The cursor goes back to the start of the line, so that any other output replaces it."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stderr, or a closed one
        if sys.stderr.isatty():
            print(f"{text}\r", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """The notice stands until the last of several threads has finished."""
    with _lock:
        _waiting.append(None)
        _show(_TEXT)
    try:
        yield
    finally:
        with _lock:
            _waiting.pop()
            if not _waiting:
                _show(" " * len(_TEXT))
