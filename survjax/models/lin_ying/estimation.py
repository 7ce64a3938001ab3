"""Lin and Ying's (1994) estimator. The equations' numbers are those of Rava and Xu.

Under the model λ(t | Z) = λ₀(t) + β'Z (1), the estimator (2) is β = A⁻¹b, with the covariance
A⁻¹BA⁻¹. Z̄(t) is the mean of those at risk, and

    A = Σᵢ ∫ Yᵢ(t) (Zᵢ - Z̄(t))^⊗2 dt
    b = Σᵢ ∫ (Zᵢ - Z̄(t)) dNᵢ(t)
    B = Σᵢ ∫ (Zᵢ - Z̄(t))^⊗2 dNᵢ(t)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.jit import compiled_heavy
from ...base.precision import ratio
from ...base.status import Status
from ...base.types import Coefs, Matrix, PerRow, Scalar, Square, Vector
from ...data.kaplan_meier import hazard_steps
from ...data.risksets import EventTerms, at_risk, knots
from ...data.rows import Rows
from ...numerics.blocks import map_columns
from ...numerics.linalg import gram, sweep
from ...numerics.newton import first_status
from ...numerics.scans import per_row
from ..cumulative_residuals import Indicators, Sums
from ..estimates import LinearEstimates, covariate_mean, hazard_estimates
from ..sparse import Extra, ScoreLoss


class NormalEquations(NamedTuple):
    """The two brackets of (2)."""

    a: Square
    b: Coefs
    size: Coefs  # a column is singular if its part of A is mere rounding beside this


@compiled_heavy
def estimate(rows: Rows, penalty: Coefs | None) -> LinearEstimates:
    z, _, scale = rows.standardised()
    p = len(scale)
    if rows.offset is not None:  # one more column, whose coefficient is known to be 1
        z = jnp.column_stack([z, rows.centred(rows.offset)])

    # β = A⁻¹b (2), with the offset's part of Aβ moved to the right-hand side.
    a, b, size = normal_equations(rows, z)
    ridge = (0.0 if penalty is None else penalty) / scale**2
    a_inverse, aliased = sweep(a[:p, :p] + jnp.diag(ridge), size[:p] + ridge)
    beta = a_inverse @ (b[:p] - a[:p, p:].sum(1))

    # B sums over events. That will not do for clusters, whose rows' martingales are dependent.
    residuals = _event_residuals(rows, z)
    if rows.cluster is not None:
        with_offset = jnp.concatenate([beta, jnp.ones(len(b) - p, beta.dtype)])
        residuals = _score_residuals(rows, z, with_offset, residuals)
    score_variance = rows.influence_variance(residuals[:, :p])
    cov = a_inverse @ score_variance @ a_inverse

    status = first_status((jnp.isnan(ridge).any(), Status.INVALID), (aliased.any(), Status.ALIASED))
    return hazard_estimates(
        rows,
        beta=beta / scale,
        cov=cov / jnp.outer(scale, scale),
        centre=covariate_mean(rows, rows.base),
        status=status,
        aliased=aliased,
        diverging=jnp.zeros_like(aliased),
    )


def normal_equations(rows: Rows, z: Matrix) -> NormalEquations:
    # A = Σᵢ ZᵢZᵢ' ∫Yᵢ dt - ∫ (Σᵢ Yᵢ) Z̄Z̄' dt, whose last integrand is constant between knots.
    second_moment = gram(z, rows.weight * _time_at_risk(rows))
    weight_at_risk, z_bar = risk_set_means(rows, z)
    a = second_moment - gram(z_bar, weight_at_risk * knots(rows).width())

    # b = Σᵢ Zᵢ (δᵢ - ∫Yᵢ dΛ), with Λ Nelson and Aalen's estimate: the same sum, taken by rows.
    nelson_aalen = EventTerms.of(rows, "breslow").while_at_risk(hazard_steps(rows))
    b = (rows.deaths - rows.weight * nelson_aalen) @ z
    return NormalEquations(a, b, jnp.diagonal(second_moment))


def risk_set_means(rows: Rows, values: PerRow) -> tuple[Float[Array, " k"], Float[Array, "k ..."]]:
    """Σᵢ Yᵢ and the mean of `values` over those at risk, just before each knot.

    The mean changes at every entry and exit, although (4) as printed reads it at failures only.
    """
    grid = knots(rows)
    # Entries and exits cancel only to rounding, so an empty risk set is told by a count.
    occupied = grid.at_risk((rows.weight > 0).astype(jnp.int32)) > 0
    weight_at_risk = jnp.where(occupied, grid.at_risk(rows.weight), 0)
    sums = grid.at_risk(per_row(rows.weight, values) * values)
    return weight_at_risk, ratio(sums, per_row(weight_at_risk, sums))


def _time_at_risk(rows: Rows) -> Vector:
    return rows.time if rows.entry is None else rows.time - rows.entry.start


def _event_residuals(rows: Rows, z: Matrix) -> Matrix:
    """Each row's ∫(Z - Z̄) dN, whose squares sum to B."""
    weight_at_risk = at_risk(rows, rows.weight)[:, None]

    def residuals(z: Matrix) -> Matrix:
        z_bar = ratio(at_risk(rows, rows.weight[:, None] * z), weight_at_risk)
        return jnp.where(rows.event[:, None], z - z_bar, 0)

    return map_columns(residuals, z)


