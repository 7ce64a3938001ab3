"""Product limits of many subjects over many small steps, in time linear in both.

A subject with multipliers m has the steps aₖ·m. Over a stretch of steps, Π(1 - aₖ·m) is a
polynomial in m, and so is each cause's share of what is lost. If the stretch holds the hazard h,
the terms past the eighth degree add up to less than h⁹/9!. Stretches that grow with the hazard so
far keep that small for any m: where h is large, nobody with that m is left.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..base.precision import float_type, ratio
from ..base.types import Coefs, Floats, Host, Index, Mask, Matrix
from ..numerics.scans import previous, running_max, running_sum
from ..numerics.segments import group_sums

DEGREE = 8
STRETCHES = 384
# as shares of the hazard so far
_LARGE_STEP = 0.03
_ROOM_FOR_ONE = 0.1


def term_count(columns: int) -> int:
    return math.comb(DEGREE + columns, columns) - 1


@functools.cache
def _monomials(columns: int) -> tuple[Host, Host, Host]:
    """A table of terms has a row for each degree, and a place for each power of the later columns.

    This gives, for each column, the place from which multiplying by it leads to each place; the
    entries of the table that are in use; and their exponents.
    """
    powers = [
        p for p in itertools.product(range(DEGREE + 1), repeat=columns - 1) if sum(p) <= DEGREE
    ]
    place = {power: k for k, power in enumerate(powers)}

    def source(power: tuple[int, ...], column: int) -> int:
        """The place with one power less of this column; past the end if there is none."""
        lower = tuple(exponent - (later == column) for later, exponent in enumerate(power, 1))
        return place.get(lower, len(powers))

    sources = [[source(power, column) for power in powers] for column in range(columns)]
    table = [(degree - sum(p), *p) for degree in range(1, DEGREE + 1) for p in powers]
    used = [k for k, exponents in enumerate(table) if exponents[0] >= 0]
    return np.array(sources), np.array(used), np.array(table)[used]


def stretch_of(steps: Matrix, stratum: Index, n_strata: int) -> Index:
    """Each step's stretch within its stratum, below `STRETCHES`. A large step stands alone."""
    steps = lax.stop_gradient(steps)
    same = stratum == jnp.roll(stratum, 1)
    growth = ratio(steps, running_sum(steps, same))
    room = jnp.where(growth.max(1) > _LARGE_STEP, _ROOM_FOR_ONE, growth.mean(1))
    whole = group_sums(room, stratum, n_strata, ordered=True)[stratum]
    middle = ratio(running_sum((room + same * previous(room)) / 2, same), whole)
    stretch = jnp.clip((STRETCHES * middle).astype(jnp.int32), 0, STRETCHES - 1)
    # A running sum that is taken as a tree can fall by rounding, but the stretches must not.
    return running_max(stretch, same)


class Shares(NamedTuple):
    """Of those who enter a stretch, the shares that it takes; stretches x subjects."""

    total: Floats
    by_cause: Floats
    error: Floats  # a bound for both


class Stretches(NamedTuple):
    """For each stretch, the polynomials for the share that it takes in all, and by some columns."""

    total: Float[Array, "b terms"]
    by_cause: Float[Array, "b terms"]
    hazard: Float[Array, "b q"]
    peak: Float[Array, "b q"]  # no single step exceeds it
    several: Bool[Array, " b"]  # whether it has more than one step
    unit: Coefs  # of each column, which keeps the powers in range

    @staticmethod
    def of(steps: Matrix, counted: Host, stretch: Int[Array, " k"], count: int) -> "Stretches":
        sources, used, _ = _monomials(steps.shape[1])
        unit = lax.stop_gradient(jnp.where(steps.sum(0) > 0, steps.sum(0), 1))
        steps = steps / unit[None]
        same = (stretch == jnp.roll(stretch, 1)).at[0].set(False)
        summed = functools.partial(group_sums, group=stretch, count=count, ordered=True)

        def next_degree(left: Matrix, _: None) -> tuple[Matrix, tuple[Matrix, Matrix]]:
            """`left` holds one degree's terms of the product just before each step."""
            padded = jnp.pad(left, ((0, 0), (0, 1)))
            each = [steps[:, c, None] * padded[:, source] for c, source in enumerate(sources)]
            lost = functools.reduce(jnp.add, each)
            by_cause = functools.reduce(jnp.add, itertools.compress(each, counted))
            left = -jnp.where(same[:, None], previous(running_sum(lost, same)), 0)
            return left, (summed(lost), summed(by_cause))

        one = jnp.zeros((len(steps), sources.shape[1]), steps.dtype).at[:, 0].set(1)
        tables = lax.scan(next_degree, one, length=DEGREE)[1]
        total, by_cause = (table.swapaxes(0, 1).reshape(count, -1)[:, used] for table in tables)
        fixed = lax.stop_gradient(steps)
        several = summed(jnp.any(fixed > 0, 1).astype(steps.dtype)) > 1
        return Stretches(
            total=total,
            by_cause=by_cause,
            hazard=summed(fixed),
            peak=jnp.sqrt(summed(fixed**2)),
            several=several,
            unit=unit,
        )

    def at(self, multipliers: Matrix) -> tuple[Shares, Mask]:
        """The shares, and the subjects whose multipliers' powers would overflow."""
        scaled = multipliers * self.unit[None]
        limit = np.finfo(float_type()).max ** (0.8 / DEGREE)
        too_large = jnp.any(scaled > limit, 1)
        scaled = jnp.minimum(scaled, limit).T
        powers = jnp.stack([scaled**power for power in range(DEGREE + 1)])
        exponents = _monomials(len(scaled))[2]
        terms = functools.reduce(jnp.multiply, (powers[e, c] for c, e in enumerate(exponents.T)))
        total = self.total @ terms
        by_cause = self.by_cause @ terms
        scaled = lax.stop_gradient(scaled)
        rest = jnp.minimum(self.hazard @ scaled, 9) ** (DEGREE + 1) / math.factorial(DEGREE + 1)
        error = self.several[:, None] * jnp.minimum(2 * rest + (self.peak @ scaled > 1), 1)
        # Where the series has not converged, any shares between 0 and 1 are within that bound.
        total = jnp.where(total < 0, 0, total)
        by_cause = jnp.where(by_cause < 0, 0, jnp.where(by_cause > total, total, by_cause))
        return Shares(total, by_cause, error), too_large
