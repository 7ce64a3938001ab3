"""Resamples that have no value: counting them, and when they rule out an interval.

They are no random part of the resamples. Often they are those in which the model does best.
"""

from collections.abc import Mapping
from typing import Any

from ..backend.tracing import backend
from ..base.errors import listing

MOST_FAILED = 0.1


def failures(replicates: Any) -> Any:
    """For each number, how many replicates along the first axis lack it."""
    xp = backend(replicates)
    return (~xp.isfinite(xp.asarray(replicates))).sum(0)


def too_many(failed: Any, count: int) -> Any:
    return failed > int(MOST_FAILED * count * (1 + 1e-9))


def unless_many_failed(value: Any, replicates: Any) -> Any:
    """A figure that rests on the replicates, or NaN where too many of them failed."""
    xp = backend(value, replicates)
    return xp.where(too_many(failures(replicates), len(replicates)), xp.nan, value)[()]


def failure_notes(
    failed: Mapping[str, Any],
    count: int,
    runs: str = "resamples",
    lost: str = "correction or interval",
) -> list[str]:
    """Sentences on the figures, by their labels, that some of `count` runs lack."""

    def named(many: bool) -> str:
        found = {name: k for name, k in failed.items() if k and too_many(k, count) == many}
        sizes = dict.fromkeys(map(int, found.values()))
        return "; ".join(
            f"{k} of {count} {runs} failed for {listing((n for n in found if found[n] == k), 20)}"
            for k in sizes
        )

    lines = [f"{few}; they are left out."] if (few := named(False)) else []
    if many := named(True):
        lines.append(
            f"{many}, as when a level has no events there and its coefficient runs to infinity. "
            f"Past {MOST_FAILED:.0%} the others are no fair sample, so no {lost} is given. Merge "
            "rare levels, or set `penalty=`."
        )
    return lines
