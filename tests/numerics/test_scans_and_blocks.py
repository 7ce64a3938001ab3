"""Scans, counts and blocked sums, in their CPU and GPU forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, sample

import survjax as sj
from survjax.numerics import blocks, linalg, ranks, scans, segments


@pytest.mark.parametrize("reverse", [False, True])
def test_cpu_and_gpu_scans_agree(reverse):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(64, 2))
    carries = [None, rng.random(64) < 0.8, rng.random((64, 2))]
    for join, carry in [*itertools.product([jnp.add], carries), (scans._larger, None)]:
        total, want = np.zeros(2), np.zeros((64, 2))
        for i in range(63, -1, -1) if reverse else range(64):
            kept = total * (1 if carry is None else carry[i])
            want[i] = total = kept + values[i] if join is jnp.add else np.maximum(kept, values[i])
        for branch in scans.in_sequence, scans.in_parallel:
            close(
                jax.jit(lambda v, c, b=branch, j=join: b(v, c, join=j, reverse=reverse))(
                    values, carry
                ),
                want,
            )
    step = -1 if reverse else 1
    close(
        scans.in_tiles(jnp.asarray(values[:, 0]), reverse=reverse),
        np.cumsum(values[::step, 0])[::step],
    )


def test_ranks_and_range_counts():
    rng = np.random.default_rng(0)
    values = rng.choice([-np.inf, -2.5, -0.0, 0.0, 1e-300, 1, 1 + 2e-16, 7], 64)
    weight, (start, stop) = rng.random(64), np.sort(rng.integers(0, 65, (2, 64)), axis=0)
    rank = jax.jit(ranks.sort_and_rank)(values)[1]
    assert np.array_equal(rank, (values[None] < values[:, None]).sum(1))
    for apart in values, 1 + rng.permutation(64) * 2.0**-52:
        assert np.array_equal(ranks.sorting_order(apart), np.argsort(apart, kind="stable"))
    inside = (start[:, None] <= np.arange(64)) & (np.arange(64) < stop[:, None])
    below, equal = jax.jit(ranks.range_counts)(rank, weight, start, stop, rank)
    close(below, (inside & (values[None] < values[:, None])) @ weight)
    close(equal, (inside & (values[None] == values[:, None])) @ weight)


@pytest.mark.parametrize("shape", [(10_240, p) for p in (0, 1, 3, 50)] + [(10_000, 3)])
def test_products_by_blocks(shape):
    rng = np.random.default_rng(0)
    z, weight = rng.normal(size=shape), rng.normal(size=shape[0])
    close(jax.jit(linalg.gram)(z, weight), np.einsum("i,ij,ik->jk", weight, z, z))


@pytest.mark.slow
@pytest.mark.parametrize(
    "measure", [sj.kent_oquigley, sj.covariate_r2, sj.xu_oquigley, sj.rank_r2, sj.time_r2]
)
def test_rows_repeated_until_they_go_by_blocks_give_the_same_measure(measure):
    small = sample(ties=False)
    large = [np.repeat(part, 80, axis=0) for part in small]
    few, many = (sj.cox(sj.from_arrays(*parts), ties="breslow") for parts in (small, large))
    close(measure(many).value, measure(few).value, 1e-6)


def test_the_gpu_forms_of_sums_and_counts():
    rng = np.random.default_rng(0)
    group, values = rng.integers(1, 9, 40), rng.normal(size=(40, 2))
    want = np.array([values[group == k].sum(0) for k in range(7)])
    close(jax.jit(lambda v, g: segments.by_scan(v, g, count=7, ordered=False))(values, group), want)
    close(jax.jit(segments.by_sorting)(group), np.bincount(group, minlength=40))


def test_a_large_matrix_goes_through_in_slices():
    matrix = np.random.default_rng(0).normal(size=(2**16, 37))
    close(jax.jit(lambda m: blocks.map_columns(lambda z: z - z[:1], m))(matrix), matrix - matrix[0])
