"""The orders in which players may enter a model, and the shares that averaging over them gives.

`precedes` is players x players, and says whether the first must enter before the second.
"""

import collections
from typing import NamedTuple

import numpy as np

from ..backend.tracing import backend, generator
from ..base.types import AnyArray, Floats, Host, Seed

MOST_SUBSETS = 4096  # all those of 12 players
_MET = 1e-6


class AllOrders(NamedTuple):
    """Every allowed order, by way of the subsets that they pass through.

    Attributes:
        subsets: subsets x players. The empty one is first, and the full one last.
        weights: subsets x players: the weight of each subset's value in each player's share.
    """

    subsets: Host
    weights: Host

    def shares(self, values: AnyArray) -> tuple[Floats, Floats]:
        """For each row of the subsets' values: the shares, and their sampling errors."""
        shares = backend(values).matmul(values, self.weights)
        return shares, backend(values).zeros_like(shares)


class SomeOrders(NamedTuple):
    """`places` is orders x players: where each enters. The second half mirrors the first."""

    places: Host

    @property
    def subsets(self) -> Host:
        """Subsets x players: for each order in turn, its first 0, 1, 2 and so on players."""
        count = self.places.shape[1]
        entered = np.arange(count + 1)
        return (self.places[:, None] < entered[None, :, None]).reshape(-1, count)

    def shares(self, values: AnyArray) -> tuple[Floats, Floats]:
        """For each row of the subsets' values: the shares, and their sampling errors."""
        xp = backend(values)
        orders, count = self.places.shape
        gains_by_place = xp.diff(values.reshape(len(values), orders, count + 1))
        gains = xp.take_along_axis(gains_by_place, self.places[None], 2)
        # An order and its mirror are not independent, so each pair is one draw.
        pairs = gains.reshape(len(values), 2, -1, count).mean(1)
        return pairs.mean(1), pairs.std(1, ddof=1) / np.sqrt(pairs.shape[1])


def all_orders(precedes: Host) -> AllOrders | None:
    """None if they pass through too many subsets.

    A player's share is the sum of its gains v(S + player) - v(S). Each is weighted by the fraction
    of the orders that take that step: the ways to reach S, times the ways on from S + player.
    """
    count = len(precedes)
    # A subset is an integer, with a bit for each player.
    needed = [sum(1 << int(k) for k in np.flatnonzero(earlier)) for earlier in precedes.T]
    ways_to = collections.Counter({0: 1})
    steps = []
    reached = [0]
    for subset in reached:  # it grows meanwhile, with smaller subsets before larger ones
        for player in range(count):
            larger = subset | 1 << player
            if larger == subset or needed[player] & ~subset:
                continue
            if larger not in ways_to:
                reached.append(larger)
            ways_to[larger] += ways_to[subset]
            steps.append((subset, player, larger))
        if len(reached) > MOST_SUBSETS:
            return None

    row = {subset: k for k, subset in enumerate(sorted(reached))}
    everyone = reached[-1]
    ways_on = collections.Counter({everyone: 1})
    weights = np.zeros((len(row), count))
    for subset, player, larger in reversed(steps):
        ways_on[subset] += ways_on[larger]
        fraction = ways_to[subset] * ways_on[larger] / ways_to[everyone]
        weights[row[larger], player] += fraction
        weights[row[subset], player] -= fraction
    subsets = np.array([[subset >> k & 1 for k in range(count)] for subset in row], bool)
    return AllOrders(subsets, weights)


def some_orders(precedes: Host, orders: int, key: Seed) -> SomeOrders:
    """Orders at random, with every allowed one as likely as any other."""
    count = len(precedes)
    if precedes.any():
        times = _entry_times(precedes, orders // 2, generator(key))
        return SomeOrders(times.argsort(1).argsort(1))
    places = generator(key).permuted(np.tile(np.arange(count), (orders // 2, 1)), axis=1)
    return SomeOrders(np.vstack([places, count - 1 - places]))


def _entry_times(precedes: Host, pairs: int, rng: np.random.Generator) -> Host:
    """Orders x players: times in (0, 1), uniform among those that keep to the precedence.

    All allowed orders have the same volume of such times. Choosing each next player at random
    would not do, since it favours the orders that leave few choices. So Gibbs's sampler runs, from
    ever further in the past until its lowest and highest starts end alike (Propp and Wilson).
    """
    count = len(precedes)
    seeds: list[int] = []
    while True:
        seeds = rng.integers(2**63, size=max(len(seeds), 16)).tolist() + seeds
        times = np.zeros((count, 2, 2 * pairs))  # for the lowest start and the highest
        times[:, 1] = 1
        for seed in seeds:
            uniform = np.random.default_rng(seed).random((count, pairs))
            mirrored = np.hstack([uniform, 1 - uniform])
            for player in range(count):
                earliest = times[precedes[:, player]].max(0, initial=0)
                latest = times[precedes[player]].min(0, initial=1)
                times[player] = earliest + mirrored[player] * (latest - earliest)
        if np.ptp(times, axis=1).max() < _MET:
            return times[:, 1].T
