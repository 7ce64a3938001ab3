"""Models whose baseline is a few numbers."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..base.precision import root
from ..base.types import Count, Floats, Scalar, Vector
from ..data.course import Course
from ..data.rows import Subjects
from .model import Model
from .structure import LinearScore

_REACH = 40  # in log time: how far from its start the search for a median can go
_HALVINGS = 56  # enough to use up a float64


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

            def halve(_: Count, state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
                log_time, step = state
                early = curve.chance(jnp.exp(log_time)[None])[0, 0] < 0.5
                return log_time + jnp.where(early, step, -step), step / 2

            first_step = jnp.full_like(start, _REACH / 2)
            log_time, _ = lax.fori_loop(0, _HALVINGS, halve, (start, first_step))
            inside = jnp.abs(log_time - start) < _REACH - 0.1
            return jnp.where(inside, jnp.exp(log_time), jnp.nan)

        return jax.vmap(median_of)(subjects)


class ParametricModel(LinearScore, SmoothModel):
    """A smooth model with one linear predictor. A new family names its `model` and its curves.

    Its `curves_for` reads the slopes through `risk`, and the baseline's parameters from `extra`.
    """
