"""The process's own memory, as Linux and its C library keep it."""

import contextlib
import ctypes
from pathlib import Path


def give_back() -> None:
    """Return freed memory to the system. A large program's arrays cannot reuse the compiler's."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # any C library but GNU's
        ctypes.CDLL(None).malloc_trim(0)


def share_in_use() -> float:
    """The share of the allowed mappings that this process holds; zero where there is no limit.

    XLA crashes once they run out. An executable takes about a hundred, and a large one a thousand.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0
