"""Models whose baseline is a few numbers."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..base.precision import root
from ..base.types import Floats, Scalar, Vector
from ..data.course import Course
from ..data.rows import Subjects
from ..numerics.bisection import EDGE, log_crossing
from .model import Model
from .structure import LinearScore


class SmoothModel(Model):
    """Its curves are smooth in `beta` and `extra`, so autodiff gives their errors."""

    kind = "parametric"

    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        def cumulative_hazard(model: Self, subject: Subjects) -> Scalar:
            return model.curves_for(subject).hazard(horizon[None])[0, 0]

        return self.error_of(cumulative_hazard, subjects)

    def error_after(self, course: Course, start: Vector, stop: Vector) -> Vector:
        def hazard(model: Self, course: Course, start: Vector, stop: Vector) -> Scalar:
            return model.hazard_after(course, start, stop[:, None])[0, 0]

        return self.error_of(hazard, course, start, stop)

    def error_of(self, figure: Callable[..., Scalar], *subjects: PyTree[Floats]) -> Vector:
        """By the delta method, that of `figure(model, *rows)` for each row of the `subjects`."""

        def of_parameters(parameters: Floats, rows: tuple[PyTree[Floats], ...]) -> Scalar:
            rows = jax.tree.map(lambda value: value[None], rows)
            return figure(self.with_parameters(parameters), *rows)

        parameters = jnp.concatenate([self.beta, self.extra])
        gradient = jax.vmap(jax.grad(of_parameters), (None, 0))(parameters, subjects)
        return root(((gradient @ jnp.asarray(self.cov)) * gradient).sum(1))

    def typical_log_time(self) -> Scalar:
        """Where the search for a median starts."""
        return jnp.zeros(())

    def median(self, subjects: Subjects) -> Vector:
        """By bisection in log time."""
        start = self.typical_log_time()

        def median_of(subject: Subjects) -> Scalar:
            curve = self.curves_for(subject.as_one_row())

            log_time = log_crossing(lambda time: curve.chance(time[None])[0, 0] < 0.5, start)
            inside = jnp.abs(log_time - start) < EDGE
            return jnp.where(inside, jnp.exp(log_time), jnp.nan)

        return jax.vmap(median_of)(subjects)


class ParametricModel(LinearScore, SmoothModel):
    """A smooth model with one linear predictor. A new family names its `model` and its curves.

    Its `curves_for` reads the slopes through `risk`, and the baseline's parameters from `extra`.
    """
