"""The errors of the accelerated failure time model, parametrised as in R's `survreg`."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special

from ..backend.options import materialised
from ..base.choices import DISTRIBUTION_NAMES
from ..base.errors import choose
from ..base.types import Floats


@dataclasses.dataclass(frozen=True)
class Distribution:
    """A standard error distribution, and whether it applies to the log of the outcome."""

    log_survival: Callable[[Floats], Floats]
    log_cdf: Callable[[Floats], Floats]
    log_likelihood: Callable[[Floats, Floats], Floats]  # of an error, given whether it was observed
    quantile: Callable[[Floats], Floats]
    variance: float
    family: str  # "weibull" for the extreme-value error, "normal" or "logistic"
    logged: bool = False
    fixed_scale: bool = False
    light_tail: bool = False  # whether the log likelihood falls exponentially on the right

    def transform(self, time: Floats) -> Floats:
        """The outcome on the scale where the model is linear; finite even where undefined."""
        return jnp.log(jnp.where(time > 0, time, 1.0)) if self.logged else time

    def restore(self, y: Floats) -> Floats:
        return jnp.exp(y) if self.logged else y

    def log_tail(self, z: Floats) -> Floats:
        """`log_survival` as the likelihood has it, which is cheaper to differentiate."""
        return self.log_likelihood(z, jnp.zeros(z.shape, bool))

    def log_between(self, low: Floats, high: Floats, unbounded: Floats) -> Floats:
        """log P(low < ε <= high), from the nearer tail. `unbounded` puts `low` at -∞."""
        right = (low > 0) & ~unbounded
        high = jnp.minimum(high, 40.0) if self.light_tail else high  # beyond it, exp overflows
        low = jnp.where(unbounded, high - 1, low)
        near = jnp.where(right, self.log_tail(low), self.log_cdf(high))
        far = jnp.where(right, self.log_tail(high), self.log_cdf(low))
        # The inner `where` keeps the unused branch finite, and with it the gradient.
        log_ratio = jnp.where(unbounded, -1, far - near)
        return near + jnp.where(unbounded, 0, jnp.log(-jnp.expm1(log_ratio)))


def _extreme_log_cdf(z: Floats) -> Floats:
    """log(1 - exp(-exp z)), by its series far on the left, where `exp z` can underflow."""
    small = jnp.minimum(z, -15.0)
    large = jnp.clip(z, -15.0, 5.0)
    return jnp.where(z < -15, small - jnp.exp(small) / 2, jnp.log(-jnp.expm1(-jnp.exp(large))))


def _normal_tail(z: Floats) -> tuple[Floats, Floats]:
    """log P(Z > z) and the hazard, from one `erfc`, or a series where that would underflow."""
    limit = 35.0 if z.dtype == jnp.float64 else 10.0
    near = jnp.minimum(z, limit)
    far = jnp.maximum(z, limit)
    v = 1 / far**2
    # The asymptotic series of Mills' ratio, P(Z > z) / φ(z).
    mills = (1 - v * (1 - 3 * v * (1 - 5 * v * (1 - 7 * v * (1 - 9 * v))))) / far
    tail = special.erfc(near / math.sqrt(2)) / 2
    log_tail = jnp.log(jnp.where(z > limit, mills, tail)) + jnp.where(z > limit, _log_density(z), 0)
    return log_tail, jnp.where(z > limit, 1 / mills, jnp.exp(_log_density(near)) / tail)


def _log_density(z: Floats) -> Floats:
    return -(z**2 + math.log(2 * math.pi)) / 2


@jax.custom_jvp
def _normal_hazard(z: Floats) -> Floats:
    return materialised(_normal_tail(z)[1])


@jax.custom_jvp
def _normal_log_tail(z: Floats) -> Floats:
    """Several times cheaper to differentiate twice than `log_ndtr`."""
    return _normal_tail(z)[0]


_normal_hazard.defjvps(lambda dz, hazard, z: dz * (hazard * (hazard - z)))
_normal_log_tail.defjvps(lambda dz, _, z: -dz * _normal_hazard(z))


def _normal_likelihood(z: Floats, event: Floats) -> Floats:
    return jnp.where(event, _log_density(z), _normal_log_tail(z))


_EXTREME = Distribution(
    log_survival=lambda z: -jnp.exp(z),
    log_cdf=_extreme_log_cdf,
    log_likelihood=lambda z, event: event * z - jnp.exp(z),
    quantile=lambda p: jnp.log(-jnp.log1p(-p)),
    variance=math.pi**2 / 6,
    family="weibull",
    logged=True,
    light_tail=True,
)
_NORMAL = Distribution(
    log_survival=lambda z: special.log_ndtr(-z),
    log_cdf=lambda z: _normal_log_tail(-z),
    log_likelihood=_normal_likelihood,
    quantile=special.ndtri,
    variance=1.0,
    family="normal",
)
_LOGISTIC = Distribution(
    log_survival=lambda z: -jax.nn.softplus(z),
    log_cdf=lambda z: -jax.nn.softplus(-z),
    log_likelihood=lambda z, event: event * z - (1 + event) * jax.nn.softplus(z),
    quantile=special.logit,
    variance=math.pi**2 / 3,
    family="logistic",
)

DISTRIBUTIONS = {
    "weibull": _EXTREME,
    "exponential": dataclasses.replace(_EXTREME, fixed_scale=True),
    "lognormal": dataclasses.replace(_NORMAL, logged=True),
    "loglogistic": dataclasses.replace(_LOGISTIC, logged=True),
    "gaussian": _NORMAL,
    "logistic": _LOGISTIC,
}


def distribution_name(dist: str) -> str:
    """The name of a distribution, however it is cased or hyphenated."""
    name = str(dist).lower().replace("-", "").replace("_", "")
    choose("dist", name, DISTRIBUTION_NAMES)
    return name
