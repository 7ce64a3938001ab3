"""Resamples as weights: bootstrap counts, jackknife groups and cross-validation folds."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt64

from ..backend.jit import compiled
from ..backend.tracing import backend, is_traced, own_arithmetic, take
from ..base.choices import SCHEMES
from ..base.errors import InputError, choose
from ..base.precision import float_type
from ..base.types import AnyArray, Count, Flag, Index, Key, Mask, Vector
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..numerics.indexing import at, scattered
from ..numerics.segments import group_sums, tally

SMALL_STRATUM = 5  # units; drawing within smaller strata would understate the variance


def _segment(
    values: AnyArray, index: AnyArray, size: int, start: int, operation: Literal["min", "max"]
) -> AnyArray:
    """The "max" or "min" of the values with each index."""
    if backend(values, index) is jnp:
        return getattr(jnp.full(size, start).at[index], operation)(values)
    result = np.full(size, start)
    getattr(np, f"{operation}imum").at(result, index, values)
    return result


def _splitmix(key: Key, n: int) -> UInt64[Array, " n"]:
    """Steele, Lea and Flood's SplitMix64 stream from a key, several times cheaper than Threefry."""
    high, low = jax.random.key_data(key)[-2:].astype(jnp.uint64)
    seed = high << 32 | low
    state = seed + jnp.arange(1, n + 1, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> 31


def _mostly_small(pool: AnyArray, count: int) -> Flag:
    """Whether most units lie in small strata, of which there are enough to draw."""
    xp = backend(pool)
    edges = xp.searchsorted(xp.sort(pool), xp.arange(count + 1))
    sizes = xp.diff(edges)
    in_small_strata = sizes @ (sizes < SMALL_STRATUM)
    return (2 * in_small_strata > edges[-1]) & ((sizes > 0).sum() >= SMALL_STRATUM)


def _check_scheme(rows: Rows, scheme: str) -> None:
    choose("resampling scheme", scheme, SCHEMES)
    if scheme == "cluster" and rows.cluster is None:
        raise InputError("Resampling by cluster needs data with `cluster=`.")
    if scheme == "set" and not is_traced(rows.stratum) and np.ptp(np.asarray(rows.stratum)) == 0:
        raise InputError("Resampling by matched set needs data with the sets as strata.")


class Units(eqx.Module):
    """What is drawn: rows, clusters or matched sets with weight, in slots stratum by stratum."""

    slot: Index  # each row's unit
    lowest: Index  # the first slot of each slot's stratum
    size: Index  # how many slots that stratum has
    count: Count
    whole: Mask | None  # the rows whose stratum lies within one unit, if any do

    @staticmethod
    @own_arithmetic()
    def of(data: SurvivalData, scheme: str = "auto") -> "Units":
        """The data may be traced, so whatever rests on their values is chosen by `where`."""
        rows = data.rows
        _check_scheme(rows, scheme)
        xp = backend(rows.weight, rows.stratum, rows.cluster)
        n = rows.size
        present = xp.asarray(rows.weight) > 0
        # A unit without weight takes `n_strata` as its stratum, and so a slot after all the others.
        n_strata = rows.n_strata
        stratum = xp.asarray(rows.stratum)
        clustered = scheme != "row" and rows.cluster is not None
        unit = xp.asarray(rows.cluster) if clustered else xp.arange(n)

        def span(values: Index, group: Index, groups: int, top: int) -> tuple[AnyArray, AnyArray]:
            """Each group's least and greatest value among the rows with weight; else `top`, -1."""
            least = _segment(xp.where(present, values, top), group, groups, top, "min")
            greatest = _segment(xp.where(present, values, -1), group, groups, -1, "max")
            return least, greatest

        if clustered:
            first_stratum, last_stratum = span(stratum, unit, n, n_strata)
        else:
            first_stratum = xp.where(present, stratum, n_strata)
            last_stratum = xp.where(present, stratum, -1)
        # Clusters that span strata can only be drawn from one pool.
        spanning = (last_stratum > first_stratum).any()
        if scheme == "set" and xp is np and spanning:
            raise InputError("Some clusters span several strata; resample them with by='cluster'.")

        by_set = xp.asarray(scheme == "set") & ~spanning
        if scheme == "auto" and n_strata > 1:
            by_set = _mostly_small(first_stratum, n_strata) & ~spanning
        if is_traced(by_set) or by_set:
            # The rows are sorted by stratum, so a set is known by its first row.
            unit = xp.where(by_set, xp.searchsorted(stratum, stratum), unit)
            first_stratum, _ = span(stratum, unit, n, n_strata)

        pooled = spanning | by_set | (scheme in ("row", "cluster"))
        pool = xp.where(pooled & (first_stratum < n_strata), 0, first_stratum)
        whole = None
        if n_strata > 1 and scheme != "row":
            first_unit, last_unit = span(unit, stratum, n_strata, n)
            whole = pooled & xp.equal(first_unit, last_unit)[stratum]
            if xp is np and not whole.any():
                whole = None

        order = xp.argsort(pool, stable=True)
        pool = pool[order]
        edges = xp.searchsorted(pool, xp.arange(n_strata + 2))
        slot_of_unit = scattered(xp.arange(n), order)
        return Units(
            slot=xp.asarray(slot_of_unit[unit], np.int32),
            lowest=xp.asarray(edges[pool], np.int32),
            size=xp.asarray(xp.diff(edges)[pool], np.int32),
            count=xp.asarray(edges[n_strata], np.int32),
            whole=whole,
        )

    @property
    def stratified(self) -> bool:
        """Whether concrete units are drawn from more than one pool."""
        return bool(np.asarray(self.size)[0] < self.count)

    def counts(self, key: Key) -> Vector:
        """How often each slot's unit is drawn, with replacement, within its stratum."""
        n = len(self.slot)
        if float_type() == np.float64:
            # 32 random bits times the size, shifted down, lie below the size without a division.
            halves = _splitmix(key, n) >> 32
            offset = ((halves * self.size.astype(jnp.uint64)) >> 32).astype(jnp.int32)
        else:
            offset = jax.random.randint(key, (n,), 0, self.size)
        return tally(self.lowest + offset).astype(float_type())

    def dirichlet(self, key: Key) -> Vector:
        """Rubin's Bayesian bootstrap weights for the slots, with mean 1 in each stratum."""
        draws = jax.random.exponential(key, self.slot.shape, float_type())
        totals = group_sums(draws, self.lowest, len(draws), ordered=True)
        return draws * self.size / totals[self.lowest]

    def resampled(self, data: SurvivalData, factor: Vector) -> SurvivalData:
        """The data with each slot's unit taken `factor` times."""
        factor = at(factor, self.slot)
        drawn = reweighted(data, factor)
        if self.whole is None:
            return drawn
        earlier = 1.0 if data.rows.copies is None else data.rows.copies
        return drawn.with_rows(copies=earlier * jnp.where(self.whole, factor, 1.0))

    def groups(self, key: Key, count: int) -> Index:
        """Each row's group, when each stratum's units are dealt at random into `count`."""
        return take(deal(self, key, np.asarray(count)), self.slot)


@compiled
def deal(units: Units, key: Key, count: AnyArray) -> Index:
    """`Units.groups` for each slot."""
    # Shuffled within strata and dealt in turn, each stratum is spread evenly over the groups.
    order = jnp.lexsort((jax.random.uniform(key, units.slot.shape), units.lowest))
    return (jnp.argsort(order) % count).astype(jnp.int32)


def reweighted(data: SurvivalData, factor: Vector) -> SurvivalData:
    """The data with each sorted row's weight multiplied, keeping the columns' centre and scale."""
    return data.with_rows(weight=data.rows.weight * factor, resampled=True)
