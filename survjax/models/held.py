"""A fit at coefficients that are given: only its baseline is estimated."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..backend.tracing import as_float, is_traced
from ..base.errors import InputError, quoted, unknown
from ..base.precision import epsilon
from ..base.status import Status
from ..base.types import Coefs, Columns, Flag, Matrix, Numbers, Scalar, Vector
from ..data.matching import index_of
from ..numerics import proximal
from ..numerics.newton import first_status
from .estimates import covariate_mean
from .sparse import Extra, LassoEstimates, Scaled, ScoreLoss, without_errors

Coefficients = Numbers | Mapping[str, Numbers]


def in_order(coef: Coefficients, names: Sequence[str], optional: int = 0) -> Float[Array, " q"]:
    """A dict or a labelled series goes by name. The first `optional` names may be left out."""
    index = index_of(coef)
    if index is not None and all(isinstance(label, str) for label in index):
        coef = dict(zip(map(str, index), np.asarray(coef), strict=True))
    if isinstance(coef, Mapping):
        for name in coef:
            if name not in names:
                raise unknown("coefficient", name, names)
        absent = [name for name in names[optional:] if name not in coef]
        if absent:
            raise InputError(f"`coef` lacks {quoted(absent)}.")
        values = as_float([coef[name] for name in names if name in coef])
    else:
        values = as_float(coef)
    if values.shape not in ((len(names),), (len(names) - optional,)):
        several = " For several sets use `jax.vmap`." if values.ndim > 1 else ""
        raise InputError(
            f"`coef` must have one value for each of {quoted(names)}; it has the shape "
            f"{values.shape}.{several}"
        )
    return values


def slopes_of(coef: Float[Array, " q"], aliased: Columns) -> Coefs:
    """The last values. An aliased column's NaN is a zero, so a fit takes its own `coef` back."""
    if is_traced(coef, aliased):
        beta = coef[len(coef) - len(aliased) :]
        return jnp.where(aliased & jnp.isnan(beta), 0, beta)
    values = np.array(coef)
    slopes = values[len(coef) - len(aliased) :]
    slopes[np.asarray(aliased) & np.isnan(slopes)] = 0
    if not np.isfinite(values).all():
        raise InputError(f"`coef` must be finite; got {values}.")
    return as_float(slopes)


class _OfTheRest(ScoreLoss):
    """A loss at fixed scores, in the extra parameters after any that are `held`."""

    loss: ScoreLoss
    eta: Vector
    held: Extra

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        return self.loss.value(self.eta + eta, jnp.append(self.held, extra))

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        whole = jnp.append(self.held, extra)
        value, (in_eta, in_extra) = self.loss.value_and_slopes(self.eta + eta, whole)
        return value, (in_eta, in_extra[len(self.held) :])

    def start(self) -> Extra:
        return self.loss.start()[len(self.held) :]

    def size(self) -> Scalar:
        return self.loss.size()

    def standardised(self) -> tuple[Matrix, Float[Array, "1 1"], Coefs]:
        """The lasso's solver needs a column, and one of zeros leaves the scores as they are."""
        return jnp.zeros((self.rows.size, 1)), jnp.zeros((1, 1)), jnp.ones(1)


def _best_extra(rest: _OfTheRest) -> tuple[Extra, Flag]:
    """All the extra parameters, and whether the search for them has converged."""
    start = lax.stop_gradient(rest.start())
    if not start.size:
        return rest.held, jnp.asarray(True)
    problem = Scaled.of(rest, jnp.ones(1), None, None).problem
    fixed = lax.stop_gradient(problem)
    tolerance = epsilon() ** 0.66
    end = proximal.solve(fixed, jnp.append(0.0, start), jnp.asarray(tolerance))
    converged = fixed.residual(end.x, end.gradient).max() <= tolerance**0.6
    _, extra = problem.split(proximal.implicit(problem, end.x))
    return jnp.append(rest.held, extra), converged


@compiled_heavy
def estimates_at(loss: ScoreLoss, beta: Coefs, intercept: Scalar | None) -> LassoEstimates:
    """The fields of a fit with these slopes, and any given intercept. None has an error."""
    rows = loss.rows
    z, _, scale = loss.standardised()
    eta = z @ (beta * scale)
    centre = covariate_mean(rows, rows.base)
    held = jnp.zeros(0) if intercept is None else loss.extra_for(intercept + centre @ beta)
    extra, converged = _best_extra(_OfTheRest(rows, loss, eta, held))
    status = first_status(
        (~jnp.isfinite(beta).all(), Status.INVALID), (~converged, Status.NOT_CONVERGED)
    )
    return without_errors(loss, beta, eta, extra, status, diverging=jnp.zeros(len(beta), bool))
