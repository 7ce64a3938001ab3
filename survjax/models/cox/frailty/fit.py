"""The shared gamma frailty model: hazard = Z h₀(t) exp(xβ), with one Z for each cluster."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ....backend.jit import compiled, nan_unless
from ....backend.shapes import row_class
from ....backend.tracing import as_float, is_staging, is_traced, take
from ....base.choices import TIES
from ....base.errors import InputError, choose, note, quoted
from ....base.precision import epsilon, ratio
from ....base.status import Status
from ....base.text import Table, decimal, p_value, span
from ....base.types import ByTime, Coefs, Flag, Floats, Numbers, Scalar, TimeLike, Vector
from ....curves import MarginalCurves
from ....curves.hazard_path import HazardPath
from ....data.matching import in_order, index_of
from ....data.relative_risks import RelativeRisks, about_events, bounded_exp
from ....data.risksets import EventTerms, Knots
from ....data.rows import Rows, Subjects
from ....data.samples import data_status, require_times, weighting
from ....data.survival_data import SurvivalData, require_narrow
from ....numerics.newton import first_status
from ....numerics.significance import Tests, critical_z
from ....numerics.special import polygammas
from ...asked_curves import Kind, predicted_curves
from ...base import PredictsCurves
from ...capabilities import HasLatentScale, HasPartialLikelihood
from ...equations import Proportional
from ...equations.estimation import step_equation
from ...fit import checked
from ...linear import TakesLasso, checked_penalty, hazard_ratio_table, lasso_fit, reported
from ...sparse import Extra, ScoreLoss, sparse_fit
from ..partial_likelihood import TOLERATED_LOSS, PartialLikelihood
from . import variance as inference
from .likelihood import START, Clusters, MarginalLikelihood, PerCluster, profiled

_AT_ZERO = (
    "The frailty's variance is estimated at zero: the clusters differ no more than chance makes "
    "them, so this fit equals Cox's."
)
_AS_REPEATS = (
    "A frailty model takes each weight as a number of repeats within the cluster, so its errors do "
    "not allow for sampling weights. The bootstrap does."
)


class GammaFrailtyFit(TakesLasso, HasPartialLikelihood, HasLatentScale, PredictsCurves):
    """A fitted shared gamma frailty model. Its measures judge the covariates alone.

    Attributes:
        coef: the log hazard ratios within a cluster.
        se: their errors, which allow for estimating the variance, as the covariance `cov` does.
        naive_cov: the covariance that takes the variance as known, as R's does.
        variance: θ, the variance of the frailty, whose mean is 1.
        loglik: the marginal log likelihood, which is Cox's partial one at θ = 0.
    """

    variance: Scalar
    naive_cov: Any
    log_frailty: PerCluster
    ties: str = eqx.field(static=True)
    stable: bool = eqx.field(static=True)  # whether its risk sets need the stable sums

    model = "gamma-frailty"
    ends_with_follow_up = True
    default_measures = ("latent_r2", "rank_r2", "concordance")
    judged_as = (
        "Every measure judges the covariates alone, as for a subject from a new cluster: the "
        "frailty counts as unexplained."
    )
    _listed = (
        "naive_cov variance loglik hazard_ratio kendall_tau clusters frailties variance_interval "
        "test_variance"
    )

    @property
    def hazard_ratio(self) -> Coefs:
        return jnp.exp(self.coef)

    @property
    def kendall_tau(self) -> Scalar:
        """θ/(θ + 2): the rank correlation of two times in a cluster, given their covariates."""
        return self.variance / (self.variance + 2)

    @property
    def clusters(self) -> tuple[Any, ...]:
        """The clusters' labels, sorted."""
        labels = self.data.labels.clusters
        return tuple(range(len(self.log_frailty)) if labels is None else labels.tolist())

    @property
    def frailties(self) -> PerCluster:
        """Each of the `clusters`' expected frailty, given its events."""
        return jnp.exp(self.log_frailty[: len(self.clusters)])

    def variance_interval(self, level: float = 0.95) -> tuple[Scalar, Scalar]:
        """The profile likelihood's limits for the `variance`."""
        self.require_errors("variance_interval")
        lower, upper = _interval(self, as_float(critical_z(level)))
        return lower, upper

    def test_variance(self) -> Tests:
        """The likelihood-ratio test of no frailty, against half χ²₀ and half χ²₁.

        With sampling weights it does not hold, and is NaN.
        """
        self.require_errors("test_variance")
        return _test(self)

    def survival(
        self, times: TimeLike, new: Any = None, *, strata: Any = None, monotone: bool = True,
        missing: str = "refuse", cluster: Any = None,
    ) -> ByTime:  # fmt: skip
        """Marginal curves; or with one `cluster` label, or one for each row, those in it."""
        return self._curves("survival", times, new, strata, missing, cluster, monotone)

    def cumulative_hazard(
        self, times: TimeLike, new: Any = None, *, strata: Any = None, monotone: bool = True,
        missing: str = "refuse", cluster: Any = None,
    ) -> ByTime:  # fmt: skip
        """Minus the log of `survival`."""
        return self._curves("hazard", times, new, strata, missing, cluster, monotone)

    def incidence(
        self, times: TimeLike, new: Any = None, *, cause: Any = None, strata: Any = None,
        missing: str = "refuse", cluster: Any = None,
    ) -> ByTime:  # fmt: skip
        """One less `survival`."""
        return self.for_cause(cause)._curves("incidence", times, new, strata, missing, cluster)

    def _curves(
        self, kind: Kind, times: TimeLike, new: Any, strata: Any, missing: str, cluster: Any,
        monotone: bool = True,
    ) -> ByTime:  # fmt: skip
        if cluster is None:
            return predicted_curves(self, kind, times, new, strata, missing, monotone)
        if new is None or isinstance(new, SurvivalData):
            cluster = (new or self.data).matched("cluster", cluster)
        labels = np.atleast_1d(
            in_order("cluster", cluster, index_of(new)) if index_of(new) is not None else cluster
        ).tolist()
        code = {label: k for k, label in enumerate(self.clusters)}
        if unseen := [label for label in labels if label not in code]:
            raise InputError(
                f"The fit has no cluster {quoted(dict.fromkeys(unseen))}. For a new cluster, leave "
                "`cluster` out."
            )
        shift = take(self.log_frailty, np.array([code[label] for label in labels]))
        known = dataclasses.replace(self, variance=0 * self.variance)
        return predicted_curves(known, kind, times, new, strata, missing, monotone, shift)

    def curves_for(self, subjects: Subjects) -> MarginalCurves:
        rows = self.data.rows
        eta = about_events(rows, self.risk(rows)) + self.log_frailty[rows.cluster]
        risks = RelativeRisks.of(EventTerms.of(rows, self.ties), eta, stable=self.stable)
        jump = ratio(risks.terms.weight, risks.total(rows.weight)) * bounded_exp(-risks.shift())
        path = HazardPath(Knots.at_exits(rows), jump[:, None])
        score = self.risk_about_events(subjects)
        return MarginalCurves(path, score, subjects.stratum, self.variance)

    def equation(self, errors: bool = True) -> Proportional:
        return step_equation(Proportional, self, errors)

    def error_variance(self) -> Scalar:
        """That of the extreme-value error and of log Z together."""
        shape = 1 / jnp.maximum(self.variance, epsilon())
        return np.pi**2 / 6 + polygammas(shape[None])[1][0]

    def has_sandwich(self) -> bool:
        return False

    def check_data(self, data: SurvivalData) -> None:
        _check(data)

    def solve(self, data: SurvivalData, *, warm: bool) -> "GammaFrailtyFit":
        if self.lasso is not None:
            return sparse_fit(self, data, warm=warm)
        count = self._slots(data.rows)
        start = self.warm_start(warm and count == len(self.log_frailty))
        return _solve(data, self.ties, self.penalty, count, self.stable, start)

    def _slots(self, rows: Rows) -> int:
        """A resample has no cluster that the fitted rows lack."""
        known = self.log_frailty is not None and rows.resampled and rows.size == self.data.rows.size
        return len(self.log_frailty) if known else _slots(rows)

    def score_loss(self, rows: Rows) -> ScoreLoss:
        return _FrailtyLoss(rows, self.ties, self._slots(rows), rows.entry is not None)

    def loss(self, rows: Rows) -> Scalar:
        s = jnp.sqrt(jnp.maximum(self.variance, epsilon()))
        return profiled(rows, self.ties, self._slots(rows), self.stable, self.risk(rows), s)[0]

    def specification(self) -> Hashable:
        return super().specification(), self.ties

    def parameters(self) -> dict[str, Any]:
        found = {"variance": self.variance, "kendall_tau": self.kendall_tau}
        if self.lasso is None and self.ok:
            found |= dict(
                zip(("variance_lower", "variance_upper"), self.variance_interval(), strict=True)
            )
            found["variance_p"] = self.test_variance().p[0]
        return found | {"loglik": self.loglik}

    def title(self) -> str:
        return f"Shared gamma frailty model, {self.ties.title()} ties{self.title_suffix()}"

    def table(self, level: float = 0.95) -> Table:
        if self.lasso is not None:
            return super().table()
        return hazard_ratio_table(*self.estimates(), level)

    def remarks(self) -> list[str]:
        found = self.parameters()
        detail = ""
        if "variance_p" in found:
            limits = span(found["variance_lower"], found["variance_upper"])
            detail = f" (95% interval {limits}; p {p_value(found['variance_p'])})"
        return [
            f"Frailty variance {decimal(self.variance)}{detail}; Kendall's τ "
            f"{decimal(self.kendall_tau)}; marginal log likelihood {float(self.loglik):.2f}.",
            *[_AT_ZERO] * bool(self.variance == 0),
            *[_AS_REPEATS] * (weighting(self.data.rows) == "sampling"),
        ]


