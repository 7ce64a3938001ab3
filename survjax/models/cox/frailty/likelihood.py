"""The marginal likelihood of a shared gamma frailty.

Maximised over the baseline, it equals a penalised partial likelihood maximised over the log
frailties w, plus a term in θ alone (Therneau, Grambsch and Pankratz, 2003). With θ = s² and w = su
the whole is smooth in (β, u, s), and θ = 0 is an ordinary point. So one search finds all three.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ....base.precision import epsilon, ratio
from ....base.types import Coefs, Floats, Index, Scalar, Square, Vector
from ....data.relative_risks import about_events
from ....data.rows import Rows
from ....numerics.conjugate import IterativeInverse
from ....numerics.newton import Local, Problem, Solution, implicit, minimise
from ....numerics.segments import group_sums
from ....numerics.special import exp_remainder, stirling_error
from ..partial_likelihood import PartialLikelihood, Point

PerCluster = Float[Array, " clusters"]
START = 0.7  # of s


class Clusters(NamedTuple):
    """A cluster that a resample draws twice counts as two, not as one with twice the events."""

    member: Index
    copies: PerCluster
    events: PerCluster  # of one copy

    @staticmethod
    def of(rows: Rows, count: int) -> "Clusters":
        assert rows.cluster is not None
        parts = rows.weight, rows.base, rows.deaths
        weight, base, deaths = (group_sums(part, rows.cluster, count) for part in parts)
        copies = ratio(weight, base)
        return Clusters(rows.cluster, copies, ratio(deaths, copies))

    def sums(self, values: Vector) -> PerCluster:
        return group_sums(values, self.member, len(self.copies))

    def penalty(self, u: PerCluster, s: Scalar) -> Scalar:
        """What minus the marginal log likelihood has beside the partial one."""
        theta = s**2
        grown = s**2 * self.events
        gamma = stirling_error(theta) - stirling_error(theta / (1 + grown)) + jnp.log1p(grown) / 2
        return self.copies @ (u**2 * exp_remainder(s * u) + gamma)


class MarginalLikelihood(Problem):
    """Minus the log likelihood in (β, u, s), less a constant that makes it Cox's at s = 0."""

    partial: PartialLikelihood
    clusters: Clusters
    tolerance: float | None = eqx.field(static=True, default=None)  # of Newton's steps

    def split(self, x: Floats) -> tuple[Coefs, PerCluster, Scalar]:
        p = len(self.partial.ridge)
        return x[:p], x[p:-1], x[-1]

    def total_weight(self) -> Scalar:
        return self.partial.total_weight()

    def relative_tolerance(self) -> Scalar | float:
        return self.partial.relative_tolerance()

    def at(self, x: Floats) -> Point:
        beta, u, s = self.split(x)
        known = self.partial.offset
        offset = (s * u)[self.clusters.member] + (0 if known is None else known)
        return dataclasses.replace(self.partial, offset=offset).at(beta)

    def loglik(self, x: Floats) -> Scalar:
        return self.at(x).loglik() - self.clusters.penalty(*self.split(x)[1:])

    def value(self, x: Floats) -> Scalar:
        return self.partial.ridge @ self.split(x)[0] ** 2 / 2 - self.loglik(x)

    def gradient(self, x: Floats) -> Floats:
        return self._gradient(x)[0]

    def _gradient(self, x: Floats) -> tuple[Floats, Point]:
        (beta, u, s) = self.split(x)
        point = self.at(x)
        residual = self.clusters.sums(point.terms.rows.weight * point.martingale())
        along, across = jax.grad(self.clusters.penalty, (0, 1))(u, s)
        slopes = self.partial.ridge * beta - point.score()
        return jnp.concatenate([slopes, along - s * residual, (across - u @ residual)[None]]), point

    def local(self, x: Floats, frozen: Any) -> Local:
        (beta, u, s) = self.split(x)
        clusters = self.clusters

        gradient, change, point = jax.linearize(self._gradient, x, has_aux=True)
        information, size = point.information()
        inverse, singular = self.partial.inverted(information, size, frozen[: len(beta)])
        expected = clusters.sums(point.terms.rows.weight * point.hazard)
        diagonal = jnp.append(
            clusters.copies * jnp.exp(s * u) + s**2 * expected,
            expected @ u**2 + clusters.copies.sum(),
        )
        held = jnp.concatenate([singular, frozen[len(beta) :]])
        scale = ratio(~held[len(beta) :], diagonal)

        def preconditioner(v: Floats) -> Floats:
            return jnp.concatenate([inverse @ v[: len(beta)], scale * v[len(beta) :]])

        solver = IterativeInverse(
            lambda v: ~held * change(~held * v), preconditioner, self.tolerance or epsilon() ** 0.6
        )
        value = self.partial.ridge @ beta**2 / 2 - point.loglik() + clusters.penalty(u, s)
        return Local(value, gradient, solver, held)

    def covariances(self, x: Floats, held: Any) -> tuple[Square, Square]:
        """That of β with s estimated, and with s known."""
        inverse = self.local(x, held).inverse
        wanted = np.append(np.arange(len(self.partial.ridge)), len(x) - 1)
        both = lax.map(
            lambda j: (inverse @ jax.nn.one_hot(j, len(x), dtype=x.dtype))[wanted], wanted
        )
        both = (both + both.T) / 2
        cov = both[:-1, :-1]
        cross = both[-1, :-1]
        return cov, cov - ratio(jnp.outer(cross, cross), both[-1, -1])

    def start(self) -> Floats:
        return jnp.append(jnp.zeros(len(self.partial.ridge) + len(self.clusters.copies)), START)

    def maximum(self, start: Floats, *, known_variance: bool = False) -> Solution:
        """The search takes rough steps, and its derivative exact ones."""
        partial = self.partial
        rough = dataclasses.replace(self, tolerance=1e-2)
        empty = partial.z.empty() & (partial.ridge == 0)
        frozen = jnp.concatenate([empty, self.clusters.copies <= 0, jnp.full(1, known_variance)])
        found = minimise(lax.stop_gradient(rough), start, frozen=frozen)
        return found._replace(x=implicit(self, found.x, found.aliased))


class _KnownVariance(MarginalLikelihood):
    """s is a part of the problem, so that the frailties have a derivative in it."""

    s: Scalar = eqx.field(kw_only=True)

    def split(self, x: Floats) -> tuple[Coefs, PerCluster, Scalar]:
        return *super().split(x)[:2], self.s


def profiled(
    rows: Rows, ties: str, count: int, stable: bool, eta: Vector, s: Scalar
) -> tuple[Scalar, tuple[Vector, Scalar], PerCluster]:
    """Minus the log likelihood of any scores, its slopes in them and in s, and each log Z."""
    partial = PartialLikelihood.of(rows.replace(x=rows.x[:, :0], offset=None), ties, None, stable)[
        0
    ]
    partial = dataclasses.replace(partial, offset=about_events(rows, eta))
    problem = _KnownVariance(partial, Clusters.of(rows, count), s=s)
    x = problem.maximum(problem.start(), known_variance=True).x
    slopes = -rows.weight * problem.at(x).martingale(), problem.gradient(x)[-1]
    return problem.value(x), slopes, s * problem.split(x)[1]
