"""Sums of exp(η) over risk sets, by a quick route and by one that is right for any η.

The quick one takes running sums. Under delayed entry it subtracts those who have not yet entered,
which loses digits if their risks are far larger, and it overflows once η is in the hundreds.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..base.precision import epsilon, float_type, ratio
from ..base.types import Count, Flag, Floats, Index, Mask, PerRow, Scalar, Vector
from ..numerics.linalg import inner
from ..numerics.scans import padded_sum, per_row
from .risksets import EventTerms, tie_sum
from .rows import Rows

Nodes: TypeAlias = Int[Array, "2 n"]


class _Level(NamedTuple):
    """One level of a segment tree over the rows' times."""

    covered: Nodes  # the two nodes that each row covers here; one that it lacks is past the end
    holding: Index  # the node that holds each row's own time


class _Climb(NamedTuple):
    """The state between levels: each row has yet to cover the nodes from `start` up to `stop`."""

    result: PerRow
    start: Index
    stop: Index


def largest_exponent() -> float:
    """Half of what `exp` can take, so that products of two results stay finite."""
    return float(np.log(np.finfo(float_type()).max)) / 2


def bounded_exp(exponent: Floats | float) -> Floats:
    """`exp`, capped so far below overflow that sums of its results stay finite too."""
    return jnp.exp(jnp.minimum(exponent, 2 * largest_exponent() - 30))


def in_a_risk_set(rows: Rows) -> Mask:
    """Marks the failures, and the rows that are at risk at some event before any resampling."""
    count = padded_sum((rows.event & (rows.base > 0)).astype(jnp.int32))
    start, stop = rows.risk_range()
    return ~rows.censored | (count[stop] > count[start])


def about_events(rows: Rows, values: PerRow) -> PerRow:
    """Values less their mean over the stratum's events, and zero outside all risk sets.

    The partial likelihood does not change, and a wild row that plays no part can do no harm.
    """
    middle = lax.stop_gradient(rows.stratum_mean(values, rows.base * rows.event))
    return jnp.where(per_row(in_a_risk_set(rows), values), values - rows.spread(middle), 0)


class RelativeRisks(eqx.Module):
    """The matrix exp(ηᵢ - shiftₜ), over each term t and the rows i in its risk set."""

    terms: EventTerms
    eta: Vector

    @staticmethod
    def of(terms: EventTerms, eta: Vector, *, stable: bool) -> "RelativeRisks":
        if stable:
            return _ByTree(terms, eta, _highest_at_risk(terms.rows, lax.stop_gradient(eta)))
        return _ByRunningSums(terms, eta, jnp.exp(terms.rows.capped(eta)))

    @abc.abstractmethod
    def total(self, values: PerRow) -> PerRow:
        """For each term, the sum over its risk set of `values` times the relative risk."""

    @abc.abstractmethod
    def while_at_risk(self, values: PerRow) -> PerRow:
        """For each row, the sum over its terms of `values` times its relative risk in each.

        This is the transpose of `total`. The baseline's steps give each row's cumulative hazard.
        """

    @abc.abstractmethod
    def shift(self) -> Vector | float:
        """What is taken from η in each event's term."""

    @abc.abstractmethod
    def loses(self, share: float) -> Flag:
        """Whether rounding may have cost more than this share of the digits."""

    def weighted_total(self, values: PerRow) -> PerRow:
        """`total` of the values times the rows' weights."""
        return self.total(per_row(self.terms.rows.weight, values) * values)

    def loglik(self, total: Vector) -> Scalar:
        """The log partial likelihood, given `total` of the weights."""
        terms = self.terms
        usable = (terms.weight > 0) | (total > 0)
        of_events = inner(terms.rows.deaths, self.eta - self.shift())
        return of_events - inner(terms.weight, jnp.log(jnp.where(usable, total, 1.0)))


class _ByRunningSums(RelativeRisks):
    risk: Vector

    def total(self, values: PerRow) -> PerRow:
        return self.terms.total(per_row(self.risk, values) * values)

    def weighted_total(self, values: PerRow) -> PerRow:
        # In this order a solver's loop has no fixed matrix to compute before its first turn.
        return self.terms.total(per_row(self.terms.rows.weight * self.risk, values) * values)

    def while_at_risk(self, values: PerRow) -> PerRow:
        return per_row(self.risk, values) * self.terms.while_at_risk(values)

    def shift(self) -> float:
        return 0.0

    def loses(self, share: float) -> Flag:
        terms = self.terms
        rows = self.terms.rows
        wild = jnp.any((rows.weight > 0) & (jnp.abs(self.eta) > largest_exponent()))
        if rows.entry is None:
            return wild
        total = self.total(rows.weight)
        whole = rows.cumulate(rows.weight * self.risk, reverse=True)[rows.tie_start]
        # `total` is `whole` less those who have not entered, so their ratio scales its rounding.
        cancels = terms.weight @ ratio(whole, total) > epsilon() ** -share * terms.weight.sum()
        return wild | cancels | jnp.any((terms.weight > 0) & (total <= 0))


