"""The marginal likelihood of a shared gamma frailty.

Maximised over the baseline, it equals a penalised partial likelihood maximised over the log
frailties w, plus a term in θ alone (Therneau, Grambsch and Pankratz, 2003). With θ = s² and w = su
the whole is smooth in (β, u, s), and θ = 0 is an ordinary point. So one search finds all three.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ....backend.tracing import linearising
from ....base.precision import epsilon, ratio
from ....base.types import Coefs, Columns, Count, Floats, Index, Scalar, Square, Vector
from ....data.relative_risks import about_events
from ....data.rows import Rows
from ....numerics.conjugate import IterativeInverse
from ....numerics.newton import Local, Problem, Solution, implicit, minimise
from ....numerics.segments import group_sums
from ....numerics.special import exp_remainder, stirling_error
from ..partial_likelihood import PartialLikelihood, RiskSetSums

PerCluster = Float[Array, " clusters"]
START = 0.7  # of s
_FOR_A_VARIANCE = 1e-3  # the relative error that is allowed in an influence


class Parameters(NamedTuple):
    beta: Coefs  # of the standardised columns
    u: PerCluster  # the log frailties over s
    s: Scalar  # the root of θ, of either sign


class Clusters(NamedTuple):
    """A cluster that a resample draws twice counts as two, not as one with twice the events."""

    member: Index
    copies: PerCluster
    events: PerCluster  # of one copy

    @staticmethod
    def of(rows: Rows, count: int) -> "Clusters":
        assert rows.cluster is not None
        weight = group_sums(rows.weight, rows.cluster, count)
        base = group_sums(rows.base, rows.cluster, count)
        deaths = group_sums(rows.deaths, rows.cluster, count)
        copies = ratio(weight, base)
        return Clusters(rows.cluster, copies, ratio(deaths, copies))

    def sums(self, values: Vector) -> PerCluster:
        return group_sums(values, self.member, len(self.copies))

    def penalty(self, u: PerCluster, s: Scalar) -> Scalar:
        """What minus the marginal log likelihood has beside the partial one."""
        theta = s**2
        grown = s**2 * self.events
        # The log gamma functions of 1/θ and 1/θ + d both grow without bound as θ falls. Their
        # large parts cancel exactly, which leaves the errors of Stirling's formula.
        gamma = stirling_error(theta) - stirling_error(theta / (1 + grown)) + jnp.log1p(grown) / 2
        return self.copies @ (u**2 * exp_remainder(s * u) + gamma)


class MarginalLikelihood(Problem):
    """Minus the log likelihood in (β, u, s), less a constant that makes it Cox's at s = 0."""

    partial: PartialLikelihood
    clusters: Clusters
    tolerance: float | None = eqx.field(static=True, default=None)  # of Newton's steps

    def split(self, x: Floats) -> Parameters:
        p = len(self.partial.ridge)
        return Parameters(beta=x[:p], u=x[p:-1], s=x[-1])

    def total_weight(self) -> Scalar:
        return self.partial.total_weight()

    def relative_tolerance(self) -> Scalar | float:
        return self.partial.relative_tolerance()

    def at(self, x: Floats) -> RiskSetSums:
        """Cox's sums, with the log frailties as an offset."""
        beta, u, s = self.split(x)
        known = self.partial.offset
        offset = (s * u)[self.clusters.member] + (0 if known is None else known)
        return dataclasses.replace(self.partial, offset=offset).at(beta)

    def loglik(self, x: Floats) -> Scalar:
        _, u, s = self.split(x)
        return self.at(x).loglik() - self.clusters.penalty(u, s)

    def value(self, x: Floats) -> Scalar:
        return self.partial.penalty(self.split(x).beta) - self.loglik(x)

    def gradient(self, x: Floats) -> Floats:
        gradient, _ = self._gradient_and_sums(x)
        return gradient

    def _gradient_and_sums(self, x: Floats) -> tuple[Floats, RiskSetSums]:
        beta, u, s = self.split(x)
        sums = self.at(x)
        # The partial likelihood's slope in a log frailty is its cluster's martingale residual.
        residual = self.clusters.sums(sums.terms.rows.weight * sums.martingale())
        penalty_in_u, penalty_in_s = jax.grad(self.clusters.penalty, (0, 1))(u, s)
        in_beta = self.partial.ridge * beta - sums.score()
        in_u = penalty_in_u - s * residual
        in_s = penalty_in_s - u @ residual
        return jnp.concatenate([in_beta, in_u, in_s[None]]), sums

    def local(self, x: Floats, frozen: Columns) -> Local:
        """The Hessian has a row for each cluster, so it is only ever applied to vectors."""
        beta, u, s = self.split(x)
        p = len(beta)
        clusters = self.clusters
        gradient, hessian_times, sums = jax.linearize(self._gradient_and_sums, x, has_aux=True)

        # The preconditioner is Cox's inverse for β, and an approximate diagonal for u and s.
        inverse, singular = self.partial.inverted(sums.information(), frozen[:p])
        expected_events = clusters.sums(sums.terms.rows.weight * sums.cumulative_hazard)
        diagonal = jnp.append(
            clusters.copies * jnp.exp(s * u) + s**2 * expected_events,
            expected_events @ u**2 + clusters.copies.sum(),
        )
        held = jnp.concatenate([singular, frozen[p:]])
        inverse_diagonal = ratio(~held[p:], diagonal)

        def preconditioner(v: Floats) -> Floats:
            return jnp.concatenate([inverse @ v[:p], inverse_diagonal * v[p:]])

        def free_hessian_times(v: Floats) -> Floats:
            return ~held * hessian_times(~held * v)

        tolerance = self.tolerance or (_FOR_A_VARIANCE if linearising.value else epsilon() ** 0.6)
        solver = IterativeInverse(free_hessian_times, preconditioner, tolerance)
        value = self.partial.penalty(beta) - sums.loglik() + clusters.penalty(u, s)
        return Local(value, gradient, solver, held)

    def covariances(self, x: Floats, held: Bool[Array, " parameters"]) -> tuple[Square, Square]:
        """That of β with s estimated, and with s known."""
        inverse = self.local(x, held).inverse
        beta_and_s = np.append(np.arange(len(self.partial.ridge)), len(x) - 1)

        def column(j: Count) -> Floats:
            return (inverse @ jax.nn.one_hot(j, len(x), dtype=x.dtype))[beta_and_s]

        joint = lax.map(column, beta_and_s)
        joint = (joint + joint.T) / 2  # each column was solved for alone, to a tolerance
        cov = joint[:-1, :-1]
        cross = joint[-1, :-1]
        return cov, cov - ratio(jnp.outer(cross, cross), joint[-1, -1])

    def start(self) -> Floats:
        return jnp.append(jnp.zeros(len(self.partial.ridge) + len(self.clusters.copies)), START)

    def maximum(self, start: Floats, *, known_variance: bool = False) -> Solution:
        """The search solves for its steps approximately, and its derivative exactly."""
        approximate = dataclasses.replace(self, tolerance=1e-2)
        absent = self.clusters.copies <= 0
        empty = self.partial.empty_columns()
        frozen = jnp.concatenate([empty, absent, jnp.full(1, known_variance)])
        solution = minimise(lax.stop_gradient(approximate), start, frozen=frozen)
        return solution._replace(x=implicit(self, solution.x, solution.aliased))


class _KnownVariance(MarginalLikelihood):
    """s is a part of the problem, so that the frailties have a derivative in it."""

    s: Scalar = eqx.field(kw_only=True)

    def split(self, x: Floats) -> Parameters:
        return super().split(x)._replace(s=self.s)


class Profile(NamedTuple):
    """Minus the log likelihood of given scores and s, at the best frailties."""

    value: Scalar
    slopes: tuple[Vector, Scalar]  # in the scores, and in s
    log_frailty: PerCluster


def profiled(rows: Rows, ties: str, count: int, stable: bool, eta: Vector, s: Scalar) -> Profile:
    without_columns = rows.replace(x=rows.x[:, :0], offset=None)
    partial, _ = PartialLikelihood.of(without_columns, ties, None, stable)
    partial = dataclasses.replace(partial, offset=about_events(rows, eta))
    problem = _KnownVariance(partial, Clusters.of(rows, count), s=s)
    x = problem.maximum(problem.start(), known_variance=True).x
    # The slope in the frailties is zero there, so their own change adds nothing to these.
    in_eta = -rows.weight * problem.at(x).martingale()
    in_s = problem.gradient(x)[-1]
    return Profile(problem.value(x), (in_eta, in_s), s * problem.split(x).u)
