"""Sums over risk sets, and their transposes: sums over the events that a row was at risk for."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..base.precision import epsilon, ratio
from ..base.types import Host, Mask, Numbers, PerRow, Times, Vector
from ..numerics.indexing import at, scattered
from ..numerics.scans import padded_sum, per_row, running_sum
from ..numerics.segments import group_sums
from .layout import TIE_TOLERANCE
from .rows import Rows

_FEW_SUMS = 32  # so many passes over the rows take less than sorting them into steps


def _not_entered(rows: Rows, values: PerRow) -> PerRow | int:
    """For each row, the sum of `values` over the rows that start at or after its time."""
    if rows.entry is None:
        return 0
    return rows.read(rows.cumulate(values[rows.entry.order], reverse=True), rows.entry.late)


def at_risk(rows: Rows, values: PerRow) -> PerRow:
    """For each event row, the sum of `values` over its risk set: start < time <= stop."""
    suffix = rows.cumulate(values, reverse=True)
    # Events lead their ties, so without tied events each one is the first row at its time.
    not_left = at(suffix, rows.tie_start) if rows.tied else suffix
    return not_left - _not_entered(rows, values)


def survivors(rows: Rows, values: PerRow) -> PerRow:
    """For each row, the sum of `values` over those at risk then who do not fail then."""
    suffix = rows.cumulate(values, reverse=True)
    return rows.read(suffix, rows.events_end) - _not_entered(rows, values)


def tie_sum(rows: Rows, values: PerRow) -> PerRow:
    """For each event row, the sum over the events tied with it. Censored rows must hold zero."""
    if not rows.tied:
        return values
    continues_tie = rows.tie_start != jnp.arange(rows.size)
    return at(running_sum(values, continues_tie), rows.tie_end - 1)


def risk_set(rows: Rows, index: Int[Array, "..."]) -> Bool[Array, "... n"]:
    """Which rows are at risk at the time of each row in `index`."""
    index = index[..., None]
    shape = (1,) * (index.ndim - 1) + (rows.size,)
    inside = rows.tie_end.reshape(shape) > index
    if rows.n_strata > 1:
        inside &= rows.stratum.reshape(shape) == rows.stratum[index]
    if rows.entry is not None:
        inside &= rows.entry.before.reshape(shape) <= index
    return inside


def leads_tie(rows: Rows) -> Mask:
    """Marks one row for each event time that carries weight."""
    return (rows.tie_start == jnp.arange(rows.size)) & rows.event & (tie_sum(rows, rows.deaths) > 0)


def nudged(times: Float[Array, "..."]) -> Float[Array, "..."]:
    """Times moved up by the tie tolerance, so that `time <= nudged(t)` includes ties with t."""
    return times * (1 + max(TIE_TOLERANCE, epsilon()) * jnp.sign(times))


def nudged_on_host(times: Numbers) -> Host:
    """`nudged` for concrete times, which needs no compiling and loses no digits in float32."""
    times = np.asarray(times, float)
    return times * (1 + max(TIE_TOLERANCE, epsilon()) * np.sign(times))


def lies_past(time: Numbers, end: Numbers) -> Host:
    """Whether concrete times come after an end, by more than rounding."""
    return np.asarray(np.asarray(time, float) > nudged_on_host(end))


def step_function(
    rows: "Rows | Knots", jumps: PerRow, times: Times
) -> Float[Array, "strata t ..."]:
    """In each stratum, the sum of the jumps at or before each of `times`."""
    shape = (len(times), rows.n_strata, *jumps.shape[1:])
    if rows.n_strata == 1 and math.prod(shape) <= _FEW_SUMS:
        passed = rows.time[None] <= nudged(times)[:, None]
        table = jnp.where(per_row(passed, jumps[None]), jumps[None], 0).sum(1, keepdims=True)
    else:
        # Each jump goes to the first of the sorted times that it reaches; then they accumulate.
        order = jnp.argsort(times)
        slot = jnp.searchsorted(nudged(times[order]), rows.time)
        table = group_sums(jumps, slot * rows.n_strata + rows.stratum, shape[0] * shape[1])
        table = scattered(running_sum(table.reshape(shape)), order)
    return jnp.where(per_row(jnp.isnan(times), table), jnp.nan, table).swapaxes(0, 1)


class EventTerms(eqx.Module):
    """The terms of a partial likelihood: one for each event row.

    Under Efron's rule the k-th of d tied events has the mean weight of the d, and sees a risk
    set from which the fraction k/d of each of them has left. Rows without weight do not count.
    """

    rows: Rows
    weight: Vector
    fraction: Vector | None  # k/d; None under Breslow's rule, or without ties

    @staticmethod
    def of(rows: Rows, ties: str) -> "EventTerms":
        if ties == "breslow" or not rows.tied:
            return EventTerms(rows, rows.deaths, None)
        present = rows.deaths > 0
        count = padded_sum(present.astype(jnp.int32))
        before_tie = at(count, rows.tie_start)
        k = (count[:-1] - before_tie).astype(rows.weight.dtype)  # from zero
        d = (at(count, rows.events_end) - before_tie).astype(rows.weight.dtype)
        mean_weight = ratio(tie_sum(rows, rows.deaths * present), d)
        weight = jnp.where(present, mean_weight, rows.deaths)
        return EventTerms(rows, weight, fraction=present * ratio(k, d))

    def total(self, values: PerRow) -> PerRow:
        """For each term, the sum of `values` over its risk set."""
        rows = self.rows
        if self.fraction is None:
            return at_risk(rows, values)
        suffix = rows.cumulate(values, reverse=True)
        # A mixture of the sums with and without the tied events needs no subtraction.
        gone = per_row(self.fraction, values)
        mixed = (1 - gone) * at(suffix, rows.tie_start) + gone * rows.read(suffix, rows.events_end)
        return mixed - _not_entered(rows, values)

    def while_at_risk(self, values: PerRow) -> PerRow:
        """For each row, the sum of `values` over the terms that it is at risk for."""
        rows = self.rows
        if self.fraction is None:
            prefix = rows.cumulate(values)
            result = at(prefix, rows.tie_end - 1) if rows.tied else prefix
        else:
            # An event sees what the fraction leaves of its own time's terms. The sums that are
            # subtracted are smaller than the result, so they cost no digits.
            prefix = rows.cumulate(values)
            left = rows.cumulate(per_row(self.fraction, values) * values)
            gone = at(left, rows.tie_end - 1) - rows.read(left, rows.tie_start - 1)
            result = at(prefix, rows.tie_end - 1) - jnp.where(per_row(rows.event, values), gone, 0)
        if rows.entry is not None:
            result = result - rows.read(prefix, rows.entry.before - 1)
        return result


class Knots(eqx.Module):
    """Every exit from risk and every entry into it, by stratum and time, exits first."""

    time: Float[Array, " k"]
    row: Int[Array, " k"]
    sign: Int[Array, " k"]  # +1 for an exit and -1 for an entry
    stratum: Int[Array, " k"]
    n_strata: int = eqx.field(static=True)

    @staticmethod
    def at_exits(rows: Rows) -> "Knots":
        """The exits alone, which are all that a step function needs."""
        index = jnp.arange(rows.size)
        return Knots(rows.time, index, jnp.ones_like(index), rows.stratum, rows.n_strata)

    def cumulate(self, values: Float[Array, "k ..."]) -> Float[Array, "k ..."]:
        """Running sums that restart in each stratum."""
        return running_sum(values, self.stratum == jnp.roll(self.stratum, 1))

    def at_risk(self, values: PerRow) -> Shaped[Array, "k ..."]:
        """The sum of `values` over those at risk just before each knot."""
        moved = values[self.row]
        same = self.stratum == jnp.roll(self.stratum, -1)
        return running_sum(per_row(self.sign, moved) * moved, same, reverse=True)

    def width(self) -> Float[Array, " k"]:
        """The time since the stratum's previous knot, or since zero."""
        follows = (self.stratum == jnp.roll(self.stratum, 1)).at[0].set(False)
        return self.time - jnp.where(follows, jnp.roll(self.time, 1), 0.0)


def knots(rows: Rows) -> Knots:
    """The times at which a risk set changes."""
    if rows.entry is None:
        return Knots.at_exits(rows)
    index = jnp.arange(rows.size)
    entering = rows.entry.order
    # Exits and entries are each in order already, so they merge without a sort: a knot's place
    # is its place among its own kind, plus the number of the other kind that come before it.
    place = jnp.concatenate([index + rows.entry.late, index + rows.entry.before[entering]])

    def merged(exits: PerRow, entries: PerRow) -> Shaped[Array, " 2*n"]:
        both = jnp.concatenate([exits, entries])
        return jnp.zeros_like(both).at[place].set(both)

    row = merged(index, entering)
    ones = jnp.ones_like(index)
    time = merged(rows.time, rows.entry.start[entering])
    return Knots(time, row, merged(ones, -ones), rows.stratum[row], rows.n_strata)
