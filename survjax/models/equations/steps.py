"""Equations whose baseline is estimated at the event times."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...base.precision import epsilon, ratio, root
from ...base.types import Floats, Host, Scalar, Times, Vector
from ...curves import AdditiveCurves, MarginalCurves, PathCurves, ProportionalCurves
from ...curves.hazard_path import HazardPath
from ...data.risksets import lies_past
from ...data.rows import Subjects
from ...numerics.blocks import map_blocks
from ...numerics.envelope import envelope_lines
from .base import Equation
from .baseline import Baseline, pooled_baseline


def first_half(equation: Equation, subjects: Subjects, times: Times, smooth: bool) -> Vector:
    """When each risk reaches a half, for curves that step at these times.

    If `smooth`, their hazards also grow evenly in between.
    """
    moment = max(1e-7, 8 * epsilon())  # relative to a time; any less would tie with it
    times = jnp.sort(jnp.append(times, times * (1 - moment)) if smooth else times)

    def block(some: Subjects) -> Vector:
        hazard = -jnp.log1p(-jnp.minimum(equation.curves(some).chance(times), 0.999999))
        place = jnp.argmax(hazard >= np.log(2) - 1e-12, 1)
        low, high = (jnp.take_along_axis(hazard, k[:, None], 1)[:, 0] for k in (place - 1, place))
        width = times[place] - times[place - 1]
        width = jnp.where(smooth & (width > 2 * moment * times[place]), width, 0)
        found = times[place] - width * ratio(high - np.log(2), high - low)
        return jnp.where(high >= np.log(2) - 1e-12, found, jnp.nan)

    return map_blocks(block, subjects, 64)


class Stepped(Equation):
    """The cumulative hazard is a function of the baseline's values at the same time."""

    baseline: Baseline

    @abc.abstractmethod
    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        """That function, given each subject's row of the baseline."""

    @staticmethod
    @abc.abstractmethod
    def path_of(fit: Any) -> HazardPath:
        """A fit's baseline at its centre, with a knot at each row."""

    @property
    def has_errors(self) -> bool:
        return self.baseline.variance is not None

    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        table = self.baseline
        path = self.baseline.path()
        assert table.slopes is not None and table.variance is not None
        place = (path.passed(horizon[None])[:, 0] - 1)[subjects.stratum]

        def hazard(values: Floats, parameters: Floats, one: Subjects) -> Scalar:
            alone = jax.tree.map(lambda part: part[None], one)
            return self.with_parameters(parameters).raw_hazard(values[None], alone)[0]

        values = path.basis_at(horizon[None])[subjects.stratum, 0]
        own, shared = jax.vmap(jax.grad(hazard, (0, 1)), (0, None, 0))(
            values, jnp.concatenate([self.coef, self.extra]), subjects
        )
        shared = shared + jnp.einsum("nq,nqm->nm", own, table.slopes[place])
        given = jnp.einsum("nq,nqr,nr->n", own, table.variance[place], own)
        return root(given + ((shared @ self.cov) * shared).sum(1))

    def median(self, subjects: Subjects) -> Vector:
        return first_half(self, subjects, self.baseline.time, self.baseline.stepped is not None)

    def only_at(self, horizons: Host) -> Self:
        table = self.baseline.on([horizons] * self.baseline.n_strata)
        return super().only_at(horizons).replace(baseline=table.replace(stepped=None))

    def clock(self) -> Host:
        """What the baseline's `slopes` grow with, while the risk set's mean stands still."""
        return np.asarray(self.baseline.value, float)[:, 0]

    def after(self, matrix: Host) -> Self:
        if (slopes := self.baseline.slopes) is None:
            return super().after(matrix)
        table = self.baseline.replace(slopes=slopes @ np.linalg.pinv(matrix))
        return super().after(matrix).replace(baseline=table)

    @classmethod
    def pooled(cls, equations: Sequence[Self]) -> Self:
        found = super().pooled(equations)
        parameters = [one.parameters() for one in equations]
        tables = [one.baseline for one in equations]
        covs = [one.cov for one in equations]
        cov = np.asarray(found.cov) if all(one.has_errors for one in equations) else None
        return found.replace(baseline=pooled_baseline(tables, np.array(parameters), covs, cov))


