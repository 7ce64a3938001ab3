"""Resamples that have no value: counting them, and when they rule out an interval.

They are no random part of the resamples. Often they are those in which the model does best.
"""

from collections.abc import Mapping
from typing import overload

from ..backend.tracing import backend
from ..base.errors import listing
from ..base.types import AnyArray, Floats

MOST_FAILED = 0.1


def failures(replicates: AnyArray) -> AnyArray:
    """For each number, how many replicates along the first axis lack it."""
    xp = backend(replicates)
    return (~xp.isfinite(xp.asarray(replicates))).sum(0)


@overload
def too_many(failed: int, count: int) -> bool: ...
@overload
def too_many(failed: AnyArray, count: int) -> AnyArray: ...
def too_many(failed: AnyArray | int, count: int) -> AnyArray | bool:
    # The small margin keeps rounding from taking an exact tenth down to the integer below.
    return failed > int(MOST_FAILED * count * (1 + 1e-9))


def unless_many_failed(value: AnyArray | float, replicates: AnyArray) -> Floats:
    """A figure that rests on the replicates, or NaN where too many of them failed."""
    xp = backend(value, replicates)
    return xp.where(too_many(failures(replicates), len(replicates)), xp.nan, value)[()]


def failure_notes(
    failed: Mapping[str, AnyArray | int],
    count: int,
    runs: str = "resamples",
    lost: str = "correction or interval",
) -> list[str]:
    """Sentences on the figures, by their labels, that some of `count` runs lack."""

    few: dict[int, list[str]] = {}  # the labels, by how many runs lack them
    many: dict[int, list[str]] = {}
    for label, number in failed.items():
        if number:
            group = many if too_many(int(number), count) else few
            group.setdefault(int(number), []).append(label)

    def described(group: dict[int, list[str]]) -> str:
        return "; ".join(
            f"{number} of {count} {runs} failed for {listing(labels, 20)}"
            for number, labels in group.items()
        )

    lines = []
    if few:
        lines.append(f"{described(few)}; they are left out.")
    if many:
        lines.append(
            f"{described(many)}, as when a level has no events there and its coefficient runs to "
            f"infinity. Past {MOST_FAILED:.0%} the others are no fair sample, so no {lost} is "
            "given. Merge rare levels, or set `penalty=`."
        )
    return lines
