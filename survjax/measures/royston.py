"""Royston and Sauerbrei's D and its R²."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.batching import if_needed
from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float
from ..base.precision import ratio, root
from ..base.text import decimal
from ..base.types import Coefs, Flag, Matrix, Numbers, Scalar, TimeLike, Vector
from ..data.survival_data import SurvivalData
from ..models.base import Predictor
from ..models.capabilities import HasErrorDistribution, ProportionalHazards
from ..models.cox.fit import plain_cox
from ..numerics.indexing import at, scattered
from ..numerics.linalg import inner
from ..numerics.ranks import equal_runs, soft_weight_below, sorting_order
from ..numerics.scans import padded_sum
from ..numerics.significance import critical_z
from ..numerics.special import normal_quantile
from ..outside.predictions import OutsidePredictions, Predictions
from ..padding import padded
from .effects import several_scales
from .estimate import Estimate
from .evaluation import Evaluation, Judged
from .needs import Judges, Needs, Outcomes
from .registry import Measure, register
from .scales import SHARE
from .steps import in_widths, smoothing

_KAPPA = float(np.sqrt(8 / np.pi))
_COX_OPTIONS = {"ties": "efron", "robust": None, "stable": False}


class RoystonSauerbrei(Estimate):
    """`d` is the log hazard ratio between the two halves of a normal risk score."""

    d: Scalar = eqx.field(kw_only=True)
    d_se: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"D = {decimal(self.d)} (se {decimal(self.d_se)})"]


def royston_sauerbrei(
    fit: Judged,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
    temperature: Numbers | None = None,
) -> RoystonSauerbrei:
    """b²/(b² + π²/6), b the Cox slope on Blom scores of η (Royston and Sauerbrei, 2004).

    An AFT or Royston-Parmar fit refits its own model on them, and has its own error's variance.
    D = b √(8/π), and the interval is that of D, transformed. It takes the scores as fixed.
    With `temperature` the ranks are smooth, as in `rank_r2`.

    Returns:
        `value`, `se`, `lower`, `upper`, and `d` with its error `d_se`.

    Examples:
        >>> d = sj.royston_sauerbrei(fit).d
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return ROYSTON_SAUERBREI.of(
        fit, data, horizon, cause, outside, level=level, temperature=temperature
    )


def _measure_royston_sauerbrei(
    evaluation: Evaluation[HasErrorDistribution | Predictions],
    *,
    level: float = 0.95,
    temperature: Numbers | None = None,
) -> RoystonSauerbrei:
    sample = evaluation.data
    model = evaluation.model
    z = as_float(critical_z(level))
    heat = smoothing("royston_sauerbrei", evaluation, temperature)
    scores, guess, finite = _normal_scores(*evaluation.padded, heat)
    # As a call of its own, a small fit uses the program that the model has compiled already.
    column = sample.anonymous().with_rows(x=scores, offset=None)
    if isinstance(model, HasErrorDistribution) and not isinstance(model, ProportionalHazards):
        single = model.unpenalised().solve(column, warm=False)
    else:
        options: Any = {name: getattr(model, name, usual) for name, usual in _COX_OPTIONS.items()}
        single = plain_cox(column, **options, guess=guess)
    return _from_slope(padded(single), finite, z)


ROYSTON_SAUERBREI = register(
    Measure(
        _measure_royston_sauerbrei,
        "Royston-Sauerbrei",
        "Royston and Sauerbrei, 2004",
        "How far apart the model sets low and high risk, as a share of variance; it uses the order "
        "of the scores only.",
        Needs(
            (HasErrorDistribution, Predictions),
            Judges.HAZARD,
            Outcomes.DELAYED_ENTRY,
            unless=several_scales,
        ),
        SHARE,
        public=royston_sauerbrei,
    )
)


def blom_scores(score: Vector, weight: Vector) -> Vector:
    """Normal scores, averaged over ties.

    A group of m tied rows is cut into m slices of equal weight, and each slice is scored at its
    middle. That is exact for unit weights, and close to repeating the rows otherwise.
    """
    order = sorting_order(score)
    own = at(weight, order)
    ordered = at(score, order)
    present = own > 0
    weights = padded_sum(own)

    def scored(middle: Vector) -> Vector:
        return normal_quantile(jnp.where(present, (middle + 0.125) / (weights[-1] + 0.25), 0.5))

    def averaged() -> Vector:
        start, stop = equal_runs(ordered)
        places = padded_sum(present.astype(own.dtype))
        below = at(weights, start)
        earlier = at(places, start)
        total = at(weights, stop) - below
        size = at(places, stop) - earlier
        scores = padded_sum(scored(below + (places[1:] - earlier - 0.5) * ratio(total, size)))
        return ratio(at(scores, stop) - at(scores, start), size)

    tied = jnp.any((ordered[1:] == ordered[:-1]) & present[1:])
    return scattered(if_needed(tied, averaged, lambda: scored(weights[1:] - own / 2)), order)


@compiled
def _normal_scores(
    fit: Predictor, data: SurvivalData | None, temperature: Scalar | None
) -> tuple[Matrix, Coefs | None, Flag]:
    """The scores as a column, any guess at their slope, and whether η is finite."""
    rows = (fit.data if data is None else data).rows
    eta = fit.ranking(rows)[0][:, 0]
    centred = eta if rows.n_strata == 1 else rows.centred(eta)
    if temperature is None:
        scores = blom_scores(centred, rows.weight)
    else:
        below = soft_weight_below(in_widths(centred, rows, temperature), rows.weight)
        scores = normal_quantile((below + 0.125) / (rows.weight.sum() + 0.25))
    # η is about normal, so on rows that suit the fit its spread is near the slope.
    guess = None
    if isinstance(fit, ProportionalHazards):
        guess = jnp.minimum(root(rows.variance(eta)), 3)[None]
    return scores[:, None], guess, jnp.isfinite(inner(rows.weight, eta))


@compiled
def _from_slope(single: HasErrorDistribution, finite: Flag, z: Scalar) -> RoystonSauerbrei:
    b = single.direction * single.beta[0] / single.error_scale()
    cov = single.standard_cov()
    noise = single.error_distribution().variance
    assert cov is not None
    se = root(jnp.nan_to_num(cov[0, 0]))

    def share(slope: Scalar) -> Scalar:
        return slope**2 / (slope**2 + noise)

    limits = share(jnp.maximum(jnp.abs(b) - z * se, 0)), share(jnp.abs(b) + z * se)
    error = ratio(2 * jnp.abs(b) * noise * se, (b**2 + noise) ** 2)
    name = (
        "Royston-Sauerbrei"
        if single.data.rows.competing is None
        else "Royston-Sauerbrei, cause-specific hazard"
    )
    result = RoystonSauerbrei(name, share(b), error, *limits, d=_KAPPA * b, d_se=_KAPPA * se)
    return nan_unless(single.ok & finite, result)
