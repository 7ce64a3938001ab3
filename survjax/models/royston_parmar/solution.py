"""What a Royston-Parmar fit holds, and the bands of its curves."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.jit import compiled
from ...base.precision import root
from ...base.types import ByTime, Coefs, Flag, Floats, Scalar, Square, Times
from ...curves.spline import Knots, SplineCurves, basis, log_time
from ...data.rows import Subjects
from ..base import KEPT
from ..capabilities import HasLikelihood
from ..fit import HoldsModel
from .estimation import Options


class CurveBand(NamedTuple):
    """An estimate at each of `times`, with its pointwise limits."""

    times: Times
    estimate: Floats
    lower: Floats
    upper: Floats


class SplineSolution(HasLikelihood, HoldsModel):
    """The fields of `RoystonParmarFit`."""

    coef: Coefs
    se: Coefs
    cov: Square | None
    gamma: Float[Array, "*strata k"]
    gamma_se: Float[Array, "*strata k"]
    knots: Knots
    aic: Scalar
    level: Floats  # strata x k: the spline at `centre`
    effects: Floats  # columns x k: what a unit of each adds to it
    spline_cov: Float[Array, "m k m k"] | None  # of those two, one under the other
    sandwich: Flag
    centre: Coefs = eqx.field(metadata=KEPT)
    penalty: Coefs | None = eqx.field(metadata=KEPT)
    options: Options = eqx.field(metadata=KEPT)

    def splines_for(self, subjects: Subjects) -> SplineCurves:
        curves = self.curves_for(subjects)
        assert isinstance(curves, SplineCurves)
        return curves

    def _error(self, subjects: Subjects, gradient: Floats) -> ByTime:
        """The error of figures with this gradient in each subject's spline coefficients."""
        assert self.spline_cov is not None
        member = subjects.stratum[:, None] == jnp.arange(len(self.level))[None]
        who = jnp.hstack([member, subjects.x - self.centre[None]])
        cov = jnp.einsum("ni,ikjl,nj->nkl", who, self.spline_cov, who)
        return root(jnp.einsum("ntk,nkl,ntl->nt", gradient, cov, gradient))


@compiled
def survival_band(fit: SplineSolution, subjects: Subjects, times: Times, z: Scalar) -> Floats:
    """Normal on the scale of g(S); rows x 3 x times."""
    curves = fit.splines_for(subjects)
    values = basis(log_time(times), fit.knots)[0]
    eta = curves.link(times)[0]
    half = z * fit._error(subjects, jnp.broadcast_to(values[None], (*eta.shape, values.shape[1])))
    return jnp.exp(-jnp.stack([curves.from_link(eta + k * half, times) for k in (0, 1, -1)], 1))


@compiled
def hazard_band(fit: SplineSolution, subjects: Subjects, times: Times, z: Scalar | None) -> Floats:
    """Normal on the scale of the log; rows x 3 x times, or without `z` the hazard alone."""
    rate, gradient = fit.splines_for(subjects).rate(times)
    if z is None:
        return rate
    factor = jnp.where(rate > 0, jnp.exp(z * fit._error(subjects, gradient)), jnp.nan)
    return jnp.stack([rate, rate / factor, rate * factor], 1)


@compiled
def effect_band(fit: SplineSolution, column: int, times: Times, z: Scalar) -> CurveBand:
    assert fit.spline_cov is not None
    values = basis(log_time(times), fit.knots)[0]
    place = len(fit.level) + column
    estimate = jnp.where((times > 0) & ~fit.aliased[column], values @ fit.effects[column], jnp.nan)
    half = z * root(((values @ fit.spline_cov[place, :, place]) * values).sum(1))
    return CurveBand(times, estimate, estimate - half, estimate + half)