def _at_centre(fit: Any) -> Any:
    """The curves of a subject at the centre in each stratum."""
    count = fit.data.rows.n_strata
    return fit.curves_for(Subjects(jnp.tile(fit.centre, (count, 1)), None, jnp.arange(count)))


class Proportional(Stepped):
    """The baseline times exp(score); over a gamma frailty, if `extra` holds its variance."""

    kind = "proportional"

    def curves(self, subjects: Subjects) -> ProportionalCurves:
        parts = self.baseline.path(), self.score(subjects), subjects.stratum
        return (
            MarginalCurves(*parts, self.extra[0]) if len(self.extra) else ProportionalCurves(*parts)
        )

    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        curves = self.curves(subjects)
        return curves.link((values * curves.multipliers(curves.score))[:, 0])

    @staticmethod
    def path_of(fit: Any) -> HazardPath:
        path = (curves := _at_centre(fit)).path
        return HazardPath(
            path.knots, path.jump * curves.multipliers(curves.score)[path.knots.stratum]
        )

    def recentred(self, centre: Host) -> Self:
        shift = centre - np.asarray(self.centre)
        table = self.baseline
        factor = np.exp(shift @ np.asarray(self.coef))
        value = np.asarray(table.value)
        changes = {"value": factor * value}
        if table.slopes is not None and table.variance is not None:
            moved = value[..., None] * np.pad(shift, (0, len(self.extra)))[None, None]
            changes |= {
                "slopes": factor * (table.slopes + moved),
                "variance": factor**2 * table.variance,
            }
        return self.replace(centre=centre, baseline=table.replace(**changes))


class Additive(Stepped):
    """The baseline's first function, plus the score times its second, the time observed."""

    kind = "additive"

    def curves(self, subjects: Subjects) -> AdditiveCurves:
        return AdditiveCurves(self.baseline.path(), self.score(subjects), subjects.stratum)

    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        return values[:, 0] + values[:, 1] * self.score(subjects)

    @staticmethod
    def path_of(fit: Any) -> HazardPath:
        return _at_centre(fit).path

    def clock(self) -> Host:
        return np.asarray(self.baseline.value, float)[:, 1]

    def only_at(self, horizons: Host) -> Self:
        """A hazard counts at its highest so far, so the times at which any can peak stay too."""
        table = self.baseline
        time = np.asarray(table.time, float)
        kept = []
        for steps in table.steps():
            peaks = [horizons]
            for horizon in horizons:
                own = np.arange(steps.start, steps.stop)[lies_past(horizon, time[steps])]
                level, slope = np.asarray(table.value, float)[own].T
                peaks.append(time[own[envelope_lines(level, slope)]])
            kept.append(np.unique(np.concatenate(peaks)))
        cut = table.on(kept).replace(stepped=None)
        if cut.slopes is not None and cut.variance is not None:
            # No interval is ever asked for at a peak.
            asked = np.isin(cut.time, horizons)[:, None, None]
            cut = cut.replace(slopes=cut.slopes * asked, variance=cut.variance * asked)
        return super().only_at(horizons).replace(baseline=cut)

    def recentred(self, centre: Host) -> Self:
        shift = centre - np.asarray(self.centre)
        table = self.baseline
        value = np.asarray(table.value)
        first = np.array([[1.0, 0.0]])
        changes = {"value": value + value[:, 1:] * first * (shift @ np.asarray(self.coef))}
        if table.slopes is not None:
            changes["slopes"] = table.slopes + (value[:, 1:] * first)[..., None] * shift[None, None]
        return self.replace(centre=centre, baseline=table.replace(**changes))


class Varying(Stepped):
    """The baseline holds Aalen's cumulative regression functions, and there is no `coef`."""

    kind = "varying"

    def curves(self, subjects: Subjects) -> PathCurves:
        columns = jnp.pad(subjects.x, ((0, 0), (1, 0)), constant_values=1)
        return PathCurves(self.baseline.path(), columns, subjects.stratum)

    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        return values[:, 0] + (values[:, 1:] * subjects.x).sum(1)

    @staticmethod
    def path_of(fit: Any) -> HazardPath:
        path = fit.curves_for(fit.data.rows.subjects()).path
        return HazardPath(path.knots, fit.original(path.jump))

    def recentred(self, centre: Host) -> Self:
        return self
