"""Backward elimination, from the Wald statistics of one fit (Lawless and Singhal, 1978)."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..base.types import Coefs, Flag, Square
from ..data.survival_data import SurvivalData
from ..models.fit import usable
from ..models.linear import TakesLasso
from ..numerics.linalg import sweep
from .result import Method, Outcome, Terms


class _State(NamedTuple):
    """The model of the terms that remain. A dropped column's slope and variance are zero."""

    beta: Coefs
    cov: Square
    kept: Terms
    dropping: Flag | bool  # whether the last step dropped a term


class Backward(Method):
    """Drops the term that lowers the criterion most, until none does.

    After each drop the other slopes and their covariance are updated as the normal approximation
    has it, as in R's `rms::fastbw`, so only the full and the final model are fitted. Unlike there,
    a term stays while any that contains it does.
    """

    columns: Int[Array, "terms width"]  # each term's columns, padded with -1
    criterion: str = eqx.field(static=True)

    name = "Backward elimination"

    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome:
        fit = fit.with_lasso(None)
        full = fit.solve(data, warm=False)
        columns = self.columns.T
        penalty = 2.0 if self.criterion == "aic" else jnp.log(data.rows.deaths.sum())
        absent = (columns < 0) | full.aliased[columns]
        first = len(full.coef) - data.p  # past any intercept

        def drop(state: _State) -> _State:
            beta, cov, kept, _ = state
            # Wald's statistic of each term, with the terms on the last axis.
            inverse, singular = sweep(cov[columns[:, None], columns[None]], None, absent)
            wald = jnp.einsum("it,ijt,jt->t", beta[columns], inverse, beta[columns])
            df = jnp.sum(~singular, 0)
            # Only a term that no other contains has a statistic that is free of the coding.
            may_go = kept & ~self.forced & ~self.of_containing(kept)
            # Without a term, the deviance rises by about its statistic and its penalty is saved.
            rise = jnp.where(may_go, wald - penalty * df, jnp.inf)
            weakest = jnp.argmin(rise)
            dropping = rise[weakest] <= 0
            # The normal distribution of the slopes, given that the weakest term's are zero. When
            # nothing is dropped the loop ends, and only `kept` is read.
            dropped = columns[:, weakest]
            regression = cov[:, dropped] @ inverse[:, :, weakest]
            return _State(
                beta=beta - regression @ beta[dropped],
                cov=cov - regression @ cov[dropped],
                kept=kept & ~(dropping & (jnp.arange(len(kept)) == weakest)),
                dropping=dropping,
            )

        assert full.cov is not None
        start = _State(
            beta=full.beta,
            cov=jnp.nan_to_num(full.cov[first:, first:]),
            kept=jnp.ones_like(self.forced),
            dropping=usable(full),
        )
        mask = lax.while_loop(lambda state: state.dropping, drop, start).kept
        chosen = fit.solve(self.only(mask, data), warm=False)
        # If the full fit failed, so has the selection, whatever became of the last fit.
        status = jnp.where(usable(full), chosen.status, jnp.maximum(chosen.status, full.status))
        return Outcome(dataclasses.replace(chosen, status=status), mask)