def gamma_frailty(
    data: SurvivalData,
    *,
    ties: str = "efron",
    penalty: Numbers | None = None,
    lasso: Numbers | None = None,
    grouped: bool = False,
) -> GammaFrailtyFit:
    """Fit Cox's model with a shared gamma frailty, by marginal likelihood, as R's `frailty` does.

    The data's `cluster` shares the frailty: a centre, a family, or a subject with recurrent events.
    A weight repeats its row within the cluster. The options are those of `cox`.

    Examples:
        >>> rats = sj.datasets.load("tumours")
        >>> rows = sj.from_formula("Surv(start, stop, status) ~ trt + frailty(id)", rats)
        >>> shared = sj.gamma_frailty(rows)
        >>> lower, upper = shared.variance_interval()
    """
    choose("ties", ties, TIES)
    _check(data)
    if not is_traced(data.rows.base) and np.any(np.asarray(data.rows.base) % 1):
        note(_AS_REPEATS)
    if lasso is not None or grouped:
        options = {"ties": ties, "stable": data.rows.entry is not None}
        return lasso_fit(GammaFrailtyFit, data, penalty, lasso, grouped, **options)
    fit = checked(
        _solve(data, ties, checked_penalty(penalty, data), _slots(data.rows), False, None)
    )
    if not is_traced(fit.variance) and np.asarray(fit.variance) == 0:
        note(_AT_ZERO)
    return fit


