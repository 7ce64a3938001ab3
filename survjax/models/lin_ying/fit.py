"""Lin and Ying's additive hazards model: hazard = baseline(t) + xβ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.errors import InputError, listing
from ...base.types import (
    Coefs,
    Host,
    Numbers,
    Scalar,
    TimeLike,
)
from ...curves.hazard_path import HazardPath
from ...data.kaplan_meier import as_times, hazard_steps, marginal_curves
from ...data.risksets import knots
from ...data.rows import Rows
from ...data.samples import refuse_frailty, require_times
from ...data.survival_data import SurvivalData
from ..asked_curves import baseline
from ..cumulative_residuals import Indicators, Sums, SumsResiduals
from ..fit import checked
from ..linear import TakesLasso, lasso_fit, linear_padding, solved
from ..sparse import ScoreLoss, sparse_fit
from ..steps.model import StepModel
from ..steps.tabulation import StepFit, tabulated
from ..structure import AdditiveHazards
from .estimation import LinYingLoss, estimate, least_squares, residual_sums, risk_set_means
from .model import LinYingModel

_FEW_EVENTS = 5


class AdditivityCheck(NamedTuple):
    """Two groups' difference in cumulative hazard, and the straight line that the fit implies."""

    name: str
    times: Host
    difference: Host
    line: Host


@linear_padding(strata=True)
class LinYingFit(AdditiveHazards, TakesLasso, SumsResiduals, StepFit):
    """A fitted Lin-Ying model.

    Attributes:
        coef: the hazard differences, with their sandwich errors `se` and covariance `cov`.
    """

    model = "lin-ying"
    default_measures = ("time_r2", "rank_r2", "concordance")
    _listed = "baseline_hazard additivity_check cumulative_residuals"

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
        is_event = np.asarray(data.event) & (weights > 0)
        times = np.unique([0.0, *time[is_event & (time <= end)]])

        def nelson_aalen(group: Host) -> Host:
            alone = data.with_rows(weight=data.sort(group) * data.rows.real)
            return np.asarray(marginal_curves(alone, times, "hazard"))

        low, high = map(nelson_aalen, groups)
        slope = np.asarray(self.coef)[columns[0]] * (levels[1] - levels[0])
        return AdditivityCheck(data.names[columns[0]], times, high - low, slope * times)

    def residual_sums(self, indicators: Indicators) -> Sums:
        self.require_estimated("The null distribution of these residuals")
        if self.penalty is not None or self.lasso is not None:
            raise InputError("A penalty biases the residuals; check the fit without one.")
        return residual_sums(self.data.rows, self.risk(self.data.rows), indicators)

    def solve(self, data: SurvivalData, *, warm: bool) -> "LinYingFit":
        if self.lasso is not None:
            return sparse_fit(self, data, warm=warm)
        return _solve(data, self.penalty)

    def score_loss(self, rows: Rows) -> ScoreLoss:
        return LinYingLoss(rows)

    def loss(self, rows: Rows) -> Scalar:
        return least_squares(rows, self.risk(rows))

    def fitted_model(self) -> LinYingModel:
        return LinYingModel(self.beta, self.centre, jnp.zeros(0))

    def model_with_baseline(self) -> LinYingModel:
        """Nelson and Aalen's steps, less the integral of the risk set's mean score."""
        rows = self.data.rows
        grid = knots(rows)
        at_risk, mean_score = risk_set_means(rows, self.risk(rows))
        steps = jnp.where(grid.sign > 0, hazard_steps(rows)[grid.row], 0)  # an entry has none
        # The second function is the time during which anyone is under observation.
        jump = jnp.column_stack([steps, jnp.zeros_like(steps)])
        drift = jnp.column_stack([-mean_score, at_risk > 0])
        return self.fitted_model().replace(baseline=HazardPath(grid, jump, drift))

    def model_with_errors(self, errors: bool) -> StepModel:
        return tabulated(self, self.cov, errors)

    def interval_cautions(self) -> list[str]:
        rows = self.data.rows
        weight = np.asarray(rows.weight)
        x = np.asarray(rows.x)[weight > 0]
        deaths = (weight * np.asarray(rows.event))[weight > 0]
        at_top = x == x.max(0)
        two_valued = np.all(at_top | (x == x.min(0)), 0) & ~at_top.all(0)
        fewer_events = np.minimum(deaths @ at_top, deaths @ ~at_top)
        in_model = ~np.asarray(self.aliased) & (np.asarray(self.beta) != 0)
        rare = two_valued & (fewer_events < _FEW_EVENTS) & in_model
        if not rare.any():
            return super().interval_cautions()
        return [
            *super().interval_cautions(),
            f"Fewer than {_FEW_EVENTS} events have the rarer value of "
            f"{listing(np.array(self.names)[rare], 5)}. The noise in such effects raises `time_r2` "
            "by either weighting, and its interval can lie above the true value. Prefer `li_wang`.",
        ]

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


def _solve(data: SurvivalData, penalty: Numbers | None) -> LinYingFit:
    def solve(data: SurvivalData, penalty: Coefs | None) -> LinYingFit:
        return LinYingFit(data=data, penalty=penalty, **estimate(data.rows, penalty))

    return solved(LinYingFit, data, penalty, None, solve)