def _over_levels(rows: Rows, visit: Callable[[PerRow, _Level], PerRow], initial: PerRow) -> PerRow:
    """Climb a segment tree over the rows' times, which cuts each row's range into whole nodes."""
    n = rows.size

    def climb(state: _Climb, height: Count) -> tuple[_Climb, None]:
        # A node at either end whose sibling lies outside the range cannot merge into its parent.
        remains = state.start < state.stop
        left = jnp.where(remains & (state.start & 1 == 1), state.start, n)
        right = jnp.where(remains & (state.stop & 1 == 1), state.stop - 1, n)
        level = _Level(covered=jnp.stack([left, right]), holding=jnp.arange(n) >> height)
        return _Climb(visit(state.result, level), (state.start + 1) >> 1, state.stop >> 1), None

    start, stop = rows.risk_range()
    leaves = _Climb(initial, start.astype(jnp.int32), stop.astype(jnp.int32))
    root, _ = lax.scan(climb, leaves, jnp.arange(n.bit_length()))
    return root.result


def _empty_nodes(values: PerRow) -> Floats:
    """A table of sums for one level, with a last entry that takes what the unused nodes hold."""
    return jnp.zeros((len(values) + 1, *values.shape[1:]), values.dtype)


def _unreached() -> float:
    """The shift of a time without an event, which makes every risk there zero."""
    return float(np.finfo(float_type()).max) / 4


def _highest_at_risk(rows: Rows, eta: Vector) -> Vector:
    """For each event, the highest η in its risk set."""
    eta = jnp.where(rows.weight > 0, eta, -jnp.inf)

    def visit(highest: Vector, level: _Level) -> Vector:
        table = jnp.full(rows.size + 1, -jnp.inf).at[level.covered].max(jnp.stack([eta, eta]))
        return jnp.maximum(highest, table[level.holding])

    highest = _over_levels(rows, visit, jnp.full_like(eta, -jnp.inf))
    return jnp.where(rows.event & (highest != -jnp.inf), highest, _unreached())


class _ByTree(RelativeRisks):
    """Only adds, and shifts each term by the highest η in its risk set: O(n log n)."""

    highest: Vector

    def _risk(self, shift: Float[Array, "..."]) -> Float[Array, "..."]:
        """exp(η - shift), which can pass 1 on weightless rows only."""
        return jnp.exp(jnp.minimum(self.eta.reshape((1,) * (shift.ndim - 1) + (-1,)) - shift, 30.0))

    def _factors(self, level: _Level, values: PerRow) -> tuple[Floats, PerRow]:
        """exp(ηᵢ - shiftₜ) as a product: from each row to its nodes, and from a node to each term.

        Each node is scaled by the lowest shift of its terms, so that neither factor exceeds 1.
        """
        unreached = jnp.full(len(level.holding) + 1, _unreached())
        scale = unreached.at[level.holding].min(self.highest, indices_are_sorted=True)
        shape = level.covered.shape + (1,) * (values.ndim - 1)
        of_row = self._risk(scale[level.covered]).reshape(shape)
        of_term = per_row(jnp.exp(scale[level.holding] - self.highest), values)
        return of_row, of_term

    def total(self, values: PerRow) -> PerRow:
        def visit(result: PerRow, level: _Level) -> PerRow:
            of_row, of_term = self._factors(level, values)
            by_node = _empty_nodes(values).at[level.covered].add(of_row * values[None])
            return result + of_term * by_node[level.holding]

        result = _over_levels(self.terms.rows, visit, jnp.zeros_like(values))
        terms = self.terms
        if terms.fraction is None:
            return result
        failing = per_row(self._risk(self.highest), values) * values
        return result - per_row(terms.fraction, values) * tie_sum(terms.rows, failing)

    def while_at_risk(self, values: PerRow) -> PerRow:
        def visit(result: PerRow, level: _Level) -> PerRow:
            of_row, of_term = self._factors(level, values)
            nodes = _empty_nodes(values)
            by_node = nodes.at[level.holding].add(of_term * values, indices_are_sorted=True)
            return result + (of_row * by_node[level.covered]).sum(0)

        result = _over_levels(self.terms.rows, visit, jnp.zeros_like(values))
        terms = self.terms
        if terms.fraction is None:
            return result
        gone = tie_sum(terms.rows, per_row(terms.fraction, values) * values)
        return result - per_row(self._risk(self.highest), values) * gone

    def shift(self) -> Vector:
        return jnp.where(self.highest == _unreached(), self.eta, self.highest)

    def loses(self, share: float) -> Flag:
        return jnp.zeros((), bool)