def _check(data: SurvivalData) -> None:
    require_times(data, "gamma_frailty")
    rows = data.rows
    if rows.cluster is None:
        raise InputError(
            "`gamma_frailty` needs the clusters that share the frailty: write frailty(id) in the "
            "formula, or pass `cluster=`."
        )
    if not is_traced(rows.cluster, rows.weight):
        present = np.asarray(rows.cluster)[np.asarray(rows.weight) > 0]
        if len(np.unique(present)) == 1:
            raise InputError(
                "All rows lie in a single cluster, whose frailty cannot be told from the baseline. "
                "Use `cox` without it."
            )


def _slots(rows: Rows) -> int:
    """Room for every cluster's code."""
    return (
        rows.size
        if is_traced(rows.cluster)
        else row_class(int(np.max(np.asarray(rows.cluster))) + 1)
    )


def _solve(
    data: SurvivalData,
    ties: str,
    penalty: Coefs | None,
    count: int,
    stable: bool,
    warm: GammaFrailtyFit | None,
) -> GammaFrailtyFit:
    """As in `cox`, the stable sums are a second try where there can be one."""
    require_narrow(data)
    traced = is_traced(data, penalty, warm) or is_staging()
    stable = stable or (traced and warm is None and data.rows.entry is not None)
    results, inexact = _fit(data.rows, ties, penalty, count, stable, warm)
    if not traced and not stable and inexact:
        results, _ = _fit(data.rows, ties, penalty, count, stable := True, None)
    return GammaFrailtyFit(data=data, ties=ties, stable=stable, penalty=penalty, **results)


def _problem(
    rows: Rows, ties: str, penalty: Coefs | None, count: int, stable: bool
) -> tuple[MarginalLikelihood, Coefs]:
    partial, scale = PartialLikelihood.of(rows, ties, penalty, stable)
    return MarginalLikelihood(partial, Clusters.of(rows, count)), scale


def _point(fit: GammaFrailtyFit, scale: Coefs) -> Floats:
    s = jnp.sqrt(fit.variance)
    return lax.stop_gradient(
        jnp.concatenate([fit.beta * scale, ratio(fit.log_frailty, s), s[None]])
    )


