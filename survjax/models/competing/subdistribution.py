"""Fine and Gray's risk sets, in which those who fail from another cause stay on, with a weight.

Someone who fails at T weighs G(t-)/G(T-) at a later time t. That is a product of one factor for
each side, so a risk set's sum is Cox's suffix sum plus a prefix sum, and no row is copied.
"""

import jax.numpy as jnp

from ...base.precision import ratio
from ...base.types import Matrix, PerRow, Vector
from ...data.kaplan_meier import censoring_steps, just_before
from ...data.risksets import EventTerms
from ...data.rows import Rows
from ...numerics.scans import per_row
from ..cox.partial_likelihood import Point


class Subdistribution(EventTerms):
    """The terms of the subdistribution's partial likelihood, with Breslow's rule for ties."""

    uncensored: Vector  # G just before each row's time
    lingering: Vector  # 1/G(T-) for those who fail from another cause, and otherwise zero

    @staticmethod
    def on(rows: Rows) -> "Subdistribution":
        chance = just_before(rows, censoring_steps(rows, deaths_first=False))
        others = jnp.zeros_like(rows.event) if rows.competing is None else rows.competing
        return Subdistribution(rows, rows.deaths, None, chance, ratio(others, chance))

    def gone(self, values: PerRow) -> PerRow:
        """At each row's time, the sum of `values`/G(T-) over the earlier competing events."""
        rows = self.rows
        return rows.read(
            rows.cumulate(per_row(self.lingering, values) * values), rows.tie_start - 1
        )

    def to_come(self, values: PerRow) -> PerRow:
        """The sum of `values` times G(t-) over each row and those after it."""
        return self.rows.cumulate(per_row(self.uncensored, values) * values, reverse=True)

    def total(self, values: PerRow) -> PerRow:
        return super().total(values) + per_row(self.uncensored, values) * self.gone(values)

    def exposure(self, values: PerRow) -> PerRow:
        later = self.rows.read(self.to_come(values), self.rows.tie_end)
        return super().exposure(values) + per_row(self.lingering, values) * later

    def censoring_residuals(self, point: Point) -> Matrix:
        """What each row adds to the score through the estimate of G: Fine and Gray's ψ."""
        rows, risk = self.rows, self.rows.weight * jnp.exp(self.rows.capped(point.risks.eta))
        hazard = self.to_come(point.jump)[rows.tie_start][:, None]
        means = self.to_come(point.jump[:, None] * point.means())[rows.tie_start]
        q = self.gone(risk[:, None] * point.z.rows) * hazard - self.gone(risk)[:, None] * means
        present = rows.cumulate(rows.weight, reverse=True)[rows.tie_start][:, None]
        own = ratio(rows.censored[:, None] * q, present)
        return own - rows.cumulate(ratio(rows.weight[:, None] * own, present))[rows.tie_end - 1]
