"""The noncentral interval, for a measure taken on the data that chose the coefficients.

On the scale u = -log(1 - R²) such a measure behaves like κ χ²(ν, λ), where κλ is the population
value and κν the bias. Inverting that distribution gives limits and a median-unbiased estimate. The
constants come from bootstrap replicates, or from an analytic error and the fit's Wald statistic.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.shapes import resized, row_class
from ..backend.tracing import backend, is_traced
from ..base.precision import epsilon, float_type, ratio, root
from ..base.types import Floats, Numbers, Scalar
from ..numerics.noncentral import noncentrality
from ..numerics.significance import critical_z
from .failures import unless_many_failed
from .intervals import usable


def _floats(values: Numbers) -> Floats:
    """Concrete values stay with NumPy, since a compiled call moves them the quickest."""
    return backend(values).asarray(values, float_type())


class Limits(NamedTuple):
    lower: Scalar
    debiased: Scalar
    upper: Scalar


class Scale(eqx.Module):
    """How a measure becomes u.

    Its share of what can be explained is `base + (value - null) / span`. For a gain, `base` is
    what the smaller model explains. A `linear` share grows with the effect, and so is squared.
    """

    null: Scalar
    span: Scalar
    linear: Scalar
    base: Scalar
    least_df: Scalar  # the floor on ν, which the replicates estimate roughly

    def __init__(
        self,
        null: float = 0.0,
        span: Numbers = 1.0,
        linear: bool = False,
        base: Numbers | None = None,
    ) -> None:
        # All are arrays, the flag too, so that one compiled program serves every measure.
        self.null = _floats(null)
        self.span = _floats(span)
        self.linear = _floats(linear)
        self.base = _floats(0.0 if base is None else base)
        self.least_df = _floats(0.3 if base is None else 1.0)

    def _information(self, share: Floats) -> Floats:
        return -jnp.log1p(-jnp.minimum(jnp.where(self.linear > 0, share**2, share), 1 - epsilon()))

    def to_u(self, value: Floats) -> Floats:
        share = self.base + (value - self.null) / self.span
        return self._information(share) - self._information(self.base)

    def from_u(self, u: Floats) -> Floats:
        explained = -jnp.expm1(-u - self._information(self.base))
        share = jnp.where(self.linear > 0, root(explained), explained)
        return self.null + self.span * jnp.where(u > 0, share - self.base, 0 * u)

    def slope(self, value: Scalar) -> Scalar:
        """du/dvalue."""
        share = self.base + (value - self.null) / self.span
        return (
            jnp.where(self.linear > 0, 2 * share, 1.0)
            * jnp.exp(self._information(share))
            / self.span
        )


def _inverted(
    value: Scalar, se: Scalar, kappa: Scalar, df: Scalar, scale: Scale, level: Scalar, z: Scalar
) -> Limits:
    kappa = jnp.maximum(kappa, epsilon() ** 2)
    chances = jnp.stack([(1 + level) / 2, 0.5, (1 - level) / 2])
    chi_squared = jnp.maximum(scale.to_u(value), 0) / kappa
    lambdas = noncentrality(chi_squared, jnp.maximum(df, scale.least_df), chances)
    # A fit that is worse than noise usually gives would otherwise get an interval of no width.
    limits = scale.from_u(kappa * lambdas.at[2].max(1.0))
    # Below its null a measure has not been flattered, and the normal interval serves.
    limits = jnp.where(value < scale.null, value + z * se * jnp.array([-1, 0, 1]), limits)
    return Limits(*jnp.where(jnp.isnan(value + kappa + df), jnp.nan, limits))


def from_replicates(value: Scalar, replicates: Floats, scale: Scale, level: float) -> Limits:
    """The replicates have the mean û + κν and the variance 2κ²ν + 4κû."""
    value = unless_many_failed(value, replicates)
    if not is_traced(replicates):  # failed replicates are left out, so NaN pads to a shared size
        spare = max(4096, row_class(len(replicates))) - len(replicates)
        replicates = resized(replicates, (0,), spare, np.nan)
    return _from_replicates(
        scale, _floats(value), _floats(replicates), _floats(level), _floats(critical_z(level))
    )


def prepare_for(count: int) -> None:
    """Compile `from_replicates` before there are any."""
    from_replicates(_floats(0), _floats(np.zeros(count)), Scale(), 0.5)


@compiled
def _from_replicates(
    scale: Scale, value: Scalar, replicates: Floats, level: Scalar, z: Scalar
) -> Limits:
    replicates = usable(replicates)
    u = scale.to_u(value)
    drawn = scale.to_u(replicates)
    bias = jnp.maximum(jnp.nanmean(drawn) - u, epsilon())
    kappa = jnp.nanvar(drawn, ddof=1) / (2 * bias + 4 * jnp.maximum(u, 0))
    se = jnp.nanstd(replicates, ddof=1)
    df = ratio(bias, kappa)
    return _inverted(value, se, kappa, df, scale, level, z)


def from_error(
    value: Scalar,
    se: Scalar | None,
    wald: Scalar,
    df: Scalar,
    scale: Scale,
    level: float,
    *,
    floor: bool = True,
) -> Limits:
    """Without a bootstrap: each unit of the Wald statistic is worth û/W of the measure.

    One direction carries the effect, and the other df - 1 each add that much bias. An analytic
    error gives the variance 4κû, and with `floor` κ is at least that unit.
    """
    numbers = value, 0.0 if se is None else se, wald, df, floor, level, critical_z(level)
    return _from_error(scale, *map(_floats, numbers))


@compiled
def _from_error(
    scale: Scale,
    value: Scalar,
    se: Scalar,
    wald: Scalar,
    df: Scalar,
    floor: Scalar,
    level: Scalar,
    z: Scalar,
) -> Limits:
    u = scale.to_u(value)
    unit = ratio(u, wald)
    kappa = jnp.maximum(ratio((se * scale.slope(value)) ** 2, 4 * u), floor * unit)
    return _inverted(value, se, kappa, 1 + (df - 1) * ratio(unit, kappa), scale, level, z)
