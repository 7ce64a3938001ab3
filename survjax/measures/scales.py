"""The scales that measures live on."""

import math
from typing import NamedTuple


class Scale(NamedTuple):
    """A measure's range and direction, and how its intervals transform it.

    Attributes:
        null: its value without any effect, from which it rises to 1; None for a loss.
        lowest: the least value that it can take.
        linear: whether it grows with a small effect, rather than with the effect's square.
        follows_wald: whether, lacking an error of its own, it can borrow the Wald statistic's.
    """

    null: float | None
    lowest: float = 0.0
    linear: bool = False
    follows_wald: bool = False


SHARE = Scale(0.0)
WALD_SHARE = Scale(0.0, follows_wald=True)
SKILL = Scale(0.0, -math.inf)  # a share that a bad model takes below zero
CORRELATION = Scale(0.0, -math.inf, linear=True)
CHANCE = Scale(0.5, linear=True)
LOSS = Scale(None)
