"""The minimisation behind Kent and O'Quigley's information gain."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ..base.precision import ratio
from ..base.types import Coefs, Columns, Matrix, Scalar, Square, Vector
from ..data.rows import Rows
from ..numerics.linalg import gram, sweep
from ..numerics.newton import Local, Problem

_SHIFT = 32


def polygammas(x: Float[Array, " k"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """ψ and ψ' of positive numbers, by their recurrences and Stirling's series at x + 32.

    XLA's own versions cover the whole line, and take a second to compile.
    """
    steps, v = 1 / (x[:, None] + np.arange(_SHIFT)[None]), 1 / (x + _SHIFT)
    w = v * v
    digamma = -jnp.log(v) - v / 2 - w * (1 / 12 - w * (1 / 120 - w / 252))
    trigamma = v + w / 2 + v * w * (1 / 6 - w * (1 / 30 - w / 42))
    return digamma - steps.sum(1), trigamma + (steps**2).sum(1)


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
            gain = 2 * (np.euler_gamma * (alpha - 1) + gammaln(alpha) + self.log_mean_exp(u))
        return jnp.where(jnp.any(alpha <= 0), jnp.inf, self.omega @ gain)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        """By hand, since autodiff makes a program several times as long."""
        rows, q, (u, alpha) = self.rows, self.confounders.shape[1], self.split(x)
        z, eta = self.confounders, self.eta  # u rises by z with b, and falls by η with α
        if self.error == "normal":
            weight, slope, curvature = self.share, alpha - 1 / alpha, 1 + alpha**-2
            pull = weight * u
        else:
            weight = self.share * jnp.exp(rows.capped(u))
            pull = weight = weight * rows.spread(ratio(1.0, rows.stratum_sum(weight)))
            digamma, curvature = polygammas(alpha)
            slope = np.euler_gamma + digamma
        along_z, along_eta = rows.stratum_sum(pull[:, None] * z), rows.stratum_sum(pull * eta)
        if self.error != "normal":
            z, eta = z - rows.spread(along_z), eta - rows.spread(along_eta)
        factor = 2 * self.omega
        weight = weight * rows.spread(factor)
        value = self.value(x)
        gradient = jnp.concatenate([factor @ along_z, factor * (slope - along_eta)])
        corner, edge = gram(z, weight), -rows.stratum_sum((weight * eta)[:, None] * z).T
        diagonal = factor * curvature + rows.stratum_sum(weight * eta**2)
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
        return 2 * alpha * (1 - jnp.exp(b)), 2 * (
            np.euler_gamma * alpha + gammaln(alpha) - b + jnp.exp(b)
        )
