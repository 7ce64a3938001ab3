"""The Cox proportional hazards model."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend.jit import compiled
from ...base.errors import choose
from ...base.precision import ratio
from ...base.text import Table, number
from ...base.tracing import is_traced
from ...base.types import Coefs, Index, Matrix, Scalar, Square, Vector
from ...data.kaplan_meier import as_times
from ...data.risksets import EventTerms, Knots
from ...data.rows import Rows
from ...data.survival_data import SurvivalData, require_data
from ...numerics.newton import SPRINT_ROWS, minimise
from ...numerics.significance import Tests, critical_z
from ..fit import baseline, data_status, require_times
from ..linear import LinearFit, checked_penalty, reported
from ..path import HazardPath
from . import checks as cox_checks
from .partial_likelihood import PartialLikelihood, negative_loglik

TIES = ("efron", "breslow")


class CoxFit(LinearFit):
    """A fitted Cox model. `cov` is robust where R's would be; `naive_cov` never is."""

    loglik: Scalar
    loglik_null: Scalar
    naive_cov: Square
    trend: Square  # lets `refit` guess its Hessian
    ties: str = eqx.field(static=True)
    robust: bool | None = eqx.field(static=True)

    model: ClassVar[str] = "cox"

    @property
    def hazard_ratio(self) -> Coefs:
        return jnp.exp(self.coef)

    def baseline_hazard(self, times: Any) -> Float[Array, "*strata t"]:
        """The cumulative hazard at x = 0, by the fit's tie method; a row for each stratum."""
        return baseline(self, as_times(times))

    def tests(self) -> Tests:
        """The likelihood-ratio, Wald and score tests that all coefficients are zero."""
        return cox_checks.global_tests(self)

    def martingale_residuals(self) -> Vector:
        """Each row's event less its estimated cumulative hazard."""
        return self.data.unsort(cox_checks.residuals(self, False))

    def schoenfeld_residuals(self) -> Matrix:
        """Each event's covariates less their expectation, rows x columns; NaN on censored rows."""
        return self.data.unsort(cox_checks.residuals(self, True))

    def test_proportional_hazards(self, transform: str = "km") -> Tests:
        """R's `cox.zph`: a score test of an effect that changes with time, by term and globally.

        `transform` is the time scale: "km", "rank", "identity" or "log". A small p-value suggests
        stratifying on that term, or letting its effect vary with `split_follow_up`.
        """
        return cox_checks.proportional_hazards(self, transform)

    def solve(self, data: SurvivalData, *, warm: bool) -> "CoxFit":
        return _solve(data, self.ties, self.robust, self.penalty, self.warm_start(warm))

    def recalibrated(self, data: SurvivalData) -> "CoxFit":
        return self.on_score(data, self.risk(data.rows.x), jnp.ones(())).blanked()

    def on_score(self, data: SurvivalData, score: Vector, slope: Scalar | None) -> "CoxFit":
        """An unpenalised fit to one column. It starts warm if `slope * score` is near the risk."""
        warm = None
        if slope is not None:
            trend = ratio(self.beta @ self.trend @ self.beta, slope**2).reshape(1, 1)
            warm = dataclasses.replace(self, data=None, beta=slope[None], trend=trend)  # type: ignore[arg-type]
        return _solve(data.with_rows(x=score[:, None]), self.ties, self.robust, None, warm)

    def loss(self, rows: Rows) -> Scalar:
        return negative_loglik(EventTerms.of(rows, self.ties), rows.centred(self.risk(rows.x)))

    def loading(self, x: Matrix, home: Index) -> Matrix:
        rows = self.data.rows
        middle = rows.stratum_mean(self.risk(rows.x), rows.weight)
        ceiling = float(np.log(np.finfo(x.dtype).max)) - 30
        return jnp.exp(jnp.minimum(self.risk(x) - middle[home], ceiling))[:, None]

    def hazard_path(self) -> HazardPath:
        rows = self.data.rows
        terms = EventTerms.of(rows, self.ties)
        total = terms.total(rows.weight * self.loading(rows.x, rows.stratum)[:, 0])
        return HazardPath(Knots.at_exits(rows), ratio(terms.mass, total)[:, None])

    def title(self) -> str:
        return f"Cox proportional hazards model, {self.ties.title()} ties{self.title_suffix()}"

    def table(self, level: float = 0.95) -> Table:
        plain, (_, coef, se) = super().table(), self.estimates()
        with np.errstate(over="ignore"):
            ratios = np.exp(coef[:, None] + critical_z(level) * se[:, None] * [0, -1, 1])
        extra = ["hazard ratio", f"lower {100 * level:g}%", f"upper {100 * level:g}%"]
        body = [[*row, *map(number, more)] for row, more in zip(plain.body, ratios, strict=True)]
        return Table([*plain.header, *extra], body)

    def remarks(self) -> list[str]:
        loglik, df = float(self.loglik), int((~np.asarray(self.aliased)).sum())
        statistic = 2 * (loglik - float(self.loglik_null))
        lines = [
            f"Log partial likelihood {loglik:.2f}; likelihood ratio {statistic:.2f} on {df} df."
        ]
        naive = np.array_equal(self.cov, self.naive_cov, equal_nan=True)
        return lines if naive else [*lines, "The standard errors are robust."]


