"""Influence and the infinitesimal jackknife: the gradient of a statistic in the weights."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.tracing import is_traced
from ..base.errors import FitError
from ..base.precision import root
from ..base.types import AnyArray, Vector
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


def influence(statistic: Callable[[SurvivalData], Any], data: SurvivalData) -> Influence:
    """Each row's influence on a smooth statistic, and its standard error, with no resampling.

    Examples:
        >>> se = sj.influence(lambda d: fit.refit(d).coef, data).se
    """
    rows = require_data(data).rows

    @jax.jit
    def differentiate(weight: Vector) -> Any:
        def both(weight: Vector) -> Any:
            return (statistic(data.with_rows(weight=weight)),) * 2

        jacobian, value = jax.jacrev(both, has_aux=True)(weight)
        gradient = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, -1, 0).reshape(rows.size, -1), jacobian
        )

        def parts(leaf: Any, like: Any) -> Any:
            # The sample size is not random, so what all rows share is no error.
            centred = jnp.where(weight[:, None] > 0, leaf, 0)
            centred = centred - (weight @ centred / weight.sum())[None]
            se = root((rows.independent(centred) ** 2).sum(0)).reshape(jnp.shape(like))
            shape = (rows.size, *jnp.shape(like))
            total = rows.by_cluster(weight[:, None] * leaf)
            return (
                like,
                jnp.where(jnp.isnan(like), jnp.nan, se),
                leaf.reshape(shape),
                total.reshape(shape),
            )

        return jax.tree.transpose(
            jax.tree.structure(value),
            jax.tree.structure((0,) * 4),
            jax.tree.map(parts, gradient, value),
        )

    value, se, by_row, total = differentiate(rows.weight)
    if not is_traced(value) and not any(np.isfinite(leaf).any() for leaf in jax.tree.leaves(value)):
        statistic(data)  # outside `jit`, it says what is wrong
        raise FitError("The statistic has no finite value on these data.")
    if rows.cluster is None:
        total = jax.tree.map(data.unsort, total)
    elif not is_traced(rows.cluster):
        count = int(np.max(np.asarray(rows.cluster))) + 1
        total = jax.tree.map(lambda leaf: leaf[:count], total)
    return Influence(value, se, jax.tree.map(data.unsort, by_row), total)
