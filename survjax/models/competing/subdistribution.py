"""Fine and Gray's risk sets, in which those who fail from another cause stay on, with a weight.

Someone who fails at T weighs G(t-)/G(T-) at a later time t. That is a product of one factor for
each side, so a risk set's sum is Cox's suffix sum plus a prefix sum, and no row is copied.
"""

import jax.numpy as jnp
from jax import lax

from ...base.precision import ratio
from ...base.types import Floats, Matrix, PerRow, Vector
from ...data.kaplan_meier import censoring_steps, just_before
from ...data.risksets import EventTerms
from ...data.rows import Rows
from ...numerics.interpolation import chebyshev_basis
from ...numerics.scans import per_row, running_sum
from ..censoring import Dropout
from ..cox.partial_likelihood import Point

_NODES = 48


class Subdistribution(EventTerms):
    """The terms of the subdistribution's partial likelihood, with Breslow's rule for ties."""

    uncensored: Vector  # G just before each row's time
    lingering: Vector  # 1/G(T-) for those who fail from another cause, and otherwise zero

    @staticmethod
    def on(rows: Rows) -> "Subdistribution":
        if rows.competing is not None and (dropout := Dropout.of(rows)) is not None:
            return ModelledSubdistribution.of_model(rows, dropout)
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

    def after_failing(self, values: PerRow) -> PerRow:
        """For those who fail from another cause, the weighted sum over the later terms."""
        later = self.rows.read(self.to_come(values), self.rows.tie_end)
        return per_row(self.lingering, values) * later

    def exposure(self, values: PerRow) -> PerRow:
        return super().exposure(values) + self.after_failing(values)

    def score_residuals(self, point: Point) -> Matrix:
        return point.score_residuals() + self._through_censoring(point)

    def _through_censoring(self, point: Point) -> Matrix:
        """What each row adds to the score through the estimate of G: Fine and Gray's ψ."""
        rows = self.rows
        risk = self.rows.weight * jnp.exp(self.rows.capped(point.risks.eta))
        hazard = self.to_come(point.jump)[rows.tie_start][:, None]
        means = self.to_come(point.jump[:, None] * point.means())[rows.tie_start]
        q = self.gone(risk[:, None] * point.z.rows) * hazard - self.gone(risk)[:, None] * means
        present = rows.cumulate(rows.weight, reverse=True)[rows.tie_start][:, None]
        own = ratio(rows.censored[:, None] * q, present)
        return own - rows.cumulate(ratio(rows.weight[:, None] * own, present))[rows.tie_end - 1]


class ModelledSubdistribution(Subdistribution):
    """The same under a censoring model: at t, someone seen until T weighs 1/Gᵢ(min(t, T)-).

    Its terms need not be in Fine and Gray's model, so those at risk are weighted too. The `rows`
    carry each one's last weight. At earlier times it is smaller, by a factor that is smooth in the
    log of the subject's rate of leaving, and is interpolated between fixed rates.
    """

    last: Vector  # 1/Gᵢ(T-)
    hazard: Vector  # the censoring's baseline, just before each row's time
    rates: Floats
    shares: Floats  # rates x rows

    @staticmethod
    def of_model(rows: Rows, dropout: Dropout) -> "ModelledSubdistribution":
        assert rows.competing is not None
        others = rows.competing
        last = jnp.where(rows.weight > 0, dropout.own_weight(), 1)
        # Below this rate no weight changes by a millionth.
        log_rate = jnp.log(jnp.maximum(dropout.risk, 1e-6 / (1 + dropout.hazard.max())))
        low = jnp.min(log_rate, where=rows.weight > 0, initial=0)
        high = jnp.max(log_rate, where=rows.weight > 0, initial=0)
        nodes, shares = chebyshev_basis(
            log_rate, *lax.stop_gradient((low - 0.01, high + 0.01)), _NODES
        )
        rows = rows.replace(weight=rows.weight * last)
        ones = jnp.ones_like(last)
        return ModelledSubdistribution(
            rows, rows.deaths, None, ones, ones * others, last, dropout.hazard,
            jnp.exp(nodes), shares,
        )  # fmt: skip

    def _decayed(self, values: PerRow, *, reverse: bool) -> PerRow:
        """Sums from the terms on to those at risk for them, or in `reverse` back to the terms."""
        step = -1 if reverse else 1
        same = self.rows.stratum == jnp.roll(self.rows.stratum, step)
        gap = jnp.abs(self.hazard - jnp.roll(self.hazard, step))
        end = self.rows.tie_start if reverse else self.rows.tie_end - 1

        def add(total: PerRow, node: tuple[Floats, Vector]) -> tuple[PerRow, None]:
            carry = same * jnp.exp(-node[0] * gap)
            share = per_row(node[1], values)
            sums = running_sum(share * values if reverse else values, carry, reverse=reverse)[end]
            return total + (sums if reverse else share * sums), None

        return lax.scan(add, jnp.zeros_like(values), (self.rates, self.shares))[0]

    def total(self, values: PerRow) -> PerRow:
        return self._decayed(values, reverse=True) + self.gone(values)

    def exposure(self, values: PerRow) -> PerRow:
        return self._decayed(values, reverse=False) + self.after_failing(values)

    def score_residuals(self, point: Point) -> Matrix:
        """The weights are taken as known, which errs towards wider intervals."""
        return self.last[:, None] * point.score_residuals()
