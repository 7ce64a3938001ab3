"""While the compiler is at work, a terminal is told so."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_TEXT = "survjax: compiling..."
_lock = threading.Lock()
_waiting = 0


def _show(text: str) -> None:
    """The cursor goes back to the start of the line, so that any other output replaces it."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stderr, or a closed one
        if sys.stderr.isatty():
            print(f"{text}\r", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """It lasts until the last of several threads has finished."""
    global _waiting
    with _lock:
        _waiting += 1
        _show(_TEXT)
    try:
        yield
    finally:
        with _lock:
            _waiting -= 1
            if not _waiting:
                _show(" " * len(_TEXT))
