"""The likelihood, which is concave in the spline's coefficients unless subjects enter late."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...base.precision import epsilon, root
from ...base.types import Coefs, Columns, Count, Floats, Index, Matrix, Scalar, Vector
from ...curves.spline import Knots, basis, distribution_of, log_time
from ...data.rows import Rows
from ...numerics.linalg import gram, sweep
from ...numerics.newton import Local, Problem
from ..aft.likelihood import row_logliks

Predictors = Float[Array, "parts n"]  # g(S) at the row's time, its slope, and g(S) at any entry
# g(S) where the cumulative hazard is 10, so that next to nobody would live to enter.
HIGHEST_AT_ENTRY = {"hazard": 2.3, "odds": 10.0, "normal": 3.9}


def _log(slope: Vector) -> Vector:
    """The log, continued below a tiny value by its parabola, so that it is finite everywhere."""
    floor = epsilon() ** 0.4
    below = jnp.minimum(slope / floor - 1, 0)
    return jnp.log(jnp.maximum(slope, floor)) + below - below**2 / 2


def row_losses(rows: Rows, scale: str, parts: Predictors) -> Vector:
    """Minus each row's log likelihood, on the scale of time itself."""
    distribution = distribution_of(scale)
    # An event's density is that of g(S), times the derivative of g(S) in t: its slope over t.
    log_jacobian = _log(jnp.where(rows.event, parts[1], 1)) - rows.event * log_time(rows.time)
    loglik = row_logliks(distribution, parts[0], rows.event, rows.weight) + log_jacobian
    if rows.entry is not None:  # divide by the chance of surviving until entry
        late = rows.entry.start > 0
        at_entry = jnp.where(late, parts[2], 0)
        never = jnp.zeros_like(late)
        until_entry = late * row_logliks(distribution, at_entry, never, rows.weight)
        # Where no event holds the spline up, it can fall while a row is at risk, and so gain that
        # row likelihood without bound. No sound fit comes near this barrier against it.
        gain = row_logliks(distribution, parts[0], never, rows.weight) - until_entry
        loglik -= until_entry + jnp.maximum(gain - 1, 0) ** 2
    return -loglik


def bases(rows: Rows, knots: Knots) -> Float[Array, "parts n k"]:
    """The spline's columns for each of the `Predictors`."""
    values, slopes = basis(log_time(rows.time), knots)
    if rows.entry is None:
        return jnp.stack([values, slopes])
    at_entry, _ = basis(log_time(rows.entry.start), knots)
    return jnp.stack([values, slopes, at_entry])


def shifts(rows: Rows) -> Floats:
    """Marks the `Predictors` that a constant effect moves."""
    return jnp.array([1.0, 0.0] if rows.entry is None else [1.0, 0.0, 1.0])


class _GramSchmidt(NamedTuple):
    columns: Float[Array, "n k"]
    change: Float[Array, "k k"]  # the first columns times this give the present ones


class Baseline(NamedTuple):
    """The spline's columns, made orthonormal over the events, since they are nearly collinear."""

    knots: Knots
    columns: Float[Array, "parts n k"]
    to_natural: Float[Array, "k k"]  # turns their coefficients into γ
    from_natural: Float[Array, "k k"]

    @staticmethod
    def of(rows: Rows, knots: Knots) -> "Baseline":
        plain = bases(rows, knots)
        weight = lax.stop_gradient(rows.base * rows.event)
        fixed = lax.stop_gradient(plain[0])
        weight = weight / weight.sum()
        k = len(knots)

        def orthogonalise(j: Count | int, state: _GramSchmidt) -> _GramSchmidt:
            """Normalise column j, and take it out of the later ones."""
            column = state.columns[:, j]
            size = root(weight @ column**2)
            # A column that the earlier ones span becomes zero, and so is found aliased.
            independent = size > epsilon() ** 0.7 * root(weight @ fixed[:, j] ** 2)
            factor = jnp.where(independent, 1 / size, 0)
            overlap = jnp.where(np.arange(k) > j, (weight * column * factor) @ state.columns, 0)
            step = jnp.eye(k).at[j].set(-factor * overlap).at[j, j].set(factor)
            return _GramSchmidt(state.columns @ step, state.change @ step)

        columns, change = lax.fori_loop(0, k, orthogonalise, _GramSchmidt(fixed, jnp.eye(k)))
        return Baseline(
            knots=knots,
            columns=plain @ change,
            to_natural=change,
            from_natural=(weight[:, None] * columns).T @ fixed,
        )

    def by_stratum(self, rows: Rows) -> Floats:
        """A set of columns for each stratum."""
        if rows.n_strata == 1:
            return self.columns
        member = jax.nn.one_hot(rows.stratum, rows.n_strata, dtype=self.columns.dtype)
        blocks = member[None, :, :, None] * self.columns[:, :, None]
        return blocks.reshape(*self.columns.shape[:2], -1)

    def start(self, rows: Rows) -> Floats:
        """An exponential-like curve that keeps every row out of the far tail."""
        u = log_time(rows.time)
        weight = lax.stop_gradient(rows.base)
        mean = weight @ u / weight.sum()
        offset = 0 if rows.offset is None else rows.offset
        sd = root(weight @ (u - mean) ** 2 / weight.sum())
        slope = jnp.minimum(1 / jnp.maximum(sd, 1e-6), 1e3)
        level = jnp.log(weight @ rows.event) - jax.nn.logsumexp(slope * u + offset, b=weight)
        line = self.from_natural[:, :2] @ jnp.stack([level, slope])
        return lax.stop_gradient(jnp.tile(line, rows.n_strata))