def _score_residuals(rows: Rows, z: Matrix, beta: Coefs, event_residuals: Matrix) -> Matrix:
    """Each row's ∫(Z - Z̄) dM. By (1) and (3), dM = dN - Y dΛ - Y (η - η̄) dt, with η = β'Z."""
    grid = knots(rows)
    weight_at_risk, z_bar = risk_set_means(rows, z)
    width = grid.width() * (weight_at_risk > 0)
    eta = (z @ beta)[:, None]
    eta_bar = (z_bar @ beta)[:, None]

    def integral(rate: Float[Array, "k q"]) -> Matrix:
        """∫Y rate dt: the running integral at a row's exit, less that at its entry."""
        running = grid.cumulate(width[:, None] * rate)
        return jax.ops.segment_sum(grid.sign[:, None] * running, grid.row, rows.size)

    # ∫(Z - Z̄) Y dΛ. Only the events have a step, and there Z̄ is Z less the residual.
    while_at_risk = EventTerms.of(rows, "breslow").while_at_risk
    step = hazard_steps(rows)[:, None]
    jumps = z * while_at_risk(step) - while_at_risk(step * (z - event_residuals))

    # ∫(Z - Z̄) Y (η - η̄) dt, multiplied out so that no integrand depends on the row.
    drift = z * (eta * integral(jnp.ones_like(eta_bar)) - integral(eta_bar))
    return event_residuals - jumps - drift + eta * integral(z_bar) - integral(z_bar * eta_bar)


@compiled_heavy
def residual_sums(rows: Rows, eta: Vector, indicators: Indicators) -> Sums:
    """The martingale residuals' sum over some rows is the score of a column that marks them."""
    z, _, _ = rows.standardised()
    p = z.shape[1]
    columns = jnp.column_stack([z, indicators, rows.centred(eta)])
    a, b, size = normal_equations(rows, columns)
    sums = b[p:-1] - a[p:-1, -1]

    # Estimating β takes from each indicator its regression on the model's own columns.
    a_inverse, _ = sweep(a[:p, :p], size[:p])
    by_event = _event_residuals(rows, indicators - z @ (a_inverse @ a[:p, p:-1]))
    return sums, gram(by_event, rows.error_weight**2)


def least_squares(rows: Rows, eta: Vector) -> Scalar:
    """The loss β'Aβ/2 - β'b that (2) minimises, from the scores η = β'Z taken as one column."""
    a, b, _ = normal_equations(rows, eta[:, None])
    return a[0, 0] / 2 - b[0]


class LinYingLoss(ScoreLoss):
    """`least_squares`, for the lasso."""

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows = self.rows
        if rows.offset is not None:
            eta = eta + rows.centred(rows.offset)
        return least_squares(rows, eta)

    def unit(self) -> Scalar:
        """The overall rate of events."""
        rows = self.rows
        return ratio(rows.base @ rows.event, rows.base @ _time_at_risk(rows))

    def size(self) -> Scalar:
        return self.unit() * self.rows.deaths.sum()
