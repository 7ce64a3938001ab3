"""Linux lets a process hold only so many memory mappings, and XLA crashes once they run out.

Each loaded executable takes about a hundred, and a large one over a thousand.
"""

from pathlib import Path


def share_in_use() -> float:
    """The share of the allowed mappings that this process holds; zero where there is no limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0
