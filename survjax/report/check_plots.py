"""Plots that check a fit: cumulative residuals, and the law of a parametric model's errors."""

from typing import TYPE_CHECKING

import numpy as np

from ..backend.tracing import as_float, own_arithmetic
from ..base.errors import InputError
from ..base.text import p_value
from ..base.types import Host
from ..data.distributions import DISTRIBUTIONS
from ..models.aft import AFTFit
from ..models.capabilities import HasErrorDistribution
from ..models.cumulative_residuals import CumulativeResiduals
from ..models.residuals import exposure
from ..models.royston_parmar import RoystonParmarFit
from ..numerics.significance import critical_z
from .canvas import axes, legend_above, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATHS = 50
_POINTS = 200


def cumulative_residuals(result: CumulativeResiduals, *, ax: "Axes | None" = None) -> "Axes":
    """The residuals summed along a covariate, among paths that were simulated under the model.

    Examples:
        >>> ax = sj.plots.cumulative_residuals(sj.lin_ying(data).cumulative_residuals("karno"))
    """
    if not isinstance(result, CumulativeResiduals):
        raise InputError("This plot takes `fit.cumulative_residuals(...)` of an additive fit.")
    ax = axes(ax, result.name, "observed - expected events, summed")
    paths = result.simulated[:_PATHS].T
    lines = ax.step(result.values, paths, where="post", color="0.8", linewidth=0.6)
    lines[0].set_label("under the model")
    label = f"observed (p = {p_value(result.p)})"
    ax.step(result.values, result.observed, where="post", color="C0", linewidth=2, label=label)
    zero_line(ax)
    legend_above(ax)
    return ax


@own_arithmetic()
def probability(
    fit: AFTFit | RoystonParmarFit, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The residuals' distribution on the paper of the fitted law, where it should be straight.

    The limits take the fit as known, so they are wider than they need be.

    Examples:
        >>> ax = sj.plots.probability(sj.aft(data, dist="weibull"))
    """
    if not isinstance(fit, AFTFit | RoystonParmarFit):
        raise InputError("This plot needs an `aft` or a `royston_parmar` fit.")
    residual, hazard, se = _residual_hazard(fit)
    law = DISTRIBUTIONS["weibull"]  # the paper of a log cumulative hazard, which any model has
    if isinstance(fit, HasErrorDistribution):
        law = fit.error_distribution()

    def on_paper(hazard: Host) -> Host:
        error = np.asarray(law.quantile(as_float(-np.expm1(-hazard))))
        return np.where(np.isfinite(error), error, np.nan)

    ax = axes(ax, "standardised residual", "the fitted law's quantile")
    fitted = on_paper(residual)
    factor = np.exp(critical_z(level) * se / hazard)
    limits = on_paper(hazard / factor), on_paper(hazard * factor)
    label = f"{100 * level:g}% pointwise limits"
    ax.fill_between(fitted, *limits, color="C0", alpha=0.2, linewidth=0, label=label)
    ax.plot(fitted, on_paper(hazard), ".", color="C0", markersize=4)
    ax.plot(fitted, fitted, color="0.3", linewidth=0.8, label="the fitted law")
    legend_above(ax)
    return ax


def _residual_hazard(fit: AFTFit | RoystonParmarFit) -> tuple[Host, Host, Host]:
    """Some events' Cox-Snell residuals, with Nelson and Aalen's estimate there and its error.

    On the clock of each row's own cumulative hazard all times are exponential, so the estimate
    should equal the residual.
    """
    rows = fit.data.rows
    entry, exit = map(np.asarray, exposure(fit))
    weight = np.asarray(rows.weight, float) * (exit > entry)

    def weight_from(edges: Host, residuals: Host) -> Host:
        order = np.argsort(edges)
        tail = np.append(np.cumsum(weight[order][::-1])[::-1], 0)
        return np.asarray(tail[np.searchsorted(edges[order], residuals)])

    failed = np.asarray(rows.event) & (weight > 0)
    residuals, tie = np.unique(exit[failed], return_inverse=True)
    at_risk = weight_from(exit, residuals) - weight_from(entry, residuals)
    hazard = np.cumsum(np.bincount(tie, weight[failed]) / at_risk)
    variance = np.cumsum(np.bincount(tie, np.asarray(rows.error_weight)[failed] ** 2) / at_risk**2)
    shown = np.unique(np.linspace(0, len(residuals) - 1, _POINTS).astype(int))
    return residuals[shown], hazard[shown], np.sqrt(variance[shown])
