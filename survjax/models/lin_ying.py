"""Lin and Ying's additive hazards model: hazard = baseline(t) + xβ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..base.errors import InputError
from ..base.precision import ratio
from ..base.status import Status
from ..base.types import (
    Coefs,
    Host,
    Matrix,
    Numbers,
    PerRow,
    Scalar,
    Square,
    TimeLike,
    Vector,
)
from ..curves import AdditiveCurves
from ..curves.hazard_path import HazardPath
from ..data.kaplan_meier import as_times, hazard_steps, marginal_curves
from ..data.risksets import EventTerms, at_risk, knots
from ..data.rows import Rows, Subjects
from ..data.samples import data_status, refuse_frailty, require_times
from ..data.survival_data import SurvivalData
from ..numerics.blocks import map_columns
from ..numerics.linalg import gram, sweep
from ..numerics.newton import first_status
from ..numerics.scans import per_row
from .asked_curves import baseline
from .base import PredictsCurves
from .capabilities import AdditiveHazards
from .equations import Additive
from .equations.estimation import step_equation
from .fit import checked
from .linear import TakesLasso, lasso_fit, linear_padding, reported, solved
from .sparse import Extra, ScoreLoss, sparse_fit


class AdditivityCheck(NamedTuple):
    """Two groups' difference in cumulative hazard, and the straight line that the fit implies."""

    name: str
    times: Host
    difference: Host
    line: Host


@linear_padding(strata=True)
class LinYingFit(TakesLasso, AdditiveHazards, PredictsCurves):
    """A fitted Lin-Ying model.

    Attributes:
        coef: the hazard differences, with their sandwich errors `se` and covariance `cov`.
    """

    model = "lin-ying"
    ends_with_follow_up = True
    default_measures = ("time_r2", "rank_r2", "concordance")
    _listed = "baseline_hazard additivity_check"

    def baseline_hazard(self, times: TimeLike) -> Float[Array, "*strata t"]:
        """The raw cumulative hazard at x = 0; a row for each stratum if there are strata."""
        return baseline(self, as_times(times, self.data))

    def additivity_check(self, column: str | int) -> AdditivityCheck:
        """Rava and Xu's check for a two-valued column, while both groups are under observation.

        The difference between the groups' Nelson-Aalen curves should follow the line. It ignores
        the other columns, so it suits one that is independent of them, such as a treatment.
        """
        data = self.data
        columns = self.data.columns([column])
        weights = np.asarray(data.weights)
        time = np.asarray(data.time)
        values = np.asarray(data.x)[:, columns[0]]
        levels = np.unique(values[weights > 0])
        if len(columns) > 1 or len(levels) != 2 or data.rows.n_strata > 1:
            raise InputError(
                "The additivity check needs one column with two values, and no strata; "
                f"'{column}' does not qualify."
            )
        groups = [weights * (values == level) for level in levels]
        end = min(time[group > 0].max() for group in groups)
        times = np.unique([0.0, *time[np.asarray(data.event) & (weights > 0) & (time <= end)]])
        low, high = (
            np.asarray(marginal_curves(data.with_rows(weight=own), times, "hazard"))
            for own in (data.sort(group) * data.rows.real for group in groups)
        )
        slope = np.asarray(self.coef)[columns[0]] * (levels[1] - levels[0])
        return AdditivityCheck(data.names[columns[0]], times, high - low, slope * times)

    def solve(self, data: SurvivalData, *, warm: bool) -> "LinYingFit":
        return (
            _solve(data, self.penalty) if self.lasso is None else sparse_fit(self, data, warm=warm)
        )

    def score_loss(self, rows: Rows) -> ScoreLoss:
        return _LeastSquares(rows)

    def loss(self, rows: Rows) -> Scalar:
        return _squares(rows, self.risk(rows))

    def curves_for(self, subjects: Subjects) -> AdditiveCurves:
        rows = self.data.rows
        grid = knots(rows)
        (total, mean) = _risk_set_means(rows, self.risk(rows))
        jump = jnp.where(grid.sign > 0, hazard_steps(rows)[grid.row], 0)
        drift = jnp.column_stack([-mean, total > 0])
        path = HazardPath(grid, jnp.column_stack([jump, jnp.zeros_like(jump)]), drift)
        return AdditiveCurves(path, self.risk(subjects), subjects.stratum)

    def equation(self, errors: bool = True) -> Additive:
        return step_equation(Additive, self, errors)

    def title(self) -> str:
        return f"Lin-Ying additive hazards model{self.title_suffix()}"


def lin_ying(
    data: SurvivalData,
    *,
    penalty: Numbers | None = None,
    lasso: Numbers | None = None,
    grouped: bool = False,
) -> LinYingFit:
    """Fit the additive hazards model of Lin and Ying (1994): β = A⁻¹b, in closed form.

    Each stratum has its own baseline. `penalty` is λ, one number or one for each column, and is
    added to the diagonal of A. An offset is a known part of the hazard. `lasso` and `grouped` are
    as in `cox`, for the loss β′Aβ/2 - β′b.

    Examples:
        >>> additive = sj.lin_ying(data)
    """
    require_times(data, "lin_ying")
    refuse_frailty(data, "lin_ying")
    if lasso is not None or grouped:
        return lasso_fit(LinYingFit, data, penalty, lasso, grouped)
    return checked(_solve(data, penalty))


def _solve(data: SurvivalData, penalty: Any) -> LinYingFit:
    def solve(data: SurvivalData, penalty: Coefs | None) -> LinYingFit:
        return LinYingFit(data=data, penalty=penalty, **_fit(data.rows, penalty))

    return solved(LinYingFit, data, penalty, None, solve)


def _risk_set_means(rows: Rows, values: PerRow) -> tuple[Float[Array, " k"], Float[Array, "k ..."]]:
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
    (total, mean) = _risk_set_means(rows, z)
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


def _squares(rows: Rows, eta: Vector) -> Scalar:
    spread, _, score = _equations(rows, eta[:, None])
    return spread[0, 0] / 2 - score[0]


class _LeastSquares(ScoreLoss):
    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows = self.rows
        return _squares(rows, eta if rows.offset is None else eta + rows.centred(rows.offset))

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
    (total, mean) = _risk_set_means(rows, z)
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
def _fit(rows: Rows, penalty: Coefs | None) -> dict[str, Any]:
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
