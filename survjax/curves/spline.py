"""The natural cubic spline in log time, and the curves that it gives."""

import functools
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.types import ArrayT, ByTime, Floats, Times
from ..data.distributions import DISTRIBUTIONS, Distribution
from ..data.rows import Rows
from ..numerics.quantiles import quantiles
from .base import Curves

Knots = Float[Array, " k"]  # in log time, with the two outer ones
SCALE_DISTRIBUTIONS = {"hazard": "weibull", "odds": "loglogistic", "normal": "lognormal"}


def distribution_of(scale: str) -> Distribution:
    return DISTRIBUTIONS[SCALE_DISTRIBUTIONS[scale]]


def log_time(time: Floats) -> Floats:
    return jnp.log(jnp.where(time > 0, time, 1.0))


def placed(rows: Rows, count: int, inner: Floats | None) -> Knots:
    """The knots, by the weights before any resampling, so that all resamples share them."""
    u = log_time(rows.time)
    weight = rows.base * rows.event
    if inner is None:
        inner = quantiles(u, weight, jnp.arange(1, count + 1) / (count + 1))
    first = jnp.min(u, where=weight > 0, initial=jnp.inf)
    last = jnp.max(u, where=weight > 0, initial=-jnp.inf)
    return jnp.concatenate([first[None], inner, last[None]])


def basis(u: ArrayT, knots: ArrayT, xp: ModuleType = jnp) -> tuple[ArrayT, ArrayT]:
    """1, u and a column for each inner knot, in Royston and Parmar's form; and their slopes."""
    width = knots[-1] - knots[0]
    share = ((knots[-1] - knots[1:-1]) / xp.where(width > 0, width, 1))[None]
    past = xp.maximum(u[:, None] - knots[None], 0)

    def bends(power: ArrayT) -> ArrayT:
        return power[:, 1:-1] - share * power[:, :1] - (1 - share) * power[:, -1:]

    one = xp.ones_like(u)[:, None]
    values = xp.hstack([one, u[:, None], bends(past**3)])
    slopes = xp.hstack([0 * one, one, bends(3 * past**2)])
    return values, slopes


def log_error_hazard(distribution: Distribution, eta: Floats) -> Floats:
    """The log hazard of the error at η."""
    if distribution.light_tail:
        return eta  # the extreme-value error's hazard is exp(η)
    log_density = distribution.log_likelihood(eta, jnp.ones(eta.shape, bool))
    return log_density - distribution.log_tail(eta)


class SplineCurves(Curves):
    """g(S(t)) is a spline in log t, with these coefficients for each subject."""

    coefficients: Float[Array, "n k"]
    knots: Knots
    scale: str = eqx.field(static=True)

    def link(self, times: Times) -> tuple[ByTime, ByTime]:
        """g(S), and its slope in log time."""
        values, slopes = basis(log_time(times), self.knots)
        return self.coefficients @ values.T, self.coefficients @ slopes.T

    def from_link(self, eta: ByTime, times: Times) -> ByTime:
        """The cumulative hazard."""
        hazard = -distribution_of(self.scale).log_survival(jnp.minimum(eta, 80.0))
        return (
            jnp.where(times[None] <= 0, 0, hazard) + jnp.where(jnp.isnan(times), jnp.nan, 0)[None]
        )

    def hazard(self, times: Times) -> ByTime:
        return self.from_link(self.link(times)[0], times)

    def rate(self, times: Times) -> tuple[ByTime, Float[Array, "n t k"]]:
        """The hazard itself, and the gradient of its log in the coefficients."""
        eta, slope = self.link(times)
        values, slopes = basis(log_time(times), self.knots)
        distribution = distribution_of(self.scale)
        log_hazard = functools.partial(log_error_hazard, distribution)
        log, change = jax.jvp(log_hazard, (eta,), (jnp.ones_like(eta),))
        rate = jnp.exp(log) * slope / jnp.where(times > 0, times, jnp.nan)[None]
        return rate, change[..., None] * values[None] + slopes[None] / slope[..., None]
