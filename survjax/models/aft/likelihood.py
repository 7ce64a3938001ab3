"""The AFT likelihood of y = intercept + xβ + σε.

In the parameters (β/σ, 1/σ) it is concave for all six distributions of ε.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from ...base.types import Coefs, Columns, Mask, Matrix, Scalar, Vector
from ...data.distributions import DISTRIBUTIONS, Distribution
from ...data.rows import Rows
from ...numerics.linalg import Regressors, sweep
from ...numerics.newton import Local, Problem


def row_logliks(distribution: Distribution, error: Vector, event: Mask, weight: Vector) -> Vector:
    """The log likelihood of standardised errors, kept finite on weightless rows."""
    finite = jnp.where(weight > 0, error, jnp.clip(error, -20.0, 20.0))
    return distribution.log_likelihood(finite, event)


def impossible(distribution: Distribution, rows: Rows) -> Mask:
    """Marks the outcomes that have no log. An interval from zero to infinity just says nothing."""
    void = (rows.time == 0) & ~rows.event & (rows.lower is not None)
    return (rows.time <= 0) & ~void & distribution.logged


def outcome_logliks(
    distribution: Distribution, rows: Rows, location: Vector, scale: Vector | Scalar
) -> Vector:
    """Each row's log likelihood on the outcome's own scale, given that it came under study."""

    def error(time: Vector, used: Mask) -> Vector:
        # The inner `where` keeps the log of zero out of the gradient, which the outer one cannot.
        y = distribution.transform(jnp.where(used, time, 1))
        return jnp.where(used, (y - location) / scale, 0)

    def bounded(time: Vector) -> Mask:
        """Marks the times that are finite on the scale of y."""
        return time > (0 if distribution.logged else -jnp.inf)

    present = rows.weight > 0
    in_interval = rows.event & (False if rows.lower is None else rows.lower < rows.time)
    exact = rows.event & ~in_interval

    # An exact time gives the density, with the Jacobian from ε to the outcome, and a censored one
    # the survival function.
    z = error(rows.time, ~in_interval & bounded(rows.time))
    log_jacobian = jnp.log(scale) + distribution.transform(rows.time) * distribution.logged
    terms = row_logliks(distribution, z, exact, rows.weight) - exact * log_jacobian
    terms = terms * bounded(rows.time)
    if rows.lower is not None:
        closed = in_interval & present & bounded(rows.lower)
        lower = error(rows.lower, closed)
        upper = error(rows.time, in_interval & present)
        terms = jnp.where(in_interval, distribution.log_between(lower, upper, ~closed), terms)
    if rows.entry is not None:  # divide by the chance of surviving until entry
        late = present & bounded(rows.entry.start)
        terms = terms - late * distribution.log_tail(error(rows.entry.start, late))
    return terms


def negative_loglik(
    distribution: Distribution, rows: Rows, location: Vector, scale: Vector | Scalar
) -> Scalar:
    """Minus the log likelihood of the outcomes on their own scale, as R reports it."""
    return -rows.weight @ outcome_logliks(distribution, rows, location, scale)


class AFTLikelihood(Problem):
    """The errors are `design @ x`, for the columns (-1, -z, y); the last parameter is 1/σ."""

    design: Regressors
    event: Mask
    weight: Vector
    ridge: Coefs | None
    dist: str = eqx.field(static=True)

    def total_weight(self) -> Scalar:
        return self.weight @ self.event

    def logliks(self, error: Vector) -> Vector:
        return row_logliks(DISTRIBUTIONS[self.dist], error, self.event, self.weight)

    def slopes(self, error: Vector) -> Vector:
        return jax.grad(lambda e: self.logliks(e).sum())(error)

    def penalty(self, x: Coefs) -> Scalar | float:
        if self.ridge is None:
            return 0.0
        beta = x[1:-1] / x[-1]
        return self.ridge @ beta**2 / 2

    def _penalty_and_jacobian(self, x: Coefs) -> Scalar:
        """The part of the objective that does not go through the errors."""
        return self.penalty(x) - self.total_weight() * jnp.log(x[-1])

    def value(self, x: Coefs) -> Scalar:
        return self._penalty_and_jacobian(x) - self.weight @ self.logliks(self.design.times(x))

    def gradient(self, x: Coefs) -> Coefs:
        slope = self.slopes(self.design.times(x))
        return jax.grad(self._penalty_and_jacobian)(x) - self.design.sum(self.weight * slope)

    def score_residuals(self, x: Coefs) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        scores = self.slopes(self.design.times(x))[:, None] * self.design.rows
        return scores.at[:, -1].add(self.event / x[-1])

    def local(self, x: Coefs, frozen: Columns) -> Local:
        error = self.design.times(x)
        # A row's term depends on its own error alone, so one product gives every curvature.
        slope, curvature = jax.jvp(self.slopes, (error,), (jnp.ones_like(error),))
        hessian = self.design.gram(-self.weight * curvature)
        ridge = jnp.zeros(len(x) - 2) if self.ridge is None else self.ridge
        diagonal = jnp.concatenate([jnp.zeros(1), ridge, self.total_weight()[None]]) / x[-1] ** 2
        inverse, singular = sweep(hessian + jnp.diag(diagonal), None, frozen)
        if self.ridge is not None:
            # The penalty is not convex in 1/σ, so its exact Hessian serves only where it is safe.
            exact, indefinite = sweep(
                hessian + jax.hessian(self._penalty_and_jacobian)(x), None, frozen
            )
            inverse = jnp.where(jnp.any(indefinite & ~singular), inverse, exact)
        gradient = jax.grad(self._penalty_and_jacobian)(x) - self.design.sum(self.weight * slope)
        return Local(self.value(x), gradient, inverse, singular)

    def start(self) -> Coefs:
        """No slopes, and a scale and intercept that keep every row out of the far tail."""
        distribution = DISTRIBUTIONS[self.dist]
        y = self.design.rows[:, -1]
        highest = jnp.max(jnp.where(self.weight > 0, y, -jnp.inf))
        precision = 1.0 if distribution.fixed_scale else 3 / jnp.maximum(highest, 3.0)
        x = jnp.zeros(self.design.rows.shape[1]).at[-1].set(precision)
        if not distribution.light_tail:
            return x
        # With extreme-value errors, this is the best intercept at that scale.
        return x.at[0].set(jax.nn.logsumexp(precision * y, b=self.weight / self.total_weight()))
