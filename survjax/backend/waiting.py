"""While the compiler is at work, a terminal is told so, and Python collects no cycles.

Tracing makes many objects that JAX keeps, and searching them takes a tenth of the wait.
"""

import contextlib
import gc
import sys
import threading
from collections.abc import Iterator

_TEXT = "survjax: compiling..."
_lock = threading.Lock()
_waiting, _was_collecting = 0, False


def _show(text: str) -> None:
    """The cursor goes back to the start of the line, so that any other output replaces it."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stderr, or a closed one
        if sys.stderr.isatty():
            print(f"{text}\r", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """It lasts until the last of several threads has finished."""
    global _waiting, _was_collecting
    with _lock:
        if not _waiting:
            _was_collecting = gc.isenabled()
            gc.disable()
        _waiting += 1
        _show(_TEXT)
    try:
        yield
    finally:
        with _lock:
            _waiting -= 1
            if not _waiting:
                _show(" " * len(_TEXT))
                if _was_collecting:
                    gc.enable()
