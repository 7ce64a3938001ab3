"""The Brier score at a horizon, its integral, and the index of prediction accuracy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled, compiled_heavy, nan_unless
from ..base.errors import check_count
from ..base.precision import as_float, ratio
from ..base.text import decimal
from ..base.types import Scalar, TimeLike, Times, Vector
from ..data.kaplan_meier import censoring_steps, event_probability, just_before
from ..data.risksets import nudged
from ..data.rows import Subjects
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..numerics.blocks import map_blocks
from ..numerics.scans import padded_sum, running_max
from ..numerics.significance import critical_z
from .arguments import as_horizon
from .estimate import Estimate, with_interval
from .outlook import Forecast, Outlook, median_event_time, outlook, require_value
from .registry import has_chances, measure

_MOST_PIECES, _ENTRIES_AT_ONCE = 1024, 2**22
_APPARENT = "lower is better, and `validate` corrects it for the fitting"


class Brier(Estimate):
    """`reference` is the Brier score at `horizon` without any covariate."""

    reference: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"{decimal(self.reference)} without covariates", _APPARENT]


class IPA(Estimate):
    """`brier` is the model's Brier score at `horizon`."""

    brier: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)


class IntegratedBrier(Estimate):
    """`scaled` is one less its ratio to that without any covariate."""

    scaled: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"scaled {decimal(self.scaled)}", _APPARENT]


@measure(
    "Index of prediction accuracy",
    "Kattan and Gerds, 2018",
    "How much the model cuts the Brier score at one time, against a model without covariates.",
    suits=has_chances,
    incidence=True,
)
def ipa(fit: Fit, *, data: SurvivalData | None = None, horizon: TimeLike | None = None) -> IPA:
    """1 - Brier / Brier without covariates (Kattan and Gerds, 2018). The arguments are `brier`'s.

    Returns:
        `value`, `brier` and `horizon`.

    Examples:
        >>> accuracy = sj.ipa(fit, horizon=90)
    """
    view = outlook(fit, data, horizon)
    result = squared_errors(view, as_float(0))[1]
    require_value("ipa", result.value, view.rows, view.horizon)
    return result


@measure(
    "Brier score",
    "Graf et al., 1999",
    "The mean squared error of the predicted risk at one time. Lower is better.",
    suits=has_chances,
    partial=None,
    null=None,
    incidence=True,
)
def brier(
    fit: Fit,
    *,
    data: SurvivalData | None = None,
    horizon: TimeLike | None = None,
    level: float = 0.95,
) -> Brier:
    """The mean of (event by the horizon - predicted chance)², weighted for censoring.

    It is that of R's `riskRegression::Score`. The error comes from the influence function, and
    takes the predictions as fixed.

    Args:
        fit: any fit; or data, with `probability=` or `survival=` and `times=`.
        data: other data to score.
        horizon: by default the median of the event times. If all follow-up ends there, those who
            reach it count as alive.
        level: of the interval.

    Returns:
        `value`, `se`, `lower`, `upper`, `reference` (the score without covariates) and `horizon`.

    Examples:
        >>> score = sj.brier(fit, horizon=90)
    """
    view = outlook(fit, data, horizon)
    result = squared_errors(view, as_float(critical_z(level)))[0]
    require_value("brier", result.value, view.rows, view.horizon)
    return result


@compiled
def squared_errors(view: Outlook, z: Scalar) -> tuple[Brier, IPA]:
    rows, known = view.rows, view.known()
    share = known / rows.weight.sum()
    errors = share * (view.cases - view.chance) ** 2
    # The weighted share of cases is the Kaplan-Meier or Aalen-Johansen estimate.
    value, marginal = rows.weight @ errors, rows.weight @ (share * view.cases)
    reference, usable = marginal * (1 - marginal), view.informative(known)
    figures = nan_unless(usable, with_interval(value, view.error(errors, errors), z, 0.0))
    accuracy = jnp.where(usable, 1 - ratio(value, reference), jnp.nan)
    return (
        Brier("Brier score", *figures, reference=reference, horizon=view.horizon),
        IPA("Index of prediction accuracy", accuracy, brier=value, horizon=view.horizon),
    )


