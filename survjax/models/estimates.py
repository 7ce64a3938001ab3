"""What the families' estimators start from, and what they give."""

from typing import Protocol, TypedDict, runtime_checkable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.precision import ratio
from ..base.types import Coefs, Columns, Count, Flag, Square, Vector
from ..data.rows import Rows
from ..data.samples import data_status


@runtime_checkable
class WarmStart(Protocol):
    """An earlier fit of the same model, from whose coefficients a refit starts."""

    @property
    def ok(self) -> Flag | bool: ...

    @property
    def beta(self) -> Coefs: ...


class Convergence(TypedDict):
    """How an estimation ended. Each family's estimates add to these, under its fit's names."""

    status: Count
    aliased: Columns
    diverging: Columns


class Coefficients(TypedDict):
    """The coefficients as a user sees them, after any intercept, with NaN for what is unknown."""

    coef: Float[Array, " q"]
    se: Float[Array, " q"]
    cov: Float[Array, "q q"]


class LinearEstimates(Convergence, Coefficients):
    """The estimates of any model with a constant slope for each column."""

    beta: Coefs  # the slopes, with zero rather than NaN for aliased columns
    centre: Coefs  # the covariates whose score is zero


def reported(coef: Coefs, cov: Square, aliased: Columns, diverging: Columns) -> Coefficients:
    """An aliased column has no coefficient, and a diverging one no error."""
    unknown = aliased | diverging
    # An aliased column's variance is zero, where the root's derivative is infinite.
    se = jnp.sqrt(jnp.where(unknown, 1.0, jnp.diagonal(cov)))
    return Coefficients(
        coef=jnp.where(aliased, jnp.nan, coef),
        se=jnp.where(unknown, jnp.nan, se),
        cov=reported_covariance(cov, unknown),
    )


def reported_covariance(cov: Square, unknown: Columns) -> Square:
    return jnp.where(unknown[:, None] | unknown[None], jnp.nan, cov)


def covariate_mean(rows: Rows, weight: Vector) -> Coefs:
    """A centre for the covariates. No result depends on the choice, so it takes no gradient."""
    return lax.stop_gradient(ratio(weight @ rows.x, weight.sum()))


def hazard_estimates(
    rows: Rows,
    *,
    beta: Coefs,
    cov: Square,
    centre: Coefs,
    status: Count,
    aliased: Columns,
    diverging: Columns,
) -> LinearEstimates:
    """The estimates of a model of the hazard, which has no intercept and no negative times."""
    return LinearEstimates(
        **reported(beta, cov, aliased, diverging),
        status=data_status(rows, rows.time < 0, status),
        aliased=aliased,
        diverging=diverging,
        beta=beta,
        centre=centre,
    )
