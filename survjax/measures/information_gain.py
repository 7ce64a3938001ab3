"""The minimisation behind Kent and O'Quigley's information gain."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base.precision import as_float, ratio
from ..base.types import Coefs, Columns, Matrix, Scalar, Square, Vector
from ..data.rows import Rows
from ..numerics.linalg import gram, sweep
from ..numerics.newton import Local, Problem
from ..numerics.special import log_gamma, polygammas

_NODES = np.arange(-40, 41) * 0.75  # the trapezoid rule on these is exact to 1e-10


class ArrowInverse(NamedTuple):
    """Solves with a Hessian that is diagonal in the strata's α, in time linear in their number."""

    schur: Square
    edge: Float[Array, "q strata"]
    diagonal: Float[Array, " strata"]  # already inverted

    def __matmul__(self, vector: Coefs) -> Coefs:
        head, tail = jnp.split(vector, [len(self.schur)])
        head = self.schur @ (head - self.edge @ (self.diagonal * tail))
        return jnp.concatenate([head, self.diagonal * (tail - head @ self.edge)])


class InformationGain(Problem):
    """Γ as a function of (b, α), in which it is convex; u = confounders·b - α η within strata."""

    rows: Rows
    eta: Vector
    confounders: Matrix
    share: Vector  # each row's share of its stratum
    omega: Float[Array, " strata"]
    error: str = eqx.field(static=True)

    def looseness(self) -> float:
        """Γ is the minimum itself, so a replicate's error in it stays near 1e-10."""
        return float(self.rows.replicate)

    def split(self, x: Coefs) -> tuple[Vector, Float[Array, " strata"]]:
        """u and α."""
        b, alpha = jnp.split(x, [self.confounders.shape[1]])
        u = -self.rows.spread(alpha) * self.eta
        return (u + self.confounders @ b if len(b) else u), alpha

    def mean(self, values: Vector) -> Float[Array, " strata"]:
        return self.rows.stratum_sum(self.share * values)

    def log_mean_exp(self, u: Vector) -> Float[Array, " strata"]:
        mean = self.mean(jnp.exp(self.rows.capped(u)))
        return jnp.log(jnp.where(mean == 0, 1.0, mean))

    def value(self, x: Coefs) -> Scalar:
        u, alpha = self.split(x)
        if self.error == "normal":
            gain = alpha**2 - 1 - 2 * jnp.log(alpha) + self.mean(u**2)
        else:
            gain = 2 * (np.euler_gamma * (alpha - 1) + log_gamma(alpha) + self.log_mean_exp(u))
        return jnp.where(jnp.any(alpha <= 0), jnp.inf, self.omega @ gain)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        """By hand, since autodiff makes a program several times as long."""
        rows, q, (u, alpha) = self.rows, self.confounders.shape[1], self.split(x)
        z, eta = self.confounders, self.eta  # u rises by z with b, and falls by η with α
        if self.error == "normal":
            weight, slope, curvature = self.share, alpha - 1 / alpha, 1 + alpha**-2
            pull, square = weight * u, rows.stratum_sum(weight * eta**2)
            along_z, along_eta = rows.stratum_sum(pull[:, None] * z), rows.stratum_sum(pull * eta)
        else:
            tilt = self.share * jnp.exp(rows.capped(u))
            each = ratio(1.0, rows.stratum_sum(tilt))
            weight, along_eta = tilt * rows.spread(each), each * rows.stratum_sum(tilt * eta)
            along_z = rows.stratum_sum(weight[:, None] * z)
            square = each * rows.stratum_sum(tilt * eta**2) - along_eta**2
            z, (digamma, curvature) = z - rows.spread(along_z), polygammas(alpha)
            slope = np.euler_gamma + digamma
        factor = 2 * self.omega
        weight = weight * rows.spread(factor)
        value = self.value(x)
        gradient = jnp.concatenate([factor @ along_z, factor * (slope - along_eta)])
        corner, edge = gram(z, weight), -rows.stratum_sum((weight * eta)[:, None] * z).T
        diagonal = factor * (curvature + square)
        inverted = ratio(1.0, diagonal)
        schur, singular = sweep(
            corner - (edge * inverted[None]) @ edge.T, jnp.diagonal(corner), frozen[:q]
        )
        return Local(
            value,
            gradient,
            ArrowInverse(schur, edge, inverted),
            jnp.concatenate([singular, diagonal <= 0]),
        )

    def start(self, z: Matrix) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
        """The normal-error solution for one stratum, and the confounders that are aliased.

        `z` holds the confounders before centring, whose size tells a constant one from rounding.
        """
        weight = self.share * self.rows.spread(self.omega)
        weighted = weight[:, None] * self.confounders
        inverse, aliased = sweep(weighted.T @ self.confounders, weight @ z**2)
        slopes = inverse @ (self.eta @ weighted)
        alpha = (1 + self.mean((self.eta - self.confounders @ slopes) ** 2)) ** -0.5
        return jnp.concatenate([(self.omega @ alpha) * slopes, alpha]), jnp.pad(
            aliased, (0, len(alpha))
        )

    def row_terms(self, x: Coefs) -> tuple[Vector, Vector]:
        """Each row's derivative of the gain in η, and its own gain, as in the paper's (3.5)."""
        u, alphas = self.split(x)
        alpha = self.rows.spread(alphas)
        if self.error == "normal":
            return -2 * alpha * u, alpha**2 + u**2 - 2 * jnp.log(alpha)
        b = self.rows.capped(u) - self.rows.spread(self.log_mean_exp(u))
        level = self.rows.spread(np.euler_gamma * alphas + log_gamma(alphas))
        return 2 * alpha * (1 - jnp.exp(b)), 2 * (level - b + jnp.exp(b))


