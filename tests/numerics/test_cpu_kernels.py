"""The CPU's kernels give the values of those that run anywhere."""

import functools

import jax
import numpy as np
import pytest
from common import close

import survjax as sj
from survjax.backend.batching import if_needed
from survjax.data import kaplan_meier
from survjax.measures import pairs
from survjax.measures.royston import blom_scores
from survjax.numerics import indexing, inversions, linalg, ranks, scans, sequential

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("count", [sequential.earlier_below, inversions.by_wavelets])
def test_the_prefix_tree_counts_every_pair(count):
    bounds = np.array([1, 8, 64, 65, 300])[:, None]  # no pass, one, and two
    key, weight = RNG.integers(bounds, size=(5, 300), dtype=np.int32), RNG.random((5, 300))
    below = (key[:, :, None] > key[:, None]) * np.tri(300)
    close(jax.jit(jax.vmap(count))(key, weight), np.einsum("bij,bj->bi", below, weight))


@pytest.mark.parametrize("reverse", [False, True])
def test_pairs_with_ties_in_both_orders(reverse):
    time, side = np.sort(RNG.integers(40, size=300, dtype=np.int32)), -1 if reverse else 1
    score, weight = RNG.normal(size=300).round(1) + 0.0, RNG.random(300)
    order = np.argsort(score, kind="stable")
    share = (side * (time - time[:, None]) > 0) * (1 + side * np.sign(score[:, None] - score)) / 2
    close(inversions.later_below(time, order, [score], weight, reverse=reverse), share @ weight)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_long_running_sum_in_tiles(reverse):
    values, step = RNG.normal(size=(8192, 2)), -1 if reverse else 1
    close(scans.running_sum(values, reverse=reverse), values[::step].cumsum(0)[::step], 1e-9)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("shape", [(96,), (96, 1), (96, 3)])
def test_a_running_sum_alone_in_a_batch_and_differentiated(shape, reverse):
    values, step = RNG.normal(size=(2, *shape)), -1 if reverse else 1
    want = values[:, ::step].cumsum(1)[:, ::step]
    summed = functools.partial(scans.running_sum, reverse=reverse)
    close(summed(values[0]), want[0])
    close(jax.vmap(summed)(values), want)
    pulled = jax.grad(lambda v: (summed(v) * values[1]).sum())(values[0])
    close(pulled, values[1, ::-step].cumsum(0)[::-step])


@pytest.mark.parametrize(
    "kernel",
    [
        scans.running_sum,
        lambda v: sequential.earlier_below((v > 0).astype(np.int32), v),
        ranks.counted_order,
    ],
)
def test_a_kernel_in_a_branch_that_differs_between_runs(kernel):
    """`vmap` then batches even the constants that the branch reads."""
    values = RNG.normal(size=(2, 96))

    def run(taken, v):
        return jax.lax.cond(taken, kernel, lambda v: 0 * kernel(v), v)

    close(jax.jit(jax.vmap(run))(np.array([False, True]), values)[1], kernel(values[1]))


@pytest.mark.cpu
def test_a_running_sum_is_one_native_loop_under_any_options():
    assert "small_call" in jax.jit(scans.running_sum).lower(np.ones(96)).compile().as_text()


@pytest.mark.parametrize("p", [1, 3, 5, 9])
@pytest.mark.parametrize("n", [64, 3 * 4096])
def test_each_form_of_the_regressors_gives_their_moments(n, p):
    z, weight = RNG.normal(size=(n, p)), RNG.random(n)

    @jax.jit
    def found(z, weight):
        return linalg.Regressors.of(z, shared=True).moments(weight), linalg.gram(z, weight)

    (first, second), plain = found(z, weight)
    close(first, weight @ z, 1e-9)
    close([second, plain], [z.T * weight @ z] * 2, 1e-9)


@pytest.mark.parametrize(
    "entry, reference, frozen", [(4, 4, False), (4, 4, True), (1e-13, 1, False), (np.nan, 1, False)]
)
def test_one_column_is_inverted_as_among_several(entry, reference, frozen):
    def swept(p):
        matrix, sizes = np.diag([float(entry), 1][:p]), np.array([float(reference), 1][:p])
        return jax.jit(linalg.sweep)(matrix, sizes, np.array([frozen, False][:p]))

    (inverse, singular), (among, marked) = swept(1), swept(2)
    assert singular[0] == marked[0] == (entry != 4 or frozen)
    close(inverse[0, 0], np.nan_to_num(among[0, 0]))


def test_the_censoring_curve_as_a_product():
    time, event = RNG.integers(1, 9, 60), RNG.random(60) < 0.5
    rows = sj.from_arrays(time, event, strata=np.arange(60) % 3, weights=RNG.random(60)).rows

    def both(rows):
        steps = kaplan_meier.censoring_steps(rows)
        return kaplan_meier.uncensored_before(rows), kaplan_meier.just_before(rows, steps)

    close(*jax.jit(both)(rows))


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
        slots = np.arange(n, dtype=np.int32)
        return inversions.later_below(slots, ranks.sorting_order(score), [score], score)

    traced = jax.jit(count).trace(np.zeros(n))
    cpu, gpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "tensor<8xf64>" in cpu and "tensor<8xf64>" not in gpu  # a node of the prefix tree
    assert gpu.count("stablehlo.while") <= 4 < cpu.count("stablehlo.while")


def test_batches_of_indices_stay_apart():
    order = np.argsort(RNG.random((2, 3, 50))).astype(np.int32)
    assert np.array_equal(jax.vmap(jax.vmap(indexing.inverse))(order), np.argsort(order))
    drawn = RNG.integers(50, size=(3, 50), dtype=np.int32)
    counts = [np.bincount(row, minlength=50) for row in drawn]
    assert np.array_equal(jax.jit(jax.vmap(indexing.occurrences))(drawn), counts)


@pytest.mark.cpu
def test_the_special_case_is_taken_only_if_no_run_needs_more():
    choose = jax.jit(jax.vmap(lambda x: if_needed(x > 0, lambda: x + 100, lambda: x)))
    assert choose(np.array([-1, -2])).tolist() == [-1, -2]
    assert choose(np.array([-1, 2])).tolist() == [99, 102]


def test_distinct_scores_give_the_same_figures_beside_tied_ones():
    """A batch with any tie takes the general sums, and one without skips them."""
    rows = sj.from_arrays(RNG.integers(1, 30, 250), RNG.random(250) < 0.7).rows
    rows = rows.replace(weight=rows.weight * RNG.poisson(1.0, rows.size))
    score, present = RNG.normal(size=rows.size), np.asarray(rows.weight) > 0

    @jax.jit
    @jax.vmap
    def figures(score):
        counted = pairs.ordered_pairs(rows, score, pairs.time_weights(rows, True, None))
        return *counted, blom_scores(score, rows.weight)

    alone, beside = (figures(np.array([score, other])) for other in (-score, score.round(1)))
    for got, want in zip(alone, beside, strict=True):
        close(got[0][present], want[0][present])