def cox(
    data: SurvivalData, *, ties: str = "efron", robust: bool | None = None, penalty: Any = None
) -> CoxFit:
    """Fit a Cox model by maximising the partial likelihood (Cox, 1972).

    Args:
        data: the outcomes and covariates, with any strata, weights and clusters.
        ties: "efron" or "breslow".
        robust: whether to give sandwich errors. By default, as in R, they are given when there
            are clusters or weights that are not whole numbers.
        penalty: λ, one number or one for each column; λβ²/2 is subtracted from the likelihood.
    """
    choose("ties", ties, TIES)
    require_times(require_data(data))
    return _solve(data, ties, robust, checked_penalty(penalty, data.p), None).checked()


def settled(robust: bool | None, rows: Rows) -> bool | None:
    """R's default for `robust`, if the weights can be seen; a fit then compiles only one branch."""
    if robust is not None or is_traced(rows.base):
        return robust
    return rows.cluster is not None or bool(np.any(np.asarray(rows.base) % 1))


def _solve(
    data: SurvivalData, ties: str, robust: bool | None, penalty: Coefs | None, warm: Any
) -> CoxFit:
    results = _fit(
        data.rows, ties, settled(robust, data.rows), checked_penalty(penalty, data.p), warm
    )
    return CoxFit(data=data, ties=ties, robust=robust, penalty=penalty, **results)


@compiled
def _fit(
    rows: Rows, ties: str, robust: bool | None, penalty: Coefs | None, warm: CoxFit | None
) -> dict[str, Any]:
    problem, scale = PartialLikelihood.of(rows, ties, penalty)
    zero = jnp.zeros_like(scale)
    units, near = jnp.outer(scale, scale), None
    if warm is not None:
        near, trend = (
            jnp.where(warm.ok, part, 0) for part in (warm.beta * scale, warm.trend / units)
        )
        problem = dataclasses.replace(problem, trend=trend)
    elif rows.size >= SPRINT_ROWS:
        near, problem = zero, dataclasses.replace(problem, trend=0 * units)
    x, status, aliased, diverging = minimise(problem, zero, warm=near)
    point = problem.at(x)
    information, size = point.information()
    naive, _ = problem.inverted(information, size, aliased)

    if warm is None:  # a refit keeps the guess that it was given
        trend = (point.pooled()[0] - information) / problem.mass()

    def sandwich() -> Square:
        return rows.influence_variance(point.score_residuals() @ naive)

    if robust is None and rows.cluster is None:
        cov = lax.cond(rows.fractional, sandwich, lambda: naive)
    else:
        cov = naive if robust is False else sandwich()
    return reported(x / scale, cov / units, aliased) | {
        "status": data_status(rows, rows.time < 0, status),
        "aliased": aliased,
        "diverging": diverging,
        "beta": x / scale,
        "centre": lax.stop_gradient(ratio(rows.base @ rows.x, rows.base.sum())),
        "loglik": point.loglik(),
        "loglik_null": -negative_loglik(problem.terms, jnp.zeros_like(rows.weight)),
        "trend": trend * units,
        "naive_cov": reported(x, naive / units, aliased)["cov"],
    }
