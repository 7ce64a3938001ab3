"""The minimisation behind Kent and O'Quigley's information gain.

Each error law states its gain once, in `stratum_gains`. Newton's steps and the terms of the
variance are derivatives of that, by autodiff.
"""

import abc
import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.tracing import as_float
from ..base.types import Coefs, Matrix, Scalar, Vector
from ..data.rows import Rows
from ..numerics.arrow import ArrowProblem
from ..numerics.linalg import sweep
from ..numerics.special import log_gamma

PerStratum: TypeAlias = Float[Array, " strata"]
Start: TypeAlias = tuple[Float[Array, " k"], Bool[Array, " k"]]

_NODES = np.arange(-40, 41) * 0.75  # the trapezoid rule on these is exact to 1e-10


class InformationGain(ArrowProblem):
    """Γ as a function of the smaller model's slopes b and each stratum's α, in which it is convex.

    With ε the full model's error, the smaller model's is αε + u, where u = confounders·b - αη.
    Both η and the confounders are centred within strata.
    """

    rows: Rows
    eta: Vector
    confounders: Matrix
    share: Vector  # each row's share of its stratum
    omega: PerStratum  # each stratum's share of the whole

    @abc.abstractmethod
    def stratum_gains(self, u: Vector, alpha: PerStratum) -> PerStratum:
        """Twice the mean over each stratum's rows of E log f(ε) - E log α f(αε + u)."""

    def layout(self) -> tuple[int, int, int]:
        return self.confounders.shape[1], 1, len(self.omega)

    def looseness(self) -> float:
        """Γ is the minimum itself, so a replicate's error in it stays near 1e-10."""
        return float(self.rows.replicate)

    def split(self, x: Coefs) -> tuple[Vector, PerStratum]:
        """u and α."""
        b, alpha = jnp.split(x, [self.confounders.shape[1]])
        u = -self.rows.spread(alpha) * self.eta
        if len(b):
            u += self.confounders @ b
        return u, alpha

    def mean(self, values: Vector) -> PerStratum:
        return self.rows.stratum_sum(self.share * values)

    def value(self, x: Coefs) -> Scalar:
        u, alpha = self.split(x)
        gain = jnp.sum(self.omega * self.stratum_gains(u, alpha))
        return jnp.where(jnp.any(alpha <= 0), jnp.inf, gain)

    def start(self, z: Matrix) -> Start:
        """The normal-error solution for one stratum, and the confounders that are aliased.

        `z` holds the confounders before centring, whose size tells a constant one from rounding.
        """
        weight = self.share * self.rows.spread(self.omega)
        weighted = weight[:, None] * self.confounders
        inverse, aliased = sweep(weighted.T @ self.confounders, weight @ z**2)
        slopes = inverse @ (self.eta @ weighted)
        alpha = (1 + self.mean((self.eta - self.confounders @ slopes) ** 2)) ** -0.5
        x = jnp.concatenate([(self.omega @ alpha) * slopes, alpha])
        return x, jnp.pad(aliased, (0, len(alpha)))

    def row_terms(self, x: Coefs) -> tuple[Vector, Vector]:
        """Γ's gradient in η, and each row's own gain, as in Heinzl, Stare and Mittlböck's (3.5).

        A row's gain exceeds its stratum's by as much as more weight on that row would raise it.
        """
        u, alpha = self.split(x)

        def gains(u: Vector, share: Vector) -> PerStratum:
            return dataclasses.replace(self, share=share).stratum_gains(u, alpha)

        means, pull_back = jax.vjp(gains, u, self.share)
        by_u, by_share = pull_back(jnp.ones_like(means))
        by_eta = -self.rows.spread(self.omega * alpha) * by_u
        return by_eta, by_share + self.rows.spread(means - self.mean(by_share))


class WeibullGain(InformationGain):
    """The smaller model's best level is -log mean exp(u) - log Γ(1 + α), and is taken out."""

    def stratum_gains(self, u: Vector, alpha: PerStratum) -> PerStratum:
        mean_exp = self.mean(jnp.exp(self.rows.capped(u)))
        log_mean_exp = jnp.log(jnp.where(mean_exp == 0, 1.0, mean_exp))  # a stratum can be empty
        return 2 * (np.euler_gamma * (alpha - 1) + log_gamma(alpha) + log_mean_exp - self.mean(u))


class NormalGain(InformationGain):
    """The smaller model's best level is zero, since u is centred."""

    def stratum_gains(self, u: Vector, alpha: PerStratum) -> PerStratum:
        return alpha**2 - 1 - 2 * jnp.log(alpha) + self.mean(u**2)


class LogisticGain(InformationGain):
    """The logistic error has no closed form, and the smaller model's level μ stays a parameter."""

    def layout(self) -> tuple[int, int, int]:
        return self.confounders.shape[1], 2, len(self.omega)

    def split(self, x: Coefs) -> tuple[Vector, PerStratum]:
        rest, level = jnp.split(x, [len(x) - len(self.omega)])
        u, alpha = super().split(rest)
        return u + self.rows.spread(level), alpha

    def stratum_gains(self, u: Vector, alpha: PerStratum) -> PerStratum:
        def add(total: Vector, node: tuple[Scalar, ...]) -> tuple[Vector, None]:
            error, weight = node
            shifted = self.rows.spread(alpha) * error + u
            log_ratio = 2 * (jax.nn.softplus(shifted) - jax.nn.softplus(error)) - (shifted - error)
            return total + weight * log_ratio, None

        density = 1 / np.cosh(_NODES / 2) ** 2
        nodes = as_float(_NODES), as_float(density / density.sum())
        expected, _ = jax.lax.scan(jax.checkpoint(add), jnp.zeros_like(u), nodes)
        return 2 * (self.mean(expected) - jnp.log(alpha))

    def start(self, z: Matrix) -> Start:
        """The logistic error's SD is nearly twice the normal's."""
        normal = NormalGain(self.rows, self.eta / 2, self.confounders / 2, self.share, self.omega)
        x, aliased = normal.start(z / 2)
        levels = (0, len(self.omega))
        return jnp.pad(x, levels), jnp.pad(aliased, levels)


GAINS: dict[str, type[InformationGain]] = {
    "weibull": WeibullGain,
    "normal": NormalGain,
    "logistic": LogisticGain,
}
