"""The CPU's kernels give the values of those that run anywhere."""

import functools

import jax
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax.measures import pairs
from survjax.numerics import balance, ranks

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("tied", [False, True])
def test_the_prefix_tree_counts_every_pair(tied):
    time = np.sort(RNG.integers(40, size=300)) if tied else np.arange(300)
    rank, weight = RNG.integers(300, size=(2, 300), dtype=np.int32), RNG.random((2, 300))
    signs = np.sign(rank[:, :, None] - rank[:, None]) * (time[:, None] > time)
    for count in functools.partial(balance.by_tree, tied=tied), balance.by_wavelets:
        found = jax.jit(jax.vmap(count, (None, 0, 0)))(time, rank, weight)
        close(found, np.einsum("bij,bj->bi", signs, weight))


def test_the_counting_sort_is_exact_for_any_values():
    z = RNG.normal(size=999)
    gaps = np.where(z > 1, np.inf, np.where(z < -1, -np.inf, z))
    values = np.array([z, z.round(1) + 0.0, 0 * z + 1, np.exp(30 * z), z.round() + 1e-9 * z, gaps])
    found = jax.jit(jax.vmap(ranks.counted_order))(values)
    assert np.array_equal(found, np.argsort(values, kind="stable"))


@pytest.mark.slow
@pytest.mark.parametrize("digits", [1, 15])
def test_a_large_cohorts_pairs_and_their_gradient(digits):
    n = ranks.MANY_ROWS + 500
    time, x = RNG.exponential(size=n).round(digits) + 1, RNG.normal(size=n).round(digits)
    strata = RNG.integers(3, size=n) if digits == 1 else None
    rows = sj.from_arrays(time, RNG.random(n) < 0.7, x, strata=strata).rows

    def somers(count, weight):
        own = rows.replace(weight=weight)
        return count(own, own.x[:, 0], pairs.time_weights(own, True, None)).somers(own)

    def figures(count):
        gradient = jax.grad(lambda weight: somers(count, weight)[0])
        return jax.jit(lambda weight: (*somers(count, weight), gradient(weight)))(rows.weight)

    for got, want in zip(figures(pairs.ordered_pairs), figures(pairs.ranked_pairs), strict=True):
        close(got, want, 1e-9)


def test_a_gpu_gets_no_loop_over_the_rows():
    n = ranks.MANY_ROWS + 37

    def count(score):
        order, slots = ranks.sorting_order(score), np.arange(n, dtype=np.int32)
        return balance.later_balance(slots, order, ranks.levels(score[order]), score, tied=False)

    traced = jax.jit(count).trace(np.zeros(n))
    cpu, gpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "tensor<8xf64>" in cpu and "tensor<8xf64>" not in gpu  # a node of the prefix tree
    assert gpu.count("stablehlo.while") <= 4 < cpu.count("stablehlo.while")
