"""Ridge estimators: a fixed parameter where rank is lost, or one chosen at each event time.

The penalty is on the coefficients in their original units, intercept included. The equations'
numbers are the anonymous thesis's.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...backend.lapack import eigh
from ...base.precision import epsilon, ratio
from ...base.types import Count, Floats, Matrix, Vector
from ...data.risksets import at_risk, tie_sum
from ...data.rows import Rows
from .design import Design
from .stacks import Stack, invert

RULES = ("lcurve", "lcurve-printed", "gcv")
_GOLDEN = (math.sqrt(5) - 1) / 2


def fixed(design: Design, parameter: Floats) -> tuple[Stack, Vector]:
    """The inverses, and the largest parameter used at each row's time.

    A parameter for each regression function gives Hoerl and Kennard's generalised ridge. Where its
    zeros leave the design singular still, the last of the dependent columns get no increment.
    """
    original = design.basis.to_original()
    each = jnp.broadcast_to(parameter, len(original))
    penalty = (original.T @ (each[:, None] * original))[None]  # the ηI of (2.2.20), in the basis
    ridged, _ = invert(design.gram + penalty, None, design.frozen)
    full = design.full_rank
    return jnp.where(full[:, None, None], design.inverse, ridged), jnp.where(full, 0, each.max())


class Spectrum(eqx.Module):
    """One regression for each row, in the eigenvectors of its Y'Y."""

    eigenvalues: Matrix
    energy: Matrix  # the squared components of Y'ΔN
    events: Vector
    at_risk: Vector

    def norms(self, eta: Vector) -> tuple[Vector, Vector, Vector]:
        """The squared solution norm g, its derivative, and the squared residual norm h."""
        shrink = ratio(1.0, self.eigenvalues + eta[:, None])
        g = (self.energy * shrink**2).sum(1)  # (4.2.3)
        g_slope = -2 * (self.energy * shrink**3).sum(1)  # (4.2.4)
        # (4.2.5), whose leading 1 is the number of tied events. It is regrouped as the residual of
        # OLS plus what shrinking adds, so that the part which depends on η does not cancel.
        explained = ratio(self.energy, self.eigenvalues)
        ols_residual = jnp.maximum(self.events - explained.sum(1), 0)
        h = ols_residual + (explained * (eta[:, None] * shrink) ** 2).sum(1)
        return g, g_slope, h

    def curvature(self, eta: Vector) -> Vector:
        """The curvature of the L-curve (log h / 2, log g / 2)."""
        g, g_slope, h = self.norms(eta)
        top = g * h + eta * g_slope * (h + eta * g)
        return -2 * g * h * top / (g_slope * (eta**2 * g**2 + h**2) ** 1.5)

    def printed_curvature(self, eta: Vector) -> Vector:
        """(4.2.2) as it is printed, which mixes two parametrisations."""
        g, g_slope, h = self.norms(eta)
        top = eta**2 * g_slope * h + 2 * eta * g * h + eta**4 * g * g_slope
        return 2 * g * h * top / (g_slope * (eta**2 * g**2 + h**2) ** 1.5)

    def gcv(self, eta: Vector) -> Vector:
        """Generalised cross-validation (4.2.7), with n the number at risk."""
        _, _, h = self.norms(eta)
        trace = ratio(self.eigenvalues, self.eigenvalues + eta[:, None]).sum(1)
        return h / (self.at_risk - trace) ** 2


def _golden(cost: Callable[[Vector], Vector], low: Vector, high: Vector) -> Vector:
    """A local minimum in each row's bracket, by golden sections."""

    def narrow(_: Count | int, bracket: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        low, high = bracket
        left = high - _GOLDEN * (high - low)
        right = low + _GOLDEN * (high - low)
        lower = cost(left) <= cost(right)
        return jnp.where(lower, low, left), jnp.where(lower, right, high)

    low, high = lax.fori_loop(0, 36, narrow, (low, high))
    return (low + high) / 2


def _global(cost: Callable[[Vector], Vector], like: Vector) -> Vector:
    """Each row's minimum in [0, 1): the best of a logarithmic grid, then refined."""
    grid = jnp.concatenate([jnp.zeros(1), jnp.logspace(-8, 0, 49)])
    costs = lax.map(lambda eta: cost(jnp.full_like(like, eta)), grid[1:])
    best = 1 + jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf), axis=0)
    return _golden(cost, grid[best - 1], grid[jnp.minimum(best + 1, len(grid) - 1)])


def chosen(rows: Rows, design: Design, rule: str) -> tuple[Stack, Vector]:
    """The inverses, and the parameter that `rule` picks at each row's time."""
    original = design.basis.from_original() * ~design.frozen[None]
    eigenvalues, vectors = jax.vmap(eigh)(original.T @ design.gram @ original)
    # The rank has been decided in the standardised basis, so that many eigenvalues are zero.
    kept = jnp.arange(len(original))[None] >= design.singular.sum(1, keepdims=True)
    eigenvalues = jnp.where(kept, jnp.maximum(eigenvalues, epsilon() * eigenvalues[:, -1:]), 0)
    vectors = original @ (vectors * kept[:, None, :])
    response = tie_sum(rows, rows.deaths[:, None] * design.z)
    spectrum = Spectrum(
        eigenvalues=eigenvalues,
        energy=jnp.einsum("nij,ni->nj", vectors, response) ** 2,
        events=tie_sum(rows, rows.deaths),
        at_risk=at_risk(rows, rows.weight),
    )
    zero = jnp.zeros_like(rows.weight)
    if rule == "gcv":
        eta = _global(spectrum.gcv, zero)
    elif rule == "lcurve":
        eta = _global(lambda eta: -spectrum.curvature(eta), zero)
    else:  # a local search on the printed formula is what reproduces the thesis's results
        eta = _golden(lambda eta: -spectrum.printed_curvature(eta), zero, zero + 1)
    inverse = (vectors / (eigenvalues + eta[:, None])[:, None, :]) @ vectors.mT  # (4.1.4)
    return inverse, eta
