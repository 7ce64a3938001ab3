"""Baseline hazards, given by their integrals."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from ..base.types import Scalar, Vector
from .parameters import as_root, bisect, of_time, parameter


def invert(cumulative: Callable[[Vector], Vector], target: Vector) -> Vector:
    """When an increasing function reaches each target; infinite if it never does."""
    log_time = bisect(lambda u: cumulative(jnp.exp(u)) < target, jnp.zeros_like(target))
    never = log_time > 39.9  # the bisection ran to the end of its range
    # A time that never comes has no gradient, and a finite stand-in keeps NaN out of the others'.
    log_time = as_root(lambda u: cumulative(jnp.exp(u)) - target, jnp.where(never, 0, log_time))
    return jnp.where(never, jnp.inf, jnp.exp(log_time))


class Baseline(eqx.Module):
    """A cumulative hazard, as a function of time."""

    @abc.abstractmethod
    def __call__(self, time: Vector) -> Vector: ...

    def inverse(self, hazard: Vector) -> Vector:
        return invert(self, hazard)


class Constant(Baseline):
    """A constant hazard."""

    rate: Scalar = parameter(1.0, name="A hazard", low=0)

    def __call__(self, time: Vector) -> Vector:
        return self.rate * time

    def inverse(self, hazard: Vector) -> Vector:
        return hazard / self.rate


class Power(Baseline):
    """The hazard `scale * t**power`: `Power(1)` is t, and `Power(-0.5, 0.5)` is 1/(2√t)."""

    power: Scalar = parameter(name="power", low=-0.999)
    scale: Scalar = parameter(1.0, name="A hazard", low=0)

    def __call__(self, time: Vector) -> Vector:
        return self.scale * time ** (self.power + 1) / (self.power + 1)

    def inverse(self, hazard: Vector) -> Vector:
        return (hazard * (self.power + 1) / self.scale) ** (1 / (self.power + 1))


class Cumulative(Baseline):
    """Any cumulative hazard, written with `jax.numpy`; it is inverted numerically."""

    function: Callable[[Vector], Vector]

    def __call__(self, time: Vector) -> Vector:
        return of_time("baseline", self.function, time)
