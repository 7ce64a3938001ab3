"""What all predicted curves can do."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.tracing import as_float
from ..base.precision import ratio
from ..base.types import ByTime, Floats, Host, Scalar, Times, Vector

Sums = Float[Array, " 8"]


class Moments(NamedTuple):
    """The distribution F of the time T, up to a horizon τ."""

    chance: Floats  # P(T <= τ)
    first: Floats  # ∫ t dF
    second: Floats  # ∫ t² dF


class Window(NamedTuple):
    """The time up to a horizon, with an origin and a unit in which its moments do not cancel."""

    horizon: Scalar
    origin: Scalar
    unit: Scalar

    def conditional(self, moments: Moments) -> Float[Array, "... 8"]:
        """Whether T can fall by the horizon; and then its mean, that squared, and its variance.

        The same four follow, each times the chance that it does.
        """
        chance, first, second = moments
        mean = ratio(first, chance)
        variance = (ratio(second, chance) - mean**2) / self.unit**2
        mean = (mean - self.origin) / self.unit
        parts = jnp.stack([jnp.ones_like(mean), mean, mean**2, variance], -1)
        return jnp.concatenate([(chance != 0)[..., None] * parts, chance[..., None] * parts], -1)


def tanh_sinh(count: int) -> tuple[Host, Host]:
    """Nodes and weights on (0, 1), which suit a function that is steep at either end."""
    step = np.linspace(-3, 3, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(step)))
    weights = np.cosh(step) * nodes * nodes[::-1]
    return nodes, weights / weights.sum()


class Curves(eqx.Module):
    """A predicted curve for each of some subjects.

    A new kind implements `hazard`, and gets the rest. It overrides `moments` if its curves have
    steps, or if times can be negative.
    """

    @abc.abstractmethod
    def hazard(self, times: Times) -> ByTime:
        """The cumulative hazard, subjects x times."""

    def raw_hazard(self, times: Times) -> ByTime:
        """The same, even where the model lets it fall."""
        return self.hazard(times)

    def chance(self, times: Times) -> ByTime:
        """The chance of the event by each time."""
        return -jnp.expm1(-self.hazard(times))

    def moments(self, horizon: Scalar) -> Moments:
        """By quadrature of the chance that is still to come."""
        whole = self.chance(horizon[None])[:, 0]

        def add(sums: Floats, nodes: tuple[Times, ...]) -> tuple[Floats, None]:
            # By parts, ∫ tᵏ dF is ∫ k tᵏ⁻¹ (F(τ) - F(t)) dt, which needs no density.
            times, width = nodes
            later = whole[:, None] - self.chance(times)
            return sums + later @ jnp.column_stack([width, 2 * times * width]), None

        # Sixteen nodes at a time, which bounds the memory.
        nodes = tuple(horizon * as_float(array.reshape(-1, 16)) for array in tanh_sinh(192))
        first, second = lax.scan(add, jnp.zeros((len(whole), 2)), nodes)[0].T
        return Moments(whole, first, second)

    def mean_moments(self, share: Vector, window: Window) -> Sums:
        """The mean over the subjects of `window.conditional`."""
        return share @ window.conditional(self.moments(window.horizon))
