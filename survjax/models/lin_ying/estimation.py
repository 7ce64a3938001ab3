"""Lin and Ying's estimator."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...backend.jit import compiled_heavy
from ...base.precision import ratio
from ...base.status import Status
from ...base.types import (
    Coefs,
    Matrix,
    PerRow,
    Scalar,
    Square,
    Vector,
)
from ...data.kaplan_meier import hazard_steps
from ...data.risksets import EventTerms, at_risk, knots
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.blocks import map_columns
from ...numerics.linalg import gram, sweep
from ...numerics.newton import first_status
from ...numerics.scans import per_row
from ..linear import reported
from ..sparse import Extra, ScoreLoss


def risk_set_means(rows: Rows, values: PerRow) -> tuple[Float[Array, " k"], Float[Array, "k ..."]]:
    """The weight at risk before each knot, exactly zero if nobody is, and its mean value."""
    grid = knots(rows)
    occupied = grid.at_risk((rows.weight > 0).astype(jnp.int32)) > 0
    total = jnp.where(occupied, grid.at_risk(rows.weight), 0)
    sums = grid.at_risk(per_row(rows.weight, values) * values)
    return total, ratio(sums, per_row(total, sums))


def _equations(rows: Rows, z: Matrix) -> tuple[Square, Coefs, Coefs]:
    """A, the size of its diagonal, and b."""
    duration = rows.time if rows.entry is None else rows.time - rows.entry.start
    second = gram(z, rows.weight * duration)
    (total, mean) = risk_set_means(rows, z)
    spread = second - gram(mean, total * knots(rows).width())
    expected = EventTerms.of(rows, "breslow").exposure(hazard_steps(rows))
    return spread, jnp.diagonal(second), (rows.deaths - rows.weight * expected) @ z


def _event_residuals(rows: Rows, z: Matrix) -> Matrix:
    """Each event's columns less their risk set's mean."""
    present = at_risk(rows, rows.weight)[:, None]

    def residuals(z: Matrix) -> Matrix:
        expected = ratio(at_risk(rows, rows.weight[:, None] * z), present)
        return jnp.where(rows.event[:, None], z - expected, 0)

    return map_columns(residuals, z)


def least_squares(rows: Rows, eta: Vector) -> Scalar:
    spread, _, score = _equations(rows, eta[:, None])
    return spread[0, 0] / 2 - score[0]


class LinYingLoss(ScoreLoss):
    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows = self.rows
        return least_squares(rows, eta if rows.offset is None else eta + rows.centred(rows.offset))

    def unit(self) -> Scalar:
        """The overall rate of events."""
        rows = self.rows
        duration = rows.time if rows.entry is None else rows.time - rows.entry.start
        return ratio(rows.base @ rows.event, rows.base @ duration)

    def size(self) -> Scalar:
        return self.unit() * self.rows.deaths.sum()


def _score_residuals(rows: Rows, z: Matrix, x: Coefs, residual: Matrix) -> Matrix:
    """Each row's integral of (z - mean z) against its estimated martingale."""
    grid = knots(rows)
    (total, mean) = risk_set_means(rows, z)
    width = grid.width() * (total > 0)
    eta = (z @ x)[:, None]
    mean_eta = (mean @ x)[:, None]

    def integral(rate: Float[Array, "k q"]) -> Matrix:
        running = grid.cumulate(width[:, None] * rate)
        return jax.ops.segment_sum(grid.sign[:, None] * running, grid.row, rows.size)

    exposure = EventTerms.of(rows, "breslow").exposure
    jump = hazard_steps(rows)[:, None]
    jumps = z * exposure(jump) - exposure(jump * (z - residual))
    drift = z * (eta * integral(jnp.ones_like(mean_eta)) - integral(mean_eta))
    return residual - jumps - drift + eta * integral(mean) - integral(mean * mean_eta)


@compiled_heavy  # it compiles quickly anyway
def estimate(rows: Rows, penalty: Coefs | None) -> dict[str, Any]:
    z, _, scale = rows.standardised()
    p = len(scale)
    if rows.offset is not None:  # one more column, whose coefficient is 1
        z = jnp.column_stack([z, rows.centred(rows.offset)])
    (spread, size, score) = _equations(rows, z)
    residual = _event_residuals(rows, z)
    ridge = (0.0 if penalty is None else penalty) / scale**2
    inverse, aliased = sweep(spread[:p, :p] + jnp.diag(ridge), size[:p] + ridge)
    x = inverse @ (score[:p] - spread[:p, p:].sum(1))
    every = jnp.pad(x, (0, len(size) - p), constant_values=1)
    scores = (residual if rows.cluster is None else _score_residuals(rows, z, every, residual))[
        :, :p
    ]
    cov = inverse @ rows.influence_variance(scores) @ inverse / jnp.outer(scale, scale)
    status = first_status((jnp.isnan(ridge).any(), Status.INVALID), (aliased.any(), Status.ALIASED))
    return reported(x / scale, cov, aliased, jnp.zeros_like(aliased)) | {
        "status": data_status(rows, rows.time < 0, status),
        "aliased": aliased,
        "diverging": jnp.zeros_like(aliased),
        "beta": x / scale,
        "centre": lax.stop_gradient(ratio(rows.base @ rows.x, rows.base.sum())),
    }