@measure(
    "Integrated Brier score",
    "Graf et al., 1999",
    "The Brier score, averaged over the time up to the horizon. Lower is better.",
    suits=lambda fit: has_chances(fit) and fit.curves != "horizon",
    span="horizon",
    partial=None,
    null=None,
    incidence=True,
)
def integrated_brier(
    fit: Fit,
    *,
    data: SurvivalData | None = None,
    horizon: TimeLike | None = None,
    steps: int | None = None,
) -> IntegratedBrier:
    """The mean Brier score from time zero to the horizon (Graf et al., 1999).

    The score is held from each observed time to the next, which is exact for step curves. Beyond
    1024 rows, evenly spaced ones give the times.

    Args:
        fit: any fit; or data, with `survival=` and `times=`.
        data: other data to score.
        horizon: by default the median of the event times.
        steps: use the midpoints of this many equal steps instead.

    Returns:
        `value`, `scaled` (one less its ratio to that without covariates) and `horizon`.

    Examples:
        >>> share = sj.integrated_brier(fit, horizon=180).scaled
    """
    if steps is not None:
        check_count("steps", steps)
    forecast = Forecast.of(fit, data)
    result = _integrated(forecast, as_horizon(horizon, fit), steps)
    require_value("integrated_brier", result.value, forecast.whole, result.horizon)
    return result


def _pieces(
    time: Vector, weight: Vector, horizon: Scalar, steps: int | None
) -> tuple[Times, Times]:
    """The times at which the score is taken, and each one's share of the whole."""
    if steps is not None:
        return horizon * (np.arange(steps) + 0.5) / steps, jnp.full(steps, 1 / steps)
    starts = running_max(jnp.where(weight > 0, time, 0))
    if len(time) > _MOST_PIECES:
        inside = jnp.sum(starts < horizon)
        starts = starts[(inside * np.linspace(0, 1, _MOST_PIECES, endpoint=False)).astype(int)]
    starts = jnp.minimum(jnp.pad(starts, (1, 0)), horizon)
    return starts, jnp.diff(starts, append=horizon[None]) / horizon


@compiled_heavy
def _integrated(forecast: Forecast, horizon: Scalar | None, steps: int | None) -> IntegratedBrier:
    rows = forecast.whole
    horizon = median_event_time(rows) if horizon is None else horizon
    times, width = lax.stop_gradient(_pieces(rows.time, rows.weight, horizon, steps))
    passed, leaving = (
        jnp.searchsorted(rows.time, nudged(times), side="right"),
        censoring_steps(rows),
    )
    failed = ratio(~rows.censored, just_before(rows, leaving))
    followed = ratio(width, jnp.exp(padded_sum(leaving)[passed]))

    def errors(part: tuple[Subjects, Vector, Vector, Vector]) -> Vector:
        subjects, time, event, failed = part
        chance, ended = (
            forecast.fit.curves_for(subjects).chance(times),
            time[:, None] <= nudged(times)[None],
        )
        gone = failed[:, None] * width[None] * (event[:, None] - chance) ** 2
        return jnp.where(ended, gone, followed[None] * chance**2).sum(1)

    subjects = forecast.rows.subjects(forecast.stratum).take(rows.order)
    parts = subjects, rows.time, rows.event.astype(failed.dtype), failed
    each = map_blocks(errors, parts, min(rows.size, _ENTRIES_AT_ONCE // len(times)))
    marginal: Float[Array, " t"] = padded_sum(event_probability(rows, any_cause=True))[passed]
    value, reference = rows.weight @ each / rows.weight.sum(), width @ (marginal * (1 - marginal))
    end = Outlook(rows, rows.time, horizon)
    value = jnp.where(end.informative(end.known()), value, jnp.nan)
    return IntegratedBrier(
        "Integrated Brier score", value, scaled=1 - value / reference, horizon=horizon
    )
