"""What the models with a step baseline share."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...base.precision import epsilon, ratio, root
from ...base.types import ByTime, Floats, Host, Scalar, Times, Vector
from ...curves.baseline import Baseline, pooled_baseline
from ...curves.hazard_path import HazardPath
from ...curves.paths import PathCurves, ScoredCurves
from ...data.course import Course
from ...data.rows import Subjects
from ...numerics.blocks import map_blocks
from ...saving.fields import check_baseline, require
from ...saving.privacy import POOL, Exits, with_pooled_errors
from ..model import Model

_HALF = np.log(2) - 1e-12  # the cumulative hazard at which the risk is a half, less rounding


def first_half(model: Model, subjects: Subjects, times: Times, smooth: bool) -> Vector:
    """When each risk reaches a half, for curves that step at these times.

    If `smooth`, their hazards also grow evenly in between.
    """
    moment = max(1e-7, 8 * epsilon())  # relative to a time; any less would tie with it
    if smooth:  # a time just before each step tells the even growth from the step
        times = jnp.append(times, times * (1 - moment))
    times = jnp.sort(times)

    def block(some: Subjects) -> Vector:
        hazard = -jnp.log1p(-jnp.minimum(model.curves_for(some).chance(times), 0.999999))
        place = jnp.argmax(hazard >= _HALF, 1)
        before = jnp.take_along_axis(hazard, place[:, None] - 1, 1)[:, 0]
        after = jnp.take_along_axis(hazard, place[:, None], 1)[:, 0]
        width = times[place] - times[place - 1]
        width = jnp.where(smooth & (width > 2 * moment * times[place]), width, 0)
        median = times[place] - width * ratio(after - np.log(2), after - before)
        return jnp.where(after >= _HALF, median, jnp.nan)

    return map_blocks(block, subjects, 64)


class StepModel(Model):
    """The cumulative hazard is a function of the baseline's values at the same time.

    A fit makes the `baseline` only when it is asked for. For curves it is a path with a knot at
    each row, which has a fixed shape under `jit`. For intervals and files it is a table at the
    event times, with its errors.
    """

    baseline: HazardPath | Baseline | None = None

    ends_with_follow_up: ClassVar[bool] = True

    @abc.abstractmethod
    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        """That function before any `link`, given each subject's row of the baseline.

        It is linear in the baseline.
        """

    @abc.abstractmethod
    def curves_for(self, subjects: Subjects) -> PathCurves | ScoredCurves: ...

    def hazard_at(self, subjects: Subjects, times: ByTime) -> ByTime:
        return self.curves_for(subjects).own_hazard(times)

    def step_times(self) -> Times:
        return jnp.sort(self.path.knots.time)

    @property
    def path(self) -> HazardPath:
        assert self.baseline is not None
        return self.baseline.path() if isinstance(self.baseline, Baseline) else self.baseline

    @property
    def table(self) -> Baseline:
        assert isinstance(self.baseline, Baseline)
        return self.baseline

    def path_to_tabulate(self) -> HazardPath:
        """The `path` in a table's terms: at the `centre`, and in the data's own columns."""
        return self.path

    def with_table(self, table: Baseline) -> Self:
        return self.replace(baseline=table)

    @property
    def has_errors(self) -> bool:
        return self.table.variance is not None

    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        def hazard(model: Self, values: Floats, subject: Subjects) -> Scalar:
            return model.link(model.raw_hazard(values, subject))[0]

        return self.error_of(hazard, horizon, subjects)

    def error_of(self, figure: Callable[..., Scalar], time: Scalar, *subjects: Subjects) -> Vector:
        """By the delta method, that of `figure(model, baseline, *rows)` for each of the rows.

        The baseline is read at this time, in the stratum of the first `subjects`.
        """
        stratum = subjects[0].stratum
        table = self.table
        path = self.path
        assert table.slopes is not None and table.variance is not None
        place = (path.passed(time[None])[:, 0] - 1)[stratum]

        def of_estimates(values: Floats, parameters: Floats, rows: tuple[Subjects, ...]) -> Scalar:
            model = self.with_parameters(parameters)
            return figure(model, values[None], *(row.as_one_row() for row in rows))

        values = path.basis_at(time[None])[stratum, 0]
        parameters = jnp.concatenate([self.beta, self.extra])
        gradients = jax.vmap(jax.grad(of_estimates, (0, 1)), (0, None, 0))
        by_baseline, by_parameters = gradients(values, parameters, subjects)

        # The baseline's estimate moves with the parameters' too; the rest of its error is
        # independent of theirs.
        by_parameters += jnp.einsum("nq,nqm->nm", by_baseline, table.slopes[place])
        of_baseline = jnp.einsum("nq,nqr,nr->n", by_baseline, table.variance[place], by_baseline)
        of_parameters = ((by_parameters @ self.cov) * by_parameters).sum(1)
        return root(of_baseline + of_parameters)

    def error_after(self, course: Course, start: Vector, stop: Vector) -> Vector:
        """Given the parameters, what the baseline gains in separate spans is taken as independent.

        Each piece has two spans: up to the start, and from there to the stop.
        """
        table = self.table
        path = self.path
        assert table.slopes is not None and table.variance is not None
        edges = course.edges(jnp.column_stack([start, stop]))
        # The span after the start opens at the later of the piece's opening and the start.
        later = jnp.maximum(edges[..., 1], start[:, None])
        times = jnp.stack([edges[:, :-1, 0], later[:, :-1], edges[:, 1:, 0], later[:, 1:]], 2)
        stratum = course.flat().stratum
        first, passed = path.own_places(stratum, times.reshape(-1, 4))
        place = jnp.maximum(passed - 1, first[:, None])

        def gained(at_times: Floats) -> Floats:
            """Subjects x pieces x spans, and then the values' own axes."""
            at_times = at_times.reshape(*times.shape, *at_times.shape[2:])
            return at_times[:, :, 2:] - at_times[:, :, :2]

        def hazard(gains: Floats, parameters: Floats, pieces: Subjects) -> Scalar:
            model = self.with_parameters(parameters)
            before, after = (model.raw_hazard(gains[:, span], pieces).sum() for span in (0, 1))
            return model.link(before + after) - model.link(before)

        gains = gained(path.own_basis(stratum, times.reshape(-1, 4)))
        parameters = jnp.concatenate([self.beta, self.extra])
        gradients = jax.vmap(jax.grad(hazard, (0, 1)), (0, None, 0))
        by_gains, by_parameters = gradients(gains, parameters, course.pieces)

        by_parameters += (by_gains[..., None] * gained(table.slopes[place])).sum((1, 2, 3))
        products = by_gains[..., None] * by_gains[..., None, :]
        of_baseline = (products * gained(table.variance[place])).sum((1, 2, 3, 4))
        of_parameters = ((by_parameters @ self.cov) * by_parameters).sum(1)
        return root(jnp.maximum(of_baseline, 0) + of_parameters)

    def median(self, subjects: Subjects) -> Vector:
        times = jnp.asarray(self.table.time)
        return first_half(self, subjects, times, smooth=self.table.stepped is not None)

    def only_at(self, horizons: Host) -> Self:
        table = self.table.on([horizons] * self.table.n_strata)
        return super().only_at(horizons).with_table(table.replace(stepped=None))

    def with_errors_mapped(self, matrix: Host) -> Self:
        model = super().with_errors_mapped(matrix)
        if self.table.slopes is None:
            return model
        slopes = self.table.slopes @ np.linalg.pinv(matrix)
        return model.with_table(self.table.replace(slopes=slopes))

    @classmethod
    def pooled(cls, models: Sequence[Self]) -> Self:
        pooled = super().pooled(models)
        have_errors = all(model.has_errors for model in models)
        table = pooled_baseline(
            baselines=[model.table for model in models],
            parameters=np.array([model.parameters() for model in models]),
            covs=[np.asarray(model.cov) for model in models],
            cov=np.asarray(pooled.cov) if have_errors else None,
        )
        return pooled.with_table(table)

    def baselines(self) -> list[Baseline]:
        return [self.table]

    def clock(self) -> Host:
        """What the baseline's `slopes` grow with, while the risk set's mean stands still."""
        return np.asarray(self.table.value, float)[:, 0]

    def with_pooled_errors(self, horizons: Host | None) -> Self:
        exits = self.description.exits
        late = self.description.first_entry is not None
        return self.pooled_over(exits[0] if exits else None, horizons, late)

    def pooled_over(self, exits: Exits | None, horizons: Host | None, late: bool) -> Self:
        """`with_pooled_errors`, given who left the baseline's risk sets when, if that is known."""
        model = self
        beta = np.asarray(self.beta)
        steps = len(self.table.time) - self.table.n_strata
        if steps < POOL and beta.any():
            # The centre is the mean of a few events. Another with the same score serves too.
            model = self.recentred(beta * (beta @ self.centre) / (beta @ beta))
        table = with_pooled_errors(model.table, model.clock(), exits, horizons, late=late)
        return model.with_table(table)

    def check_steps(self, slopes: int, extra: int, functions: int) -> None:
        """`check_fields`, for so many parameters and functions of time."""
        self.check_parameters(slopes, extra)
        require(isinstance(self.baseline, Baseline), "baseline")
        check_baseline(self.table, self.schema.n_strata, functions, slopes + extra)
        require(self.cov is not None or not self.has_errors, "cov")
