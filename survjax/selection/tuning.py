"""Tuning penalties by gradient descent."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..backend.tracing import as_key, is_traced
from ..base.errors import FitError, check_count
from ..base.types import Coefs, Key, Scalar, Seed
from ..data.survival_data import SurvivalData
from ..models.linear import TakesLasso
from ..outside.procedure import Procedure, marked
from .criterion import HeldOut, descend, natural_penalty, with_penalty


class _Settings(eqx.Module):
    key: Key
    criterion: Callable[[Any, SurvivalData], Scalar] | None
    per_column: bool = eqx.field(static=True)
    folds: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)


class Tuned(Procedure):
    """A tuned penalty. `optimism`, `cross_validate` and `validate` take it, and tune anew.

    It unpacks as `fit, penalty, history`. As a statistic it gives the `penalty` and slopes `coef`.

    Attributes:
        penalty: the best one: the lasso if the fit has one, and otherwise the ridge penalty.
        history: the criterion at each step.
    """

    penalty: Coefs
    history: Float[Array, " steps"]
    source: TakesLasso
    settings: _Settings

    @property
    def fit(self) -> Any:
        """The fit at the best penalty."""
        return self.chosen

    def __iter__(self) -> Iterator[Any]:
        return iter((self.fit, self.penalty, self.history))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 3

    def refit(self, data: SurvivalData) -> "Tuned":
        """The same tuning, made anew on other data."""
        self.source.check_data(data)
        return _tuned(self.source.solve(data, warm=data.p == self.data.p), self.settings)

    def outcome(self) -> dict[str, Any]:
        return {"penalty": self.penalty, "coef": self.slopes()}


def tune_penalty(
    fit: TakesLasso,
    *,
    per_column: bool = False,
    criterion: Callable[[Any, SurvivalData], Scalar] | None = None,
    folds: int = 5,
    steps: int = 60,
    key: Seed = 0,
) -> Tuned:
    """Minimise a cross-validated criterion over the lasso if the fit has one, or else the ridge.

    Args:
        fit: a Cox, AFT, Lin-Ying, Royston-Parmar or frailty fit.
        per_column: tune each column's penalty. Otherwise one factor multiplies the lasso's weights,
            or for the ridge each column's information, so that units do not matter.
        criterion: a smooth `criterion(trained_fit, held_out_data)` to minimise. The default is
            minus the held-out log likelihood, or Lin-Ying's least-squares loss.
        folds: of the cross-validation.
        steps: of gradient descent.
        key: the seed of the folds.

    Examples:
        >>> tuned = sj.tune_penalty(sj.lin_ying(data))
    """
    check_count("steps", steps)
    return _tuned(fit, _Settings(as_key(key), criterion, per_column, folds, steps))


def _tuned(fit: TakesLasso, settings: _Settings) -> Tuned:
    held_out = HeldOut.of(fit, settings.folds, settings.key, settings.criterion)
    penalty, history = _tune(held_out, settings.per_column, settings.steps)
    if not is_traced(history) and not np.isfinite(history).any():
        raise FitError(
            "The criterion has no value on some fold. Use fewer folds, so that each has events."
        )
    penalty = penalty + 0 * jnp.nanmin(history) if is_traced(history) else penalty
    chosen = marked(with_penalty(fit, penalty).refit(fit.data), "tuning")
    return Tuned(chosen, penalty, history, fit, settings)


@compiled_heavy
def _tune(held_out: HeldOut, per_column: bool, steps: int) -> tuple[Coefs, Float[Array, " steps"]]:
    unit = natural_penalty(held_out.fit)
    ridge = held_out.fit.lasso is None
    start = jnp.full(unit.shape if per_column else (), -2.0 if ridge else 0.3)
    limits, rate = ((-12.0, 12.0), 0.5) if ridge else ((-5.0, 5.0), 0.2)
    best, history = descend(lambda log: held_out(unit * jnp.exp(log)), start, limits, steps, rate)
    return unit * jnp.exp(best), history
