"""Tuning penalties by gradient descent."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..backend.tracing import as_key, is_traced
from ..base.errors import FitError, check_count
from ..base.types import Coefs, Floats, Key, Scalar, Seed
from ..data.survival_data import SurvivalData
from ..models.linear import TakesLasso
from ..outside.procedure import Procedure, marked
from .coding import warn_of_hierarchy
from .criterion import Criterion, HeldOut, descend, natural_penalty, with_penalty
from .result import require_linear


class _Search(NamedTuple):
    """Where the descent starts and may go, in the log of the penalty over its natural unit."""

    start: float
    limits: tuple[float, float]
    rate: float


_RIDGE = _Search(start=-2.0, limits=(-12.0, 12.0), rate=0.5)
_LASSO = _Search(start=0.3, limits=(-5.0, 5.0), rate=0.2)


class _Settings(eqx.Module):
    key: Key
    criterion: Criterion | None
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

    chosen: TakesLasso
    penalty: Coefs
    history: Float[Array, " steps"]
    source: TakesLasso
    settings: _Settings

    @property
    def fit(self) -> TakesLasso:
        """The fit at the best penalty."""
        return self.chosen

    def __iter__(self) -> Iterator[TakesLasso | Floats]:
        return iter((self.fit, self.penalty, self.history))

    def __getitem__(
        self, index: int | slice
    ) -> TakesLasso | Floats | tuple[TakesLasso | Floats, ...]:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 3

    def refit(self, data: SurvivalData) -> "Tuned":
        """The same tuning, made anew on other data."""
        self.source.check_data(data)
        return _tuned(self.source.solve(data, warm=data.p == self.data.p), self.settings)

    def outcome(self) -> dict[str, Floats]:
        return {"penalty": self.penalty, "coef": self.slopes()}


def tune_penalty(
    fit: TakesLasso,
    *,
    per_column: bool = False,
    criterion: Criterion | None = None,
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
    warn_of_hierarchy(require_linear(fit).data, lasso=fit.lasso is not None)
    return _tuned(fit, _Settings(as_key(key), criterion, per_column, folds, steps))


def _tuned(fit: TakesLasso, settings: _Settings) -> Tuned:
    held_out = HeldOut.of(fit, settings.folds, settings.key, settings.criterion)
    penalty, history = _tune(held_out, settings.per_column, settings.steps)
    if not is_traced(history) and not np.isfinite(history).any():
        raise FitError(
            "The criterion has no value on some fold. Use fewer folds, so that each has events."
        )
    if is_traced(history):
        # Nothing can be raised inside `jit`, so a criterion without a value makes the penalty NaN.
        penalty = penalty + 0 * jnp.nanmin(history)
    chosen = marked(with_penalty(fit, penalty).refit(fit.data), "tuning")
    return Tuned(chosen, penalty, history, fit, settings)


@compiled_heavy
def _tune(held_out: HeldOut, per_column: bool, steps: int) -> tuple[Coefs, Float[Array, " steps"]]:
    unit = natural_penalty(held_out.fit)
    search = _RIDGE if held_out.fit.lasso is None else _LASSO

    def criterion(log_factor: Floats) -> Scalar:
        return held_out(unit * jnp.exp(log_factor))

    start = jnp.full(unit.shape if per_column else (), search.start)
    descent = descend(criterion, start, limits=search.limits, steps=steps, rate=search.rate)
    return unit * jnp.exp(descent.best), descent.values
