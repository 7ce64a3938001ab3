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
from ..cox.partial_likelihood import RiskSetSums

_NODES = 48  # the fixed rates of leaving, between which a subject's own is interpolated


class Subdistribution(EventTerms):
    """The terms of the subdistribution's partial likelihood, with Breslow's rule for ties."""

    uncensored: Vector  # G just before each row's time
    lingering: Vector  # 1/G(T-) for those who fail from another cause, and otherwise zero

    @staticmethod
    def on(rows: Rows) -> "Subdistribution":
        dropout = None if rows.competing is None else Dropout.of(rows)
        if dropout is not None:
            return ModelledSubdistribution.of_model(rows, dropout)
        uncensored = just_before(rows, censoring_steps(rows, deaths_first=False))
        competing = jnp.zeros_like(rows.event) if rows.competing is None else rows.competing
        return Subdistribution(
            rows=rows,
            weight=rows.deaths,
            fraction=None,
            uncensored=uncensored,
            lingering=ratio(competing, uncensored),
        )

    def gone(self, values: PerRow) -> PerRow:
        """At each row's time, the sum of `values`/G(T-) over the earlier competing events."""
        rows = self.rows
        running = rows.cumulate(per_row(self.lingering, values) * values)
        return rows.read(running, rows.tie_start - 1)

    def to_come(self, values: PerRow) -> PerRow:
        """The sum of `values` times G(t-) over each row and those after it."""
        return self.rows.cumulate(per_row(self.uncensored, values) * values, reverse=True)

    def total(self, values: PerRow) -> PerRow:
        return super().total(values) + per_row(self.uncensored, values) * self.gone(values)

    def after_failing(self, values: PerRow) -> PerRow:
        """For those who fail from another cause, the weighted sum over the later terms."""
        later = self.rows.read(self.to_come(values), self.rows.tie_end)
        return per_row(self.lingering, values) * later

    def while_at_risk(self, values: PerRow) -> PerRow:
        return super().while_at_risk(values) + self.after_failing(values)

    def score_residuals(self, sums: RiskSetSums) -> Matrix:
        return sums.score_residuals() + self._through_censoring(sums)

    def _through_censoring(self, sums: RiskSetSums) -> Matrix:
        """What each row adds to the score through the estimate of G: Fine and Gray's ψ."""
        rows = self.rows
        risk = rows.weight * jnp.exp(rows.capped(sums.risks.eta))

        # A censoring at u changes the weights of those gone before u in the terms from u on. Their
        # q(u), the sum of risk (z - z̄) dH₀ over such pairs, splits into a factor for each side.
        later_hazard = self.to_come(sums.baseline_step)[rows.tie_start][:, None]
        later_means = self.to_come(sums.baseline_step[:, None] * sums.means())[rows.tie_start]
        gone_columns = self.gone(risk[:, None] * sums.z.rows)
        q = gone_columns * later_hazard - self.gone(risk)[:, None] * later_means

        # ψ integrates q over the weight at risk against the row's censoring martingale.
        at_risk = rows.cumulate(rows.weight, reverse=True)[rows.tie_start][:, None]
        at_censoring = ratio(rows.censored[:, None] * q, at_risk)
        compensator = rows.cumulate(ratio(rows.weight[:, None] * at_censoring, at_risk))
        return at_censoring - compensator[rows.tie_end - 1]


class ModelledSubdistribution(Subdistribution):
    """The same under a censoring model: at t, someone seen until T weighs 1/Gᵢ(min(t, T)-).

    Its terms need not be in Fine and Gray's model, so those at risk are weighted too. The `rows`
    carry each one's last weight. At earlier times it is smaller, by a factor that is smooth in the
    log of the subject's rate of leaving, and is interpolated between fixed rates.
    """

    last: Vector  # 1/Gᵢ(T-)
    hazard: Vector  # the censoring's baseline, just before each row's time
    rates: Floats  # the fixed rates
    shares: Floats  # rates x rows: how much of each row's factor comes from each rate's

    @staticmethod
    def of_model(rows: Rows, dropout: Dropout) -> "ModelledSubdistribution":
        assert rows.competing is not None
        competing = rows.competing
        last = jnp.where(rows.weight > 0, dropout.own_weight(), 1)
        # Below this rate no weight changes by a millionth.
        log_rate = jnp.log(jnp.maximum(dropout.risk, 1e-6 / (1 + dropout.hazard.max())))
        low = jnp.min(log_rate, where=rows.weight > 0, initial=0)
        high = jnp.max(log_rate, where=rows.weight > 0, initial=0)
        low = lax.stop_gradient(low - 0.01)
        high = lax.stop_gradient(high + 0.01)
        nodes, shares = chebyshev_basis(log_rate, low, high, _NODES)
        rows = rows.replace(weight=rows.weight * last)
        ones = jnp.ones_like(last)
        return ModelledSubdistribution(
            rows=rows,
            weight=rows.deaths,
            fraction=None,
            uncensored=ones,
            lingering=ones * competing,
            last=last,
            hazard=dropout.hazard,
            rates=jnp.exp(nodes),
            shares=shares,
        )

    def _decayed(self, values: PerRow, *, reverse: bool) -> PerRow:
        """Sums from the terms on to those at risk for them, or in `reverse` back to the terms."""
        step = -1 if reverse else 1
        same_stratum = self.rows.stratum == jnp.roll(self.rows.stratum, step)
        gap = jnp.abs(self.hazard - jnp.roll(self.hazard, step))
        end = self.rows.tie_start if reverse else self.rows.tie_end - 1

        def add_rate(total: PerRow, node: tuple[Floats, Vector]) -> tuple[PerRow, None]:
            # At one rate the factor is a product over the gaps between rows, so a scan gives it.
            rate, shares = node
            decay = same_stratum * jnp.exp(-rate * gap)
            share = per_row(shares, values)
            if reverse:
                return total + running_sum(share * values, decay, reverse=True)[end], None
            return total + share * running_sum(values, decay)[end], None

        total, _ = lax.scan(add_rate, jnp.zeros_like(values), (self.rates, self.shares))
        return total

    def total(self, values: PerRow) -> PerRow:
        return self._decayed(values, reverse=True) + self.gone(values)

    def while_at_risk(self, values: PerRow) -> PerRow:
        return self._decayed(values, reverse=False) + self.after_failing(values)

    def score_residuals(self, sums: RiskSetSums) -> Matrix:
        """The weights are taken as known, which errs towards wider intervals."""
        return self.last[:, None] * sums.score_residuals()
