"""Ridge estimators: a fixed parameter where rank is lost, or one chosen at each event time.

The penalty is on the coefficients in their original units, intercept included.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...backend.lapack import eigh
from ...base.precision import epsilon, ratio
from ...base.types import Matrix, Scalar, Vector
from ...data.risksets import at_risk, tie_sum
from ...data.rows import Rows
from .design import Design, Stack, invert

RULES = ("lcurve", "lcurve-printed", "gcv")
_GOLDEN = (math.sqrt(5) - 1) / 2


def fixed(design: Design, parameter: Scalar) -> tuple[Stack, Vector]:
    """The inverses, and the parameter used at each row's time."""
    original = design.basis.to_original()
    ridged, _ = invert(design.gram + parameter * (original.T @ original)[None], None, design.frozen)
    full = design.full_rank
    return jnp.where(full[:, None, None], design.inverse, ridged), jnp.where(full, 0, parameter)


class Spectrum(eqx.Module):
    """One regression for each row, in the eigenvectors of its Y'Y."""

    eigenvalues: Matrix
    energy: Matrix  # the squared components of Y'ΔN
    events: Vector
    at_risk: Vector

    def norms(self, eta: Vector) -> tuple[Vector, Vector, Vector]:
        """The squared solution norm g, its derivative, and the squared residual norm h."""
        shrink = ratio(1.0, self.eigenvalues + eta[:, None])
        explained = ratio(self.energy, self.eigenvalues)
        residual = jnp.maximum(self.events - explained.sum(1), 0)
        h = residual + (explained * (eta[:, None] * shrink) ** 2).sum(1)
        return (self.energy * shrink**2).sum(1), -2 * (self.energy * shrink**3).sum(1), h

    def curvature(self, eta: Vector) -> Vector:
        """The curvature of the L-curve (log h / 2, log g / 2)."""
        g, slope, h = self.norms(eta)
        return (
            -2
            * g
            * h
            * (g * h + eta * slope * (h + eta * g))
            / (slope * (eta**2 * g**2 + h**2) ** 1.5)
        )

    def printed_curvature(self, eta: Vector) -> Vector:
        """The anonymous thesis's (4.2.2), which mixes two parametrisations."""
        g, slope, h = self.norms(eta)
        top = eta**2 * slope * h + 2 * eta * g * h + eta**4 * g * slope
        return 2 * g * h * top / (slope * (eta**2 * g**2 + h**2) ** 1.5)

    def gcv(self, eta: Vector) -> Vector:
        trace = ratio(self.eigenvalues, self.eigenvalues + eta[:, None]).sum(1)
        return self.norms(eta)[2] / (self.at_risk - trace) ** 2


def _golden(cost: Callable[[Vector], Vector], low: Vector, high: Vector) -> Vector:
    """A local minimum in each row's bracket, by golden sections."""

    def narrow(_: int, bracket: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        low, high = bracket
        left = high - _GOLDEN * (high - low)
        right = low + _GOLDEN * (high - low)
        lower = cost(left) <= cost(right)
        return jnp.where(lower, low, left), jnp.where(lower, right, high)

    return jnp.add(*lax.fori_loop(0, 36, narrow, (low, high))) / 2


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
    kept = jnp.arange(len(original))[None] >= design.singular.sum(1, keepdims=True)
    eigenvalues = jnp.where(kept, jnp.maximum(eigenvalues, epsilon() * eigenvalues[:, -1:]), 0)
    vectors = original @ (vectors * kept[:, None, :])
    response = tie_sum(rows, rows.deaths[:, None] * design.z)
    energy = jnp.einsum("nij,ni->nj", vectors, response) ** 2
    spectrum = Spectrum(eigenvalues, energy, tie_sum(rows, rows.deaths), at_risk(rows, rows.weight))
    zero = jnp.zeros_like(rows.weight)
    if rule == "lcurve-printed":
        eta = _golden(lambda eta: -spectrum.printed_curvature(eta), zero, zero + 1)
    else:
        eta = _global(spectrum.gcv if rule == "gcv" else lambda eta: -spectrum.curvature(eta), zero)
    return (vectors / (eigenvalues + eta[:, None])[:, None, :]) @ vectors.mT, eta
