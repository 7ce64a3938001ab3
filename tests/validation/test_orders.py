"""The allowed orders of entry, against a list of all permutations."""

import collections
import itertools

import numpy as np
import pytest
from common import close
from scipy import stats

from survjax.validation.orders import all_orders, some_orders


def precedence(count, *pairs):
    precedes = np.zeros((count, count), bool)
    for pair in pairs:
        precedes[pair] = True
    return precedes


def allowed(precedes):
    """Each order as the players' places."""
    pairs = np.argwhere(precedes)
    places = itertools.permutations(range(len(precedes)))
    return [each for each in places if all(each[a] < each[b] for a, b in pairs)]


CASES = {
    "unrelated": precedence(4),
    "an interaction": precedence(4, (0, 3), (1, 3)),
    "two that share a term": precedence(5, (0, 3), (1, 3), (1, 4), (2, 4)),
    "a chain, listed backwards": precedence(5, (2, 1), (1, 0), (2, 0)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_weights_average_over_the_allowed_orders(case):
    precedes = CASES[case]
    every = all_orders(precedes)
    values = np.random.default_rng(0).normal(size=len(every.subsets))
    worth = dict(zip(map(tuple, every.subsets), values, strict=True))
    gains = [
        [worth[tuple(places <= place)] - worth[tuple(places < place)] for place in places]
        for places in np.array(allowed(precedes))
    ]
    close(every.shares(values[None])[0][0], np.mean(gains, 0))


@pytest.mark.parametrize("case", CASES)
def test_sampled_orders_are_allowed_and_equally_likely(case):
    places = some_orders(CASES[case], 6000, 0).places
    for half in np.split(places, 2):
        counts = collections.Counter(map(tuple, half))
        assert set(counts) == set(allowed(CASES[case]))
        assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_the_limit_is_on_subsets_and_not_on_terms():
    assert len(all_orders(precedence(12)).subsets) == 4096
    assert all_orders(precedence(13)) is None
    assert len(all_orders(np.triu(np.ones((70, 70), bool), 1)).subsets) == 71