def with_events_only(rows: Rows) -> tuple[Rows, Bool[Array, " strata"]]:
    """A stratum without events has the limit S = 1, at which its rows count for nothing."""
    if rows.n_strata == 1:
        return rows, jnp.ones(1, bool)
    alive = rows.stratum_sum(rows.deaths) > 0
    return rows.replace(weight=rows.weight * alive[rows.stratum]), alive


def first_entries(rows: Rows) -> Index:
    """The row that enters first in each stratum."""
    assert rows.entry is not None
    start = jnp.where(rows.base > 0, rows.entry.start, jnp.inf)
    own = rows.stratum[None] == jnp.arange(rows.n_strata)[:, None]
    return jnp.argmin(jnp.where(own, start[None], jnp.inf), 1)


class SplineLikelihood(Problem):
    """The `Predictors` are `design @ x`, plus the offset.

    If all subjects enter late, the data say nothing of the hazard before then, and the likelihood
    may rise for ever as that grows. So the baseline at the first entry is held near a ceiling,
    beyond which the hazard in the observed span hardly changes.

    Attributes:
        opening: with late entry, the rows that give that baseline's g(S) in each stratum.
    """

    rows: Rows
    design: Float[Array, "parts n q"]
    ridge: Coefs
    scale: str = eqx.field(static=True)
    opening: Float[Array, "strata q"] | None = None

    def excess(self, x: Coefs) -> Float[Array, " strata"]:
        """By how much each stratum's opening g(S) passes the ceiling."""
        assert self.opening is not None
        return jnp.maximum(self.opening @ x - HIGHEST_AT_ENTRY[self.scale], 0)

    def penalty(self, x: Coefs) -> Scalar:
        ridge = self.ridge @ x**2 / 2
        return ridge if self.opening is None else ridge + jnp.sum(self.excess(x) ** 2) / 2

    def total_weight(self) -> Scalar:
        return self.rows.deaths.sum()

    def predictors(self, x: Coefs) -> Predictors:
        parts = self.design @ x
        offset = self.rows.offset
        return parts if offset is None else parts + jnp.outer(shifts(self.rows), offset)

    def slopes(self, parts: Predictors) -> Predictors:
        return jax.grad(lambda p: row_losses(self.rows, self.scale, p).sum())(parts)

    def loglik(self, x: Coefs) -> Scalar:
        return -self.rows.weight @ row_losses(self.rows, self.scale, self.predictors(x))

    def value(self, x: Coefs) -> Scalar:
        return self.penalty(x) - self.loglik(x)

    def _summed(self, slopes: Predictors, x: Coefs) -> Coefs:
        weighted = (self.rows.weight[None] * slopes).reshape(-1)
        return weighted @ self.design.reshape(-1, len(x)) + jax.grad(self.penalty)(x)

    def gradient(self, x: Coefs) -> Coefs:
        return self._summed(self.slopes(self.predictors(x)), x)

    def score_residuals(self, x: Coefs) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        return -(self.slopes(self.predictors(x))[..., None] * self.design).sum(0)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        parts = self.predictors(x)
        # The loss is a sum of terms in one predictor each, so one product gives every curvature.
        slopes, curvature = jax.jvp(self.slopes, (parts,), (jnp.ones_like(parts),))
        weighted = self.rows.weight[None] * curvature
        at_exit = self.design[:2].reshape(-1, len(x))
        of_penalty = jnp.diag(self.ridge)
        if self.opening is not None:
            of_penalty += gram(self.opening, (self.excess(x) > 0).astype(x.dtype))
        hessian = gram(at_exit, weighted[:2].reshape(-1), stored=True) + of_penalty
        inverse, singular = sweep(hessian, None, frozen)
        if self.rows.entry is not None:
            # The entries' part is concave, and can cancel most of the exits'. Where the whole is
            # not convex, the scores' products stand in, or failing those the exits' part alone.
            products = gram(self.score_residuals(x), self.rows.weight) + of_penalty
            for better in products, hessian + gram(self.design[2], weighted[2]):
                tried, indefinite = sweep(better, None, singular)
                inverse = jnp.where(jnp.any(indefinite != singular), inverse, tried)
        return Local(self.value(x), self._summed(slopes, x), inverse, singular)
