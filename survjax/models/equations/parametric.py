"""Equations whose baseline is a few numbers."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.precision import root
from ...base.types import Floats, Host, Scalar, Vector
from ...curves import DistributionCurves
from ...curves.spline import Knots, SplineCurves
from ...data.rows import Subjects
from .base import Equation


class _Parametric(Equation):
    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        def hazard(values: Floats, one: Subjects) -> Scalar:
            alone = jax.tree.map(lambda part: part[None], one)
            return self.with_parameters(values).curves(alone).hazard(horizon[None])[0, 0]

        values = jnp.concatenate([self.coef, self.extra])
        gradient = jax.vmap(jax.grad(hazard), (None, 0))(values, subjects)
        return root(((gradient @ self.cov) * gradient).sum(1))


class Accelerated(_Parametric):
    """`extra` holds the outcome's location at the centre, and the log of each stratum's scale."""

    dist: str = eqx.field(static=True)

    kind = "accelerated"

    def curves(self, subjects: Subjects) -> DistributionCurves:
        scale = jnp.exp(self.extra[1:])[subjects.stratum]
        return DistributionCurves(self.extra[0] + self.score(subjects), scale, self.dist)

    def median(self, subjects: Subjects) -> Vector:
        return self.curves(subjects).quantile(jnp.array([0.5]))[:, 0]

    def recentred(self, centre: Host) -> Self:
        p = len(self.coef)
        shift = centre - np.asarray(self.centre)

        def change(values: Host) -> Host:
            return values + (np.arange(len(values)) == p) * (shift @ values[:p])

        return self.mapped(change).replace(centre=centre)


class Spline(_Parametric):
    """`extra` holds each stratum's spline at the centre, and then each varying column's own.

    A column's spline opens with its `coef`, which `extra` leaves out.
    """

    knots: Knots
    scale: str = eqx.field(static=True)
    varying: tuple[int, ...] = eqx.field(static=True)

    kind = "spline"

    def splines(self, xp: Any = jnp) -> tuple[Floats, Floats]:
        """The strata's, and what a unit of each column adds."""
        k = len(self.knots)
        count = len(self.varying)
        first = len(self.extra) - count * (k - 1)
        member = np.arange(len(self.coef))[:, None] == np.array(self.varying, int)[None]
        changes = xp.asarray(member, self.extra.dtype) @ self.extra[first:].reshape(count, k - 1)
        return self.extra[:first].reshape(-1, k), xp.column_stack([self.coef, changes])

    def curves(self, subjects: Subjects) -> SplineCurves:
        level, effects = self.splines()
        own = level[subjects.stratum].at[:, 0].add(self.score(subjects))
        if self.varying:
            own = own.at[:, 1:].add((subjects.x - self.centre[None]) @ effects[:, 1:])
        return SplineCurves(own, self.knots, self.scale)

    def median(self, subjects: Subjects) -> Vector:
        def one(coefficients: Floats) -> Scalar:
            curve = SplineCurves(coefficients[None], self.knots, self.scale)

            def halve(_: Any, state: Any) -> Any:
                early = curve.chance(jnp.exp(state[0])[None])[0, 0] < 0.5
                return state[0] + jnp.where(early, state[1], -state[1]), state[1] / 2

            middle = self.knots.mean()
            found = lax.fori_loop(0, 56, halve, (middle, 0 * middle + 20))[0]
            return jnp.where(jnp.abs(found - middle) < 39.9, jnp.exp(found), jnp.nan)

        return jax.vmap(one)(self.curves(subjects).coefficients)

    def recentred(self, centre: Host) -> Self:
        p = len(self.coef)
        shift = centre - np.asarray(self.centre)

        def change(values: Host) -> Host:
            level, effects = self.with_parameters(values).splines(np)
            moved = np.ravel(level + (shift @ effects)[None])
            return np.concatenate([values[:p], moved, values[p + level.size :]])

        return self.mapped(change).replace(centre=centre)
