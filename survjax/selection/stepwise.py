"""Backward elimination, from the Wald statistics of one fit (Lawless and Singhal, 1978)."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..data.survival_data import SurvivalData
from ..models.fit import usable
from ..models.linear import TakesLasso
from ..numerics.linalg import sweep
from .result import Method, Outcome


class Backward(Method):
    """Drops the term that lowers the criterion most, until none does.

    After each drop the other slopes and their covariance are updated as the normal approximation
    has it, as in R's `rms::fastbw`, so only the full and the final model are fitted.
    """

    columns: Int[Array, "terms width"]  # each term's columns, padded with -1
    criterion: str = eqx.field(static=True)

    name = "Backward elimination"

    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome:
        fit = fit.with_lasso(None)
        full = fit.solve(data, warm=False)
        columns = self.columns.T
        price = 2.0 if self.criterion == "aic" else jnp.log(data.rows.deaths.sum())
        absent = (columns < 0) | full.aliased[columns]
        first = len(full.coef) - data.p

        def drop(state: Any) -> Any:
            beta, cov, mask, _ = state
            inverse, singular = sweep(cov[columns[:, None], columns[None]], None, absent)
            wald = jnp.einsum("it,ijt,jt->t", beta[columns], inverse, beta[columns])
            cost = jnp.where(mask & ~self.forced, wald - price * jnp.sum(~singular, 0), jnp.inf)
            weakest = jnp.argmin(cost)
            own = columns[:, weakest]
            going = cost[weakest] <= 0
            slopes = cov[:, own] @ inverse[:, :, weakest]
            mask = mask & ~(going & (jnp.arange(len(mask)) == weakest))
            return beta - slopes @ beta[own], cov - slopes @ cov[own], mask, going

        start = (
            full.beta,
            jnp.nan_to_num(full.cov[first:, first:]),
            jnp.ones_like(self.forced),
            usable(full),
        )
        mask = lax.while_loop(lambda state: state[3], drop, start)[2]
        chosen = fit.solve(self.only(mask, data), warm=False)
        status = jnp.where(usable(full), chosen.status, jnp.maximum(chosen.status, full.status))
        return Outcome(dataclasses.replace(chosen, status=status), mask)
