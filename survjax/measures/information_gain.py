"""Kent and O'Quigley's information gain, as a function of the parameters under H₀.

Equations are those of Heinzl, Stare and Mittlböck. Their model (3.1) is α_s y + μ_s + xβ = ε in
stratum s. The gain does not depend on the true μ_s and α_s, which are taken as 0 and 1, so that
y = ε - η. Under H₀ only the confounders x⁽²⁾ have slopes b, and that model's error is

    α_s y + μ_s + x⁽²⁾b = α_s ε + μ_s + u,   where u = x⁽²⁾b - α_s η.

With f the density of ε, the expected log likelihood (3.2) is then the mean of
E log α_s f(α_s ε + μ_s + u), and the gain (3.3) is twice its distance from E log f(ε).

Each error distribution states its gain once, in `stratum_gains`. Newton's steps and the terms of
the variance are derivatives of that, by autodiff.
"""

import abc
import dataclasses
from typing import NamedTuple, TypeAlias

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
Parameters: TypeAlias = Float[Array, " k"]  # b, then each α_s, then any μ_s

_NODES = np.arange(-40, 41) * 0.75  # the trapezoid rule on these is exact to 1e-10


class Start(NamedTuple):
    """Where Newton's steps begin, and the parameters that they must leave alone."""

    parameters: Parameters
    aliased: Bool[Array, " k"]


class RowTerms(NamedTuple):
    """What each row gives to the variance (3.5)."""

    by_eta: Vector  # ∂Γ/∂η
    gain: Vector


class InformationGain(ArrowProblem):
    """The gain (3.3) at any parameters under H₀. Its minimum is Γ, at the paper's θ₀.

    It is convex in b and α, but not in log α, which the paper suggests searching over.
    Both η and the confounders must be centred within strata.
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

    def relative_tolerance(self) -> float:
        """Γ is the minimum itself, so a replicate's error in it stays near 1e-10."""
        return float(self.rows.replicate)

    def split(self, x: Coefs) -> tuple[Vector, PerStratum]:
        """Each row's u = x⁽²⁾b - α_s η, and each stratum's α_s."""
        b, alpha = jnp.split(x, [self.confounders.shape[1]])
        u = -self.rows.spread(alpha) * self.eta
        if len(b):
            u += self.confounders @ b
        return u, alpha

    def mean(self, values: Vector) -> PerStratum:
        """Over each stratum's rows, which stand for the covariates' distribution G(dx | s)."""
        return self.rows.stratum_sum(self.share * values)

    def value(self, x: Coefs) -> Scalar:
        """(3.3): the strata's gains, weighted by ω."""
        u, alpha = self.split(x)
        gain = jnp.sum(self.omega * self.stratum_gains(u, alpha))
        # An infinite value makes the solver shorten its step, which keeps every α_s positive.
        return jnp.where(jnp.any(alpha <= 0), jnp.inf, gain)

    def start(self, uncentred: Matrix) -> Start:
        """The solution for a normal error and one stratum, from η regressed on the confounders.

        Their size before centring tells a constant confounder from rounding.
        """
        weight = self.share * self.rows.spread(self.omega)
        weighted = weight[:, None] * self.confounders
        inverse, aliased = sweep(weighted.T @ self.confounders, weight @ uncentred**2)
        slopes = inverse @ (self.eta @ weighted)
        residual = self.eta - self.confounders @ slopes
        alpha = (1 + self.mean(residual**2)) ** -0.5
        b = (self.omega @ alpha) * slopes
        return Start(jnp.concatenate([b, alpha]), jnp.pad(aliased, (0, len(alpha))))

    def row_terms(self, x: Coefs) -> RowTerms:
        """Γ's gradient in η, and each row's own gain, at the minimum `x`.

        The minimum moves with η too, but there the gain is flat, so `x` can be held fixed.
        A row's gain exceeds its stratum's by as much as more weight on that row would raise it.
        """
        u, alpha = self.split(x)

        def gains(u: Vector, share: Vector) -> PerStratum:
            return dataclasses.replace(self, share=share).stratum_gains(u, alpha)

        stratum_gain, pull_back = jax.vjp(gains, u, self.share)
        by_u, by_share = pull_back(jnp.ones_like(stratum_gain))
        by_eta = -self.rows.spread(self.omega * alpha) * by_u
        row_gain = by_share + self.rows.spread(stratum_gain - self.mean(by_share))
        return RowTerms(by_eta, row_gain)


class WeibullGain(InformationGain):
    """The paper's ρ²_W, where ε has the extreme-value density exp(ε - exp ε).

    With γ Euler's constant, E log α f(αε + μ + u) is log α - γα + μ + u - exp(μ + u) gamma(1 + α).
    Its mean is greatest at μ = -log mean exp(u) - log gamma(1 + α), so μ needs no search.
    """

    def stratum_gains(self, u: Vector, alpha: PerStratum) -> PerStratum:
        mean_exp = self.mean(jnp.exp(self.rows.capped(u)))
        log_mean_exp = jnp.log(jnp.where(mean_exp == 0, 1.0, mean_exp))  # a stratum can be empty
        return 2 * (np.euler_gamma * (alpha - 1) + log_gamma(alpha) + log_mean_exp - self.mean(u))


class NormalGain(InformationGain):
    """The paper's approximation ρ²_W,A. The best μ is zero, since u is centred."""

    def stratum_gains(self, u: Vector, alpha: PerStratum) -> PerStratum:
        return alpha**2 - 1 - 2 * jnp.log(alpha) + self.mean(u**2)


class LogisticGain(InformationGain):
    """The logistic error has no closed form, and each μ_s stays a parameter."""

    def layout(self) -> tuple[int, int, int]:
        return self.confounders.shape[1], 2, len(self.omega)

    def split(self, x: Coefs) -> tuple[Vector, PerStratum]:
        rest, mu = jnp.split(x, [len(x) - len(self.omega)])
        u, alpha = super().split(rest)
        return u + self.rows.spread(mu), alpha

    def stratum_gains(self, u: Vector, alpha: PerStratum) -> PerStratum:
        def add_node(total: Vector, node: tuple[Scalar, Scalar]) -> tuple[Vector, None]:
            error, weight = node
            shifted = self.rows.spread(alpha) * error + u
            # log f(ε) - log f(αε + u), where log f(ε) = ε - 2 softplus(ε)
            log_ratio = 2 * (jax.nn.softplus(shifted) - jax.nn.softplus(error)) - (shifted - error)
            return total + weight * log_ratio, None

        density = 1 / np.cosh(_NODES / 2) ** 2
        nodes = as_float(_NODES), as_float(density / density.sum())
        # Without the checkpoint, a derivative would keep every node's terms for every row.
        expected, _ = jax.lax.scan(jax.checkpoint(add_node), jnp.zeros_like(u), nodes)
        return 2 * (self.mean(expected) - jnp.log(alpha))

    def start(self, uncentred: Matrix) -> Start:
        """The logistic error's SD is nearly twice the normal's."""
        normal = NormalGain(self.rows, self.eta / 2, self.confounders / 2, self.share, self.omega)
        start = normal.start(uncentred / 2)
        with_mu = (0, len(self.omega))
        return Start(jnp.pad(start.parameters, with_mu), jnp.pad(start.aliased, with_mu))


GAINS: dict[str, type[InformationGain]] = {
    "weibull": WeibullGain,
    "normal": NormalGain,
    "logistic": LogisticGain,
}
