"""Telling a user what a saved step baseline still shows of its subjects."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..base.errors import note, warn
from ..curves.baseline import Baseline
from .description import Description
from .privacy import POOL

EXACT_SCORES = (
    "A score is exact, so where the covariates are few and coarsely recorded, a search can find "
    "the values behind it."
)
USE_HORIZONS = "Before it leaves your hands, save it with `horizons=` (--horizon-only)."
AT_HORIZONS = (
    "Its baseline is kept at the horizons alone. Two with a single event between them show as "
    "much as that event's step."
)


class Disclosure(NamedTuple):
    """What one family's file shows.

    Attributes:
        whole: with its whole baseline.
        at_horizons: with its baseline at some horizons alone.
        grave: whether that deserves a warning rather than a note.
    """

    whole: str
    at_horizons: str = AT_HORIZONS
    grave: bool = False


def _have_slopes(baselines: Sequence[Baseline]) -> bool:
    """Whether some baseline has errors that rest on the risk sets' covariates."""
    return any(table.slopes is not None and table.slopes.size for table in baselines)


def say_what_remains(
    disclosure: Disclosure, baselines: Sequence[Baseline], description: Description, file: Path
) -> None:
    if _have_slopes(baselines) and not description.errors_pooled:
        warn(
            f"'{file}' has exact limits, from which subjects' covariates can be worked out. Keep "
            "it as you keep the data."
        )
        return
    opening = f"The saved model '{file}' holds no row"
    if _have_slopes(baselines):
        opening += f", and its intervals rest on pools of at least {POOL} subjects"
    shown = disclosure.at_horizons if description.horizons else disclosure.whole
    say = warn if disclosure.grave else note
    say(f"{opening}. {shown}")


def warn_of_old_file(
    baselines: Sequence[Baseline], description: Description, path: str | os.PathLike[str]
) -> None:
    """Format 1 held exact errors. Those at a single horizon are sums over a whole stratum."""
    horizons = description.horizons or ()
    if not _have_slopes(baselines) or len(horizons) == 1:
        return
    condition = "if its horizons lie close, " if horizons else ""
    warn(
        f"'{path}' has format version 1: {condition}subjects' event times and covariates can be "
        "worked out from its baseline's errors. Load it and save it again to pool those, and "
        "replace any copy that you gave out."
    )
