"""Royston and Sauerbrei's D and its R²."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv

from ..backend.jit import compiled, nan_unless
from ..base.precision import as_float, ratio
from ..base.text import decimal
from ..base.types import Scalar, Vector
from ..data.survival_data import SurvivalData
from ..models.cox.fit import CoxFit, settled
from ..numerics.ranks import levels, sorting_order
from ..numerics.scans import padded_sum, running_sum
from ..numerics.significance import critical_z
from .registry import Estimate, in_shape_class, measure

_KAPPA = float(np.sqrt(8 / np.pi))
_NOISE = np.pi**2 / 6


class RoystonSauerbrei(Estimate):
    """`d` is the log hazard ratio between the two halves of a normal risk score."""

    d: Scalar = eqx.field(kw_only=True)
    d_se: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"D = {decimal(self.d)} (se {decimal(self.d_se)})"]


@measure(
    "Royston-Sauerbrei",
    "Royston and Sauerbrei, 2004",
    "How far apart the model sets low and high risk, as a share of variance; it uses the order "
    "of the scores only.",
)
def royston_sauerbrei(
    fit: CoxFit, *, data: SurvivalData | None = None, level: float = 0.95
) -> RoystonSauerbrei:
    """b²/(b² + π²/6), b the Cox slope on Blom scores of η (Royston and Sauerbrei, 2004).

    D = b √(8/π), and the interval is that of D, transformed. It takes the scores as fixed.
    """
    robust = settled(fit.robust, (fit.data if data is None else data).rows)
    fit = dataclasses.replace(fit, robust=robust)
    return _royston(*in_shape_class(fit, data), as_float(critical_z(level)))


def blom_scores(score: Vector, weight: Vector) -> Vector:
    """Normal scores, averaged over ties.

    A group of m tied rows is cut into m slices of equal weight, and each slice is scored at its
    middle. That is exact for unit weights, and close to repeating the rows otherwise.
    """
    n, order = len(score), sorting_order(score)
    level, present = levels(score[order]), weight[order] > 0
    group = (level - level[0]).astype(jnp.int32)
    own = jnp.column_stack([weight[order], present])
    totals = jax.ops.segment_sum(own, group, n)
    total, size, below, earlier = jnp.hstack([totals, padded_sum(totals)[:-1]])[group].T
    middle = below + (running_sum(own[:, 1]) - earlier - 0.5) * ratio(total, size)
    chance = jnp.where(present, (middle + 0.125) / (weight.sum() + 0.25), 0.5)
    scores = 2**0.5 * erfinv(2 * chance - 1)  # `ndtri`, with half the code
    means = jax.ops.segment_sum(ratio(scores, size), group, n)[group]
    return jnp.zeros_like(means).at[order].set(means, unique_indices=True)


@compiled
def _royston(fit: CoxFit, data: SurvivalData | None, z: Scalar) -> RoystonSauerbrei:
    sample = fit.data if data is None else data
    rows = sample.rows
    eta = fit.risk(rows)
    scores = blom_scores(eta if rows.n_strata == 1 else rows.centred(eta), rows.weight)
    # A warm start would cost more to compile than it saves in a usual bootstrap.
    single = fit.on_score(sample.with_rows(offset=None), scores, None)
    b, se = single.beta[0], jnp.nan_to_num(single.se[0])

    def share(slope: Scalar) -> Scalar:
        return slope**2 / (slope**2 + _NOISE)

    limits = share(jnp.maximum(jnp.abs(b) - z * se, 0)), share(jnp.abs(b) + z * se)
    error = ratio(2 * jnp.abs(b) * _NOISE * se, (b**2 + _NOISE) ** 2)
    result = RoystonSauerbrei(
        "Royston-Sauerbrei", share(b), error, *limits, d=_KAPPA * b, d_se=_KAPPA * se
    )
    return nan_unless(single.ok & jnp.isfinite(fit.beta.sum()), result)
