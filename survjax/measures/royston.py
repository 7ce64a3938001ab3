"""Royston and Sauerbrei's D and its R²."""

from collections.abc import Hashable
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

from ..backend.batching import if_needed
from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float, linearising
from ..base.precision import ratio, root
from ..base.text import decimal
from ..base.types import Coefs, Flag, Matrix, Numbers, Scalar, TimeLike, Vector
from ..data.survival_data import SurvivalData
from ..models.base import Predictor, evaluated_data
from ..models.capabilities import HasErrorDistribution
from ..models.cox.fit import CoxFit, plain_cox
from ..models.refitting import unpenalised_fit
from ..models.structure import KnownError, ProportionalHazards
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
from .evaluation import Evaluable, Evaluation
from .needs import Judges, Needs, Outcomes
from .rank_slopes import overtaken
from .registry import Measure, register
from .scales import SHARE
from .steps import in_widths, smoothing

_KAPPA = float(np.sqrt(8 / np.pi))


class RoystonSauerbrei(Estimate):
    """`d` is the log hazard ratio between the two halves of a normal risk score."""

    d: Scalar = eqx.field(kw_only=True)
    d_se: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"D = {decimal(self.d)} (se {decimal(self.d_se)})"]


def royston_sauerbrei(
    fit: Evaluable,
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
    evaluation: Evaluation[KnownError | Predictions],
    *,
    level: float = 0.95,
    temperature: Numbers | None = None,
) -> RoystonSauerbrei:
    sample = evaluation.data
    model = evaluation.model
    z = as_float(critical_z(level))
    width = smoothing("royston_sauerbrei", evaluation, temperature)
    normal = _normal_scores(*evaluation.padded, width)
    # As a call of its own, a small fit uses the program that the model has compiled already.
    scored = sample.anonymous().with_rows(x=normal.scores, offset=None)
    single: HasErrorDistribution
    if isinstance(model, CoxFit):
        single = plain_cox(
            scored, ties=model.ties, robust=model.robust, stable=model.stable, guess=normal.guess
        )
    elif isinstance(model, ProportionalHazards):
        single = plain_cox(scored, ties=model.ties, guess=normal.guess)
    elif isinstance(model, KnownError):
        single = cast(HasErrorDistribution, unpenalised_fit(model, scored))
    else:
        single = plain_cox(scored, guess=normal.guess)
    return _from_slope(padded(single), normal.finite, z)


ROYSTON_SAUERBREI = register(
    Measure(
        _measure_royston_sauerbrei,
        "Royston-Sauerbrei",
        "Royston and Sauerbrei, 2004",
        "How far apart the model sets low and high risk, as a share of variance; it uses the order "
        "of the scores only.",
        Needs(
            (KnownError, Predictions),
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
    ordered_weight = at(weight, order)
    ordered = at(score, order)
    present = ordered_weight > 0
    cumulative = padded_sum(ordered_weight)

    def scored(middle: Vector) -> Vector:
        # The middle of the i-th unit is i - 1/2, so this is Blom's (i - 3/8)/(n + 1/4).
        level = (middle + 0.125) / (cumulative[-1] + 0.25)
        return normal_quantile(jnp.where(present, level, 0.5))

    def without_ties() -> Vector:
        return scored(cumulative[1:] - ordered_weight / 2)

    def with_ties() -> Vector:
        start, stop = equal_runs(ordered)
        places = padded_sum(present.astype(ordered_weight.dtype))
        weight_below = at(cumulative, start)
        rows_below = at(places, start)
        group_weight = at(cumulative, stop) - weight_below
        group_size = at(places, stop) - rows_below
        within = (places[1:] - rows_below - 0.5) * ratio(group_weight, group_size)
        sums = padded_sum(scored(weight_below + within))
        return ratio(at(sums, stop) - at(sums, start), group_size)

    tied = jnp.any((ordered[1:] == ordered[:-1]) & present[1:])
    return scattered(if_needed(tied, with_ties, without_ties), order)


class _NormalScores(NamedTuple):
    scores: Matrix  # one column
    guess: Coefs | None  # at their slope
    finite: Flag  # whether η is, since a NaN would be ranked like any number


@compiled
def _normal_scores(
    fit: Predictor, data: SurvivalData | None, temperature: Scalar | None
) -> _NormalScores:
    rows = evaluated_data(fit, data).rows
    columns, _ = fit.ranking(rows)
    eta = columns[:, 0]
    centred = eta if rows.n_strata == 1 else rows.centred(eta)
    if temperature is None:
        scores = blom_scores(centred, rows.weight)
        if linearising.value:  # a normal score moves by its level's change over the density there
            level = overtaken(centred, rows, rows.weight) / rows.weight.sum()
            scores = scores + level / lax.stop_gradient(norm.pdf(scores))
    else:
        below = soft_weight_below(in_widths(centred, rows, temperature), rows.weight)
        scores = normal_quantile((below + 0.125) / (rows.weight.sum() + 0.25))
    # η is about normal, so on rows that suit the fit its spread is near the slope.
    guess = None
    if isinstance(fit, ProportionalHazards):
        guess = jnp.minimum(root(rows.variance(eta)), 3)[None]
    return _NormalScores(scores[:, None], guess, jnp.isfinite(inner(rows.weight, eta)))


@compiled
def _from_slope(single: HasErrorDistribution, finite: Flag, z: Scalar) -> RoystonSauerbrei:
    b = single.direction * single.beta[0] / single.error_scale()
    cov = single.standard_cov()
    error_variance = single.error_distribution().variance
    assert cov is not None
    se = root(jnp.nan_to_num(cov[0, 0]))

    def share(slope: Scalar) -> Scalar:
        return slope**2 / (slope**2 + error_variance)

    name = "Royston-Sauerbrei"
    if single.data.rows.competing is not None:
        name += ", cause-specific hazard"
    result = RoystonSauerbrei(
        name,
        value=share(b),
        # By the delta method.
        se=ratio(2 * jnp.abs(b) * error_variance * se, (b**2 + error_variance) ** 2),
        # The share is least at b = 0, so an interval of b that holds 0 starts there.
        lower=share(jnp.maximum(jnp.abs(b) - z * se, 0)),
        upper=share(jnp.abs(b) + z * se),
        d=_KAPPA * b,
        d_se=_KAPPA * se,
    )
    return nan_unless(single.ok & finite, result)