class LogisticGain(InformationGain):
    """The logistic error has no closed form, and the smaller model's level μ stays a parameter."""

    def split(self, x: Coefs) -> tuple[Vector, Float[Array, " strata"]]:
        rest, level = jnp.split(x, [len(x) - len(self.omega)])
        u, alpha = super().split(rest)
        return u + self.rows.spread(level), alpha

    def _gains(self, u: Vector, alpha: Float[Array, " strata"]) -> Vector:
        """Twice each row's E log f(ε) - E log α f(αε + u)."""
        alpha, weights = self.rows.spread(alpha), 1 / np.cosh(_NODES / 2) ** 2

        def add(total: Vector, node: tuple[Scalar, ...]) -> tuple[Vector, None]:
            error, weight = node
            shifted = alpha * error + u
            gap = 2 * (jax.nn.softplus(shifted) - jax.nn.softplus(error)) - (shifted - error)
            return total + weight * gap, None

        nodes = as_float(_NODES), as_float(weights / weights.sum())
        return 2 * (jax.lax.scan(jax.checkpoint(add), jnp.zeros_like(u), nodes)[0] - jnp.log(alpha))

    def value(self, x: Coefs) -> Scalar:
        u, alpha = self.split(x)
        return jnp.where(
            jnp.any(alpha <= 0), jnp.inf, self.omega @ self.mean(self._gains(u, alpha))
        )

    def local(self, x: Coefs, frozen: Columns) -> Local:
        return Problem.local(self, x, frozen)

    def start(self, z: Matrix) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
        x, aliased = InformationGain(
            self.rows, self.eta / 2, self.confounders / 2, self.share, self.omega, self.error
        ).start(z / 2)
        return jnp.pad(x, (0, len(self.omega))), jnp.pad(aliased, (0, len(self.omega)))

    def row_terms(self, x: Coefs) -> tuple[Vector, Vector]:
        u, alpha = self.split(x)
        gains, slopes = jax.jvp(lambda u: self._gains(u, alpha), (u,), (jnp.ones_like(u),))
        return -self.rows.spread(alpha) * slopes, gains
