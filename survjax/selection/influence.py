"""Influence and the infinitesimal jackknife: the gradient of a statistic in the weights."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.jit import compiled_for_loops
from ..backend.tracing import is_traced
from ..base.errors import FitError
from ..base.precision import root
from ..base.types import AnyArray, Floats, Vector
from ..data.rows import Rows
from ..data.survival_data import SurvivalData, require_data


class Influence(eqx.Module):
    """Each is a pytree like the statistic.

    `influence` has a leading axis of rows: how much the statistic moves for a unit of weight.
    `by_subject` holds weight times influence, summed over each cluster in the order of its sorted
    labels; without clusters, each row is a subject.
    """

    value: PyTree[AnyArray]
    se: PyTree[AnyArray]
    influence: PyTree[AnyArray]
    by_subject: PyTree[AnyArray]


def _of_one_array(rows: Rows, weight: Vector, jacobian: Floats, value: Floats) -> Influence:
    """From an array's derivatives in the sorted rows' weights, which are on the last axis."""
    gradient = jnp.moveaxis(jacobian, -1, 0).reshape(rows.size, -1)
    # The sample size is not random, so what all rows share is no error.
    present = jnp.where(weight[:, None] > 0, gradient, 0)
    centred = present - (weight @ present / weight.sum())[None]
    se = root((rows.independent(centred) ** 2).sum(0)).reshape(jnp.shape(value))
    by_subject = rows.by_cluster(weight[:, None] * gradient)
    shape = (rows.size, *jnp.shape(value))
    return Influence(
        value=value,
        se=jnp.where(jnp.isnan(value), jnp.nan, se),
        influence=gradient.reshape(shape),
        by_subject=by_subject.reshape(shape),
    )


@compiled_for_loops
def _applied(function: Callable[[Vector], Influence], weight: Vector) -> Influence:
    """The arrays that the function reads become arguments, so a second call compiles nothing."""
    return function(weight)


def influence(
    statistic: Callable[[SurvivalData], PyTree[AnyArray]], data: SurvivalData
) -> Influence:
    """Each row's influence on a smooth statistic, and its standard error, with no resampling.

    Examples:
        >>> se = sj.influence(lambda d: fit.refit(d).coef, data).se
    """
    rows = require_data(data).rows

    def value_twice(weight: Vector) -> tuple[PyTree[AnyArray], PyTree[AnyArray]]:
        # `jacrev` differentiates the first, and hands back the second as it is.
        value = statistic(data.with_rows(weight=weight))
        return value, value

    def differentiate(weight: Vector) -> Influence:
        jacobian, value = jax.jacrev(value_twice, has_aux=True)(weight)
        each = jax.tree.map(functools.partial(_of_one_array, rows, weight), jacobian, value)
        # A tree of `Influence`s becomes one `Influence` of trees.
        fields = jax.tree.structure(Influence(0, 0, 0, 0))
        return jax.tree.transpose(jax.tree.structure(value), fields, each)

    in_sorted_order = _applied(differentiate, rows.weight)
    value = in_sorted_order.value
    if not is_traced(value) and not any(np.isfinite(leaf).any() for leaf in jax.tree.leaves(value)):
        statistic(data)  # outside `jit`, it says what is wrong
        raise FitError("The statistic has no finite value on these data.")
    by_subject = in_sorted_order.by_subject
    if rows.cluster is None:
        by_subject = jax.tree.map(data.unsort, by_subject)
    elif not is_traced(rows.cluster):
        # The sums have a place for each row, of which only the first few are clusters'.
        clusters = int(np.max(np.asarray(rows.cluster))) + 1
        by_subject = jax.tree.map(lambda leaf: leaf[:clusters], by_subject)
    by_row = jax.tree.map(data.unsort, in_sorted_order.influence)
    return Influence(value, in_sorted_order.se, by_row, by_subject)
