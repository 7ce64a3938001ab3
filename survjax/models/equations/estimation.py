"""A fit's step baseline, with its errors."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.jit import compiled, compiled_heavy
from ...backend.tracing import as_float
from ...base.types import Floats, Host, Vector
from ...data.rows import Rows
from ...data.samples import follow_up_ends
from .baseline import Baseline
from .steps import Stepped

_MOST_GROUPS = 512  # with more subjects or clusters, an error is then off by about 3%
S = TypeVar("S", bound=Stepped)
Formula = Callable[[Any], tuple[Floats, Floats]]  # the running `slopes` and `variance` at each row


def has_independent_rows(rows: Rows) -> bool:
    return rows.cluster is None and not np.any(np.asarray(rows.base) % 1)


def _parameters(fit: Any) -> Floats:
    """Aalen's fit has no slopes, and a frailty fit has its variance too."""
    if not hasattr(fit, "beta"):
        return jnp.zeros(0)
    return jnp.append(fit.beta, fit.variance) if hasattr(fit, "log_frailty") else fit.beta


@compiled
def _running(fit: Any, kind: type[Stepped]) -> tuple[Any, ...]:
    knots = (path := kind.path_of(fit)).knots
    stepped = None if path.drift is None else knots.cumulate(path.jump)
    moves = jnp.any(path.gains() != 0, 1)
    return _parameters(fit), knots.time, knots.stratum, moves, knots.cumulate(path.gains()), stepped


@compiled_heavy
def _jackknife(
    fit: Any, kind: type[Stepped], group: Any, change: Vector, count: Any
) -> tuple[Floats, Floats, Floats]:
    """The infinitesimal jackknife's covariances: the baseline's, the joint, the parameters'."""

    def estimates(weight: Vector) -> tuple[Floats, Floats]:
        refitted = fit.solve(fit.data.with_rows(weight=weight, resampled=True), warm=True)
        path = kind.path_of(refitted)
        return path.knots.cumulate(path.gains()), _parameters(refitted)

    def products(a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
        return a[:, :, None] * a[:, None], a[..., None] * b[None, None], jnp.outer(b, b)

    def add(k: Any, sums: Any) -> Any:
        return jax.tree.map(jnp.add, sums, products(*pull(change * (group == k))))

    found, pull = jax.linearize(estimates, fit.data.rows.weight)
    return lax.fori_loop(0, count, add, jax.tree.map(jnp.zeros_like, products(*found)))


def _groups(data: Any) -> tuple[Any, Any, int]:
    """Each row's group, and the change in its weight. Those in one group get random signs."""
    rows = data.rows
    weight = np.asarray(data.rows.weight)
    unit = np.arange(rows.size) if rows.cluster is None else np.asarray(rows.cluster)
    unit = np.searchsorted(present := np.unique(unit[weight > 0]), unit).clip(0, len(present) - 1)
    rng = np.random.default_rng(0)
    group = rng.permutation(len(present)) % _MOST_GROUPS
    sign = rng.choice([-1, 1], len(present))
    change = np.sqrt(weight) if has_independent_rows(rows) else weight
    return group[unit], (change * sign[unit]).astype(weight.dtype), min(len(present), _MOST_GROUPS)


def step_equation(kind: type[S], fit: Any, errors: bool, formula: Formula | None = None) -> S:
    """A concrete fit's equation. Its errors come from the `formula`, or else from the jackknife."""
    parameters, time, stratum, moves, *sums = jax.device_get(_running(fit, kind))
    count = fit.data.rows.n_strata
    p = len(getattr(fit, "beta", ()))
    # Of the knots at one time the last has the sums, and counts if any of them moves.
    last = np.flatnonzero(np.append((np.diff(time) != 0) | (np.diff(stratum) != 0), True))
    last = last[np.diff(np.cumsum(moves)[last], prepend=0) > 0]
    openings = np.searchsorted(stratum[last], np.arange(count))

    def table(values: Any, opening: Any = 0) -> Any:
        return None if values is None else np.insert(np.asarray(values)[last], openings, opening, 0)

    value, stepped = map(table, sums)
    baseline = Baseline(
        table(time), table(stratum, range(count)), value, stepped, None, None, count
    )
    cov: Any = None
    if errors and hasattr(fit, "cov"):
        errors = fit.cov is not None
    if errors and formula is not None:
        slopes, variance = map(table, formula(fit))
        baseline = baseline.replace(slopes=slopes, variance=variance)
    elif errors:
        group, change, groups = _groups(fit.data)
        whole, joint, cov = map(np.asarray, _jackknife(fit, kind, group, change, np.array(groups)))
        baseline = baseline.with_covariances(table(whole), table(joint), cov)
    if getattr(fit, "cov", None) is not None:
        cov = _with_own(cov, np.nan_to_num(np.asarray(fit.cov)), len(parameters))
    elif errors and cov is None:
        cov = np.zeros((0, 0))
    centre: Any = np.asarray(getattr(fit, "centre", np.zeros(0)))
    ends = as_float(follow_up_ends(fit.data.rows))
    return kind(parameters[:p], centre, parameters[p:], cov, baseline, ends=ends)


def _with_own(found: Host | None, own: Host, size: int) -> Host:
    """The covariance of all the parameters, with the fit's own for the coefficients."""
    p = len(own)
    cov = np.zeros((size, size))
    cov[:p, :p] = own
    if found is not None and size > p:
        slopes = found[p:, :p] @ np.linalg.pinv(found[:p, :p])
        cov[p:, :p] = slopes @ own
        cov[:p, p:] = cov[p:, :p].T
        cov[p:, p:] = found[p:, p:] + slopes @ (own - found[:p, :p]) @ slopes.T
    return cov
