"""The frailty's variance: its profile likelihood, and the test that it is zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....base.precision import epsilon, ratio, root
from ....base.types import Count, Floats, Scalar
from ....numerics.significance import Tests, chi_squared_tail
from .likelihood import MarginalLikelihood

_STEPS = 16


class _Search(NamedTuple):
    """The search for one limit of s, which lies between `inside` and `outside`."""

    s: Scalar
    inside: Scalar
    outside: Scalar


def _profile(problem: MarginalLikelihood, x: Floats, s: Scalar | float) -> Floats:
    """The maximum at a known s, starting from the frailties of `x`."""
    beta, u, fitted_s = problem.split(x)
    # At a larger s the same u would spread the frailties su further than the data do.
    shrunk = u * jnp.minimum(ratio(jnp.abs(fitted_s), s), 1)
    start = jnp.concatenate([beta, shrunk, jnp.full(1, s)])
    return problem.maximum(start, known_variance=True).x


def likelihood_ratio(problem: MarginalLikelihood, x: Floats) -> Scalar:
    without_frailty = _profile(problem, x, 0.0)
    return jnp.maximum(2 * (problem.value(without_frailty) - problem.value(x)), 0)


def boundary_test(problem: MarginalLikelihood, x: Floats) -> Tests:
    """Under θ = 0 the ratio is zero half of the time, and otherwise χ² on one degree of freedom."""
    statistic = jnp.where(x[-1] == 0, 0, likelihood_ratio(problem, x))[None]
    p = jnp.where(statistic == 0, 1.0, chi_squared_tail(statistic, 1) / 2)
    return Tests(statistic, None, p, ("likelihood ratio",), "Test of no frailty")


def profile_interval(problem: MarginalLikelihood, x: Floats, z: Scalar) -> Float[Array, " 2"]:
    """The two θ at which the root of the likelihood ratio is z, by guarded Newton's steps in s."""
    best = problem.value(x)
    estimate = x[-1]

    def step(_: Count | int, search: _Search) -> _Search:
        s = search.s
        profile = _profile(problem, x, s)
        distance = root(2 * (problem.value(profile) - best))
        inside = jnp.where(distance < z, s, search.inside)
        outside = jnp.where(distance < z, search.outside, s)

        # The distance has the slope gradient / distance, which is 0/0 at the estimate.
        newton = s - (distance - z) * distance / problem.gradient(profile)[-1]
        low = jnp.minimum(inside, outside)
        high = jnp.maximum(inside, outside)
        safe = (low <= newton) & (newton <= high) & (newton < 4 * s + 1)
        safe &= distance > epsilon() ** 0.25
        # The upper limit has no point outside at first, so its bracket doubles until it has one.
        bisected = jnp.minimum((inside + outside) / 2, 2 * inside + 1)
        return _Search(jnp.where(safe, newton, bisected), inside, outside)

    def limit(outside: Scalar, first: Scalar) -> Scalar:
        return lax.fori_loop(0, _STEPS, step, _Search(first, estimate, outside)).s ** 2

    outside = jnp.array([0, jnp.inf])
    first = jnp.stack([0.7 * estimate, 1.2 * estimate + 0.2])
    limits = jax.vmap(limit)(outside, first)
    # If θ = 0 is not rejected, it is the lower limit.
    return limits.at[0].multiply(likelihood_ratio(problem, x) > z**2)