def _at_solution(fit: GammaFrailtyFit) -> tuple[MarginalLikelihood, Floats]:
    problem, scale = _problem(
        fit.data.rows, fit.ties, fit.penalty, len(fit.log_frailty), fit.stable
    )
    return problem, _point(fit, scale)


@compiled
def _interval(fit: GammaFrailtyFit, z: Scalar) -> Floats:
    return inference.profile_interval(*_at_solution(fit), z)


@compiled
def _test(fit: GammaFrailtyFit) -> Tests:
    # Under sampling weights the likelihood is only a working one.
    return nan_unless(~fit.data.rows.fractional, inference.boundary_test(*_at_solution(fit)))


def _variance(s: Scalar) -> Scalar:
    return jnp.where(s**2 < epsilon() ** 0.5, 0, s**2)


@compiled
def _fit(
    rows: Rows,
    ties: str,
    penalty: Coefs | None,
    count: int,
    stable: bool,
    warm: GammaFrailtyFit | None,
) -> tuple[dict[str, Any], Flag]:
    problem, scale = _problem(rows, ties, penalty, count, stable)
    start = problem.start()
    p = len(scale)
    if warm is not None:  # the slope in s vanishes at zero, so no search starts there
        near = jnp.where(warm.ok, _point(warm, scale).at[-1].max(START / 3), start)
        # A column that these rows leave aliased must stay at zero.
        lacking = problem.partial.inverted(*problem.at(near).information(), jnp.zeros(p, bool))[1]
        start = lax.stop_gradient(jnp.where(lacking.any(), start, near))
    x, status, held, diverging = problem.maximum(start)
    (beta, u, s) = problem.split(x)
    aliased = held[:p]
    separated = diverging[:p]

    cov, naive = (part / jnp.outer(scale, scale) for part in problem.covariances(x, held))
    risks = problem.at(x).risks
    failed = (status == int(Status.NOT_CONVERGED)) | (
        (status == int(Status.SEPARATED)) & ~separated.any() & (jnp.abs(s) > 1e-2)
    )
    status = first_status(
        ((status == int(Status.INVALID)) | jnp.any(rows.cluster >= count), Status.INVALID),  # type: ignore[operator]
        (separated.any(), Status.SEPARATED),
        (
            failed | risks.loses(2 * TOLERATED_LOSS) | (jnp.sum(problem.clusters.copies > 0) < 2),
            Status.NOT_CONVERGED,
        ),
        (aliased.any(), Status.ALIASED),
    )
    copies = 1.0 if rows.copies is None else jnp.where(rows.copies > 0, rows.copies, 1)
    failing = rows.base * rows.event
    variance = _variance(s)
    return reported(beta / scale, cov, aliased, separated) | {
        "status": data_status(rows, rows.time < 0, status),
        "aliased": aliased,
        "diverging": separated,
        "beta": beta / scale,
        "centre": lax.stop_gradient(ratio(failing @ rows.x, failing.sum())),
        # Copies of a stratum share no risk sets, as its multiplied weights would make them.
        "loglik": problem.loglik(x) + jnp.sum(rows.deaths * jnp.log(copies)),
        "variance": variance,
        "naive_cov": reported(beta, naive, aliased, separated)["cov"],
        "log_frailty": jnp.where((problem.clusters.copies > 0) & (variance > 0), s * u, 0),
    }, risks.loses(TOLERATED_LOSS) | failed


class _FrailtyLoss(ScoreLoss):
    """Its one extra parameter is 1 + √θ, since the lasso's path may reset a parameter to zero."""

    ties: str = eqx.field(static=True)
    count: int = eqx.field(static=True)
    stable: bool = eqx.field(static=True)

    def _profiled(
        self, eta: Vector, extra: Extra
    ) -> tuple[Scalar, tuple[Vector, Scalar], PerCluster]:
        eta = eta if self.rows.offset is None else eta + self.rows.offset
        return profiled(self.rows, self.ties, self.count, self.stable, eta, extra[0] - 1)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        return self._profiled(eta, extra)[0]

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        value, (along, across), _ = self._profiled(eta, extra)
        return value, (along, across[None])

    def start(self) -> Extra:
        return jnp.full(1, 1 + START)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> dict[str, Any]:
        value, _, log_frailty = self._profiled(eta, extra)
        variance = _variance(extra[0] - 1)
        return {
            "loglik": -value,
            "variance": variance,
            "naive_cov": None,
            "log_frailty": log_frailty,
        }
