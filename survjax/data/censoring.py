"""The chance G of being still uncensored, by which the measures weight those who are seen."""

import equinox as eqx

from ..base.types import Vector
from .kaplan_meier import censoring_steps, just_before
from .rows import Rows


class CensoringWeights(eqx.Module):
    """G by reverse Kaplan-Meier, within the strata of the rows that it is asked about."""

    def steps(self, rows: Rows, *, deaths_first: bool = True) -> Vector:
        """Each row's jump in log G."""
        return censoring_steps(rows, deaths_first=deaths_first)

    def before(self, rows: Rows) -> Vector:
        """G just before each row's time."""
        return just_before(rows, self.steps(rows))


KAPLAN_MEIER = CensoringWeights()
