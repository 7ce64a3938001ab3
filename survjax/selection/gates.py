"""Selecting terms with gates that are learnt by gradient descent.

A gate g acts through the penalty I(1 - g)/g, where I is the column's information, so it is about
the share of the coefficient that gets through. Multiplying the column instead would do nothing.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..base.errors import FitError, check_count
from ..base.text import Printable, Section, Table, decimal
from ..base.types import Coefs, Count, Index, Scalar, Seed
from ..models.linear import LinearFit
from .criterion import HeldOut, descend, information

_SHUT, _WIDE = 1e-4, 0.99


class Selection(Printable, eqx.Module):
    """The chosen terms and their refitted model, with the path: `gates` is prices x terms."""

    fit: LinearFit
    prices: Float[Array, " path"]
    gates: Float[Array, "path terms"]
    terms: tuple[str, ...] = eqx.field(static=True)
    selected: tuple[str, ...] = eqx.field(static=True)

    def sections(self) -> list[Section]:
        area = np.asarray(self.gates).mean(0)
        body = [
            [self.terms[k], decimal(area[k]), "yes" if self.terms[k] in self.selected else ""]
            for k in np.argsort(-area)[:30]
        ]
        return [
            f"Gates selected {len(self.selected)} of {len(self.terms)} terms.",
            Table(["term", "mean gate", "selected"], body),
            *self.fit.sections(),
        ]


def select_gates(
    fit: LinearFit, *, path: int = 8, folds: int = 5, steps: int = 40, key: Seed = 0
) -> Selection:
    """Choose among the fit's terms; a factor's columns share one gate.

    For each of `path` prices, the gates minimise the held-out loss plus the price of keeping them
    open. Terms are ranked by their mean gate, and BIC says how many to keep. The refit's errors
    do not allow for the selection.
    """
    check_count("path", path, 2)
    check_count("steps", steps, 5)
    held_out, terms = HeldOut.of(fit, folds, key), fit.data.terms()
    member: Any = np.array([list(terms).index(term) for term in fit.data.labels.terms])
    prices, gates, keep, finite = _select(held_out, member, len(terms), path, steps)
    if not finite:
        raise FitError(
            "The held-out loss has no value on some fold. Use fewer folds, or fewer columns."
        )
    selected = tuple(term for term, kept in zip(terms, np.asarray(keep), strict=True) if kept)
    columns = fit.data.columns(selected)
    refitted = fit.narrowed(columns).solve(fit.data.select(columns), warm=False).checked()
    return Selection(refitted, prices, gates, tuple(terms), selected)


@compiled_heavy
def _select(held_out: HeldOut, member: Index, count: int, path: int, steps: int) -> tuple[Any, ...]:
    fit, rows = held_out.fit, held_out.fit.data.rows
    (unit, scale), width = information(fit), jnp.bincount(member, length=count)

    def learn(price: Scalar) -> tuple[Coefs, Any]:
        def objective(gates: Coefs) -> Scalar:
            return scale * held_out(unit * (1 / gates[member] - 1)) + price * (width @ gates)

        return descend(objective, jnp.full(count, 0.5), (_SHUT, _WIDE), steps, 0.15)

    # A gate shuts at a price of about its coefficient's squared z statistic.
    highest = jnp.max(jnp.nan_to_num(scale * unit * fit.beta**2))
    prices = jnp.geomspace(0.5, jnp.clip(highest, 8, 10 * rows.deaths.sum()), path)
    gates, history = lax.map(learn, prices)
    gates = jnp.where(gates < 0.01, 0, gates)
    place, ever_open = jnp.argsort(jnp.argsort(-gates.mean(0))), jnp.any(gates > 0, axis=0)

    def bic(size: Count) -> Scalar:
        kept = ((place < size) & ever_open)[member]
        trained = (
            fit.penalised(unit * jnp.where(kept, 1e-6, 1e8))
            .solve(fit.data, warm=True)
            .nan_if_failed()
        )
        return 2 * scale * trained.loss(rows) + kept.sum() * jnp.log(rows.deaths.sum())

    size = jnp.argmin(jnp.nan_to_num(lax.map(bic, jnp.arange(count + 1)), nan=jnp.inf))
    return prices, gates, (place < size) & ever_open, jnp.isfinite(history).any(1).all()
