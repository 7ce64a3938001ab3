"""The frailty's variance: its profile likelihood, and the test that it is zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....base.precision import epsilon, ratio, root
from ....base.types import Floats, Scalar
from ....numerics.significance import Tests, chi_squared_tail
from .likelihood import MarginalLikelihood

_STEPS = 16


def _profile(problem: MarginalLikelihood, x: Floats, s: Scalar | float) -> Floats:
    """The maximum at a known s, starting from the frailties of `x`."""
    beta, u, own = problem.split(x)
    start = jnp.concatenate([beta, u * jnp.minimum(ratio(jnp.abs(own), s), 1), jnp.full(1, s)])
    return problem.maximum(start, known_variance=True).x


def likelihood_ratio(problem: MarginalLikelihood, x: Floats) -> Scalar:
    return jnp.maximum(2 * (problem.value(_profile(problem, x, 0.0)) - problem.value(x)), 0)


def boundary_test(problem: MarginalLikelihood, x: Floats) -> Tests:
    """Under θ = 0 the ratio is zero half of the time, and otherwise χ² on one degree of freedom."""
    statistic = jnp.where(x[-1] == 0, 0, likelihood_ratio(problem, x))[None]
    p = jnp.where(statistic == 0, 1.0, chi_squared_tail(statistic, 1) / 2)
    return Tests(statistic, None, p, ("likelihood ratio",), "Test of no frailty")


def profile_interval(problem: MarginalLikelihood, x: Floats, z: Scalar) -> Float[Array, " 2"]:
    """Newton's steps on the root of the likelihood ratio, kept between a near and a far point."""
    best = problem.value(x)
    estimate = x[-1]

    def limit(far: Scalar, first: Scalar) -> Scalar:
        def step(_: Any, state: Any) -> Any:
            s, near, far = state
            found = _profile(problem, x, s)
            distance = root(2 * (problem.value(found) - best))
            near = jnp.where(distance < z, s, near)
            far = jnp.where(distance < z, far, s)
            newton = s - (distance - z) * distance / problem.gradient(found)[-1]
            inside = (jnp.minimum(near, far) <= newton) & (newton <= jnp.maximum(near, far))
            halved = jnp.minimum((near + far) / 2, 2 * near + 1)
            return (
                jnp.where(
                    inside & (newton < 4 * s + 1) & (distance > epsilon() ** 0.25), newton, halved
                ),
                near,
                far,
            )

        return lax.fori_loop(0, _STEPS, step, (first, estimate, far))[0] ** 2

    starts = jnp.array([0, jnp.inf]), jnp.stack([0.7 * estimate, 1.2 * estimate + 0.2])
    limits = jax.vmap(limit)(*starts)
    return limits.at[0].multiply(likelihood_ratio(problem, x) > z**2)
