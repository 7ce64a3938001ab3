"""The shared gamma frailty model: hazard = Z h₀(t) exp(xβ), with one Z for each cluster."""

import dataclasses
from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ....backend.tracing import as_float, is_staging, is_traced, take
from ....base.choices import TIES
from ....base.errors import InputError, choose, note, quoted
from ....base.inputs import Label
from ....base.precision import epsilon, has_fractions
from ....base.text import Table, decimal, p_value, span
from ....base.types import ByTime, Coefs, Numbers, Scalar, Square, TimeLike
from ....data.matching import in_order, index_of
from ....data.relative_risks import RelativeRisks, about_events
from ....data.risksets import EventTerms
from ....data.rows import Rows
from ....data.samples import weighting
from ....data.survival_data import SurvivalData, require_narrow
from ....numerics.significance import Tests, critical_z
from ....numerics.special import polygammas
from ...asked_curves import Kind, predicted_curves
from ...capabilities import HasLatentScale, HasPartialLikelihood
from ...fit import checked
from ...linear import TakesLasso, lasso_fit
from ...penalties import checked_penalty
from ...sparse import ScoreLoss, sparse_fit
from ...steps.model import StepModel
from ...steps.tabulation import StepFit, tabulated
from ..model import breslow_baseline
from .estimation import (
    FrailtyLoss,
    Maximum,
    cluster_slots,
    estimate,
    variance_interval,
    variance_test,
)
from .likelihood import PerCluster, profiled
from .model import GammaFrailtyModel, check_clusters

_AT_ZERO = (
    "The frailty's variance is estimated at zero: the clusters differ no more than chance makes "
    "them, so this fit equals Cox's."
)
_AS_REPEATS = (
    "A frailty model takes each weight as a number of repeats within the cluster, so its errors do "
    "not allow for sampling weights. The bootstrap does."
)


class GammaFrailtyFit(TakesLasso, HasPartialLikelihood, HasLatentScale, StepFit):
    """A fitted shared gamma frailty model. Its measures evaluate the covariates alone.

    Attributes:
        coef: the log hazard ratios within a cluster.
        se: their errors, which allow for estimating the variance, as the covariance `cov` does.
        naive_cov: the covariance that takes the variance as known, as R's does.
        variance: θ, the variance of the frailty, whose mean is 1.
        loglik: the marginal log likelihood, which is Cox's partial one at θ = 0.
    """

    variance: Scalar
    naive_cov: Square | None
    log_frailty: PerCluster
    ties: str = eqx.field(static=True)
    stable: bool = eqx.field(static=True)  # whether its risk sets need the stable sums

    model = "gamma-frailty"
    models_its_clusters = True
    default_measures = ("latent_r2", "rank_r2", "concordance")
    judged_as = GammaFrailtyModel.judged_as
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
    def clusters(self) -> tuple[Label, ...]:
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
        lower, upper = variance_interval(self._maximum(), as_float(critical_z(level)))
        return lower, upper

    def test_variance(self) -> Tests:
        """The likelihood-ratio test of no frailty, against half χ²₀ and half χ²₁.

        With sampling weights it does not hold, and is NaN.
        """
        self.require_errors("test_variance")
        return variance_test(self._maximum())

    def _maximum(self) -> Maximum:
        return Maximum(
            self.data.rows,
            self.ties,
            self.penalty,
            self.stable,
            self.beta,
            self.variance,
            self.log_frailty,
        )

    def survival(
        self,
        times: TimeLike,
        new: object = None,
        *,
        strata: object = None,
        monotone: bool = True,
        missing: str = "refuse",
        cluster: object = None,
    ) -> ByTime:
        """Marginal curves; or with one `cluster` label, or one for each row, those in it."""
        return self._curves("survival", times, new, strata, missing, cluster, monotone)

    def cumulative_hazard(
        self,
        times: TimeLike,
        new: object = None,
        *,
        strata: object = None,
        monotone: bool = True,
        missing: str = "refuse",
        cluster: object = None,
    ) -> ByTime:
        """Minus the log of `survival`."""
        return self._curves("hazard", times, new, strata, missing, cluster, monotone)

    def incidence(
        self,
        times: TimeLike,
        new: object = None,
        *,
        cause: Label = None,
        strata: object = None,
        missing: str = "refuse",
        cluster: object = None,
    ) -> ByTime:
        """One less `survival`."""
        return self.for_cause(cause)._curves("incidence", times, new, strata, missing, cluster)

    def _curves(
        self,
        kind: Kind,
        times: TimeLike,
        new: object,
        strata: object,
        missing: str,
        cluster: object,
        monotone: bool = True,
    ) -> ByTime:
        if cluster is None:
            return predicted_curves(self, kind, times, new, strata, missing, monotone)
        if new is None or isinstance(new, SurvivalData):
            cluster = (new or self.data).matched("cluster", cluster)
        if index_of(new) is not None:
            cluster = in_order("cluster", cluster, index_of(new))
        labels = np.atleast_1d(np.asarray(cluster)).tolist()
        code = {label: k for k, label in enumerate(self.clusters)}
        unseen = [label for label in labels if label not in code]
        if unseen:
            raise InputError(
                f"The fit has no cluster {quoted(dict.fromkeys(unseen))}. For a new cluster, leave "
                "`cluster` out."
            )
        shift = take(self.log_frailty, np.array([code[label] for label in labels]))
        # Within a cluster the frailty is a known shift, with no spread to average over.
        known = dataclasses.replace(self, variance=0 * self.variance)
        return predicted_curves(known, kind, times, new, strata, missing, monotone, shift)

    def fitted_model(self) -> GammaFrailtyModel:
        return GammaFrailtyModel(self.beta, self.centre, self.variance[None], ties=self.ties)

    def model_with_baseline(self) -> GammaFrailtyModel:
        """Each row's risk is multiplied by its cluster's expected frailty."""
        rows = self.data.rows
        eta = about_events(rows, self.risk(rows)) + self.log_frailty[rows.cluster]
        risks = RelativeRisks.of(EventTerms.of(rows, self.ties), eta, stable=self.stable)
        path = breslow_baseline(risks, rows)
        return self.fitted_model().replace(baseline=path, reference=self.mean_risk_of_events())

    def model_with_errors(self, errors: bool) -> StepModel:
        return tabulated(self, self.cov, errors)

    def error_variance(self) -> Scalar:
        """That of the extreme-value error and of log Z together."""
        shape = 1 / jnp.maximum(self.variance, epsilon())
        return np.pi**2 / 6 + polygammas(shape[None])[1][0]

    def has_sandwich(self) -> bool:
        return False

    def check_data(self, data: SurvivalData) -> None:
        check_clusters(data)

    def solve(self, data: SurvivalData, *, warm: bool) -> "GammaFrailtyFit":
        if self.lasso is not None:
            return sparse_fit(self, data, warm=warm)
        count = self._slots(data.rows)
        start = self.warm_start(warm and count == len(self.log_frailty))
        return _solve(data, self.ties, self.penalty, count, stable=self.stable, warm=start)

    def _slots(self, rows: Rows) -> int:
        """A resample has no cluster that the fitted rows lack."""
        known = self.log_frailty is not None and rows.resampled and rows.size == self.data.rows.size
        return len(self.log_frailty) if known else cluster_slots(rows)

    def score_loss(self, rows: Rows) -> ScoreLoss:
        return FrailtyLoss(rows, self.ties, self._slots(rows), rows.entry is not None)

    def loss(self, rows: Rows) -> Scalar:
        sd = jnp.sqrt(jnp.maximum(self.variance, epsilon()))
        return profiled(rows, self.ties, self._slots(rows), self.stable, self.risk(rows), sd)[0]

    def specification(self) -> Hashable:
        return super().specification(), self.ties

    def parameters(self) -> dict[str, object]:
        parameters: dict[str, object] = {"variance": self.variance, "kendall_tau": self.kendall_tau}
        if self._has_inference():
            lower, upper = self.variance_interval()
            parameters["variance_lower"] = lower
            parameters["variance_upper"] = upper
            parameters["variance_p"] = self.test_variance().p[0]
        return parameters | {"loglik": self.loglik}

    def _has_inference(self) -> bool:
        return self.cov is not None and bool(self.ok)

    def title(self) -> str:
        return f"Shared gamma frailty model, {self.ties.title()} ties{self.title_suffix()}"

    def table(self, level: float = 0.95) -> Table:
        return self.table_of_hazard_ratios(level)

    def remarks(self) -> list[str]:
        detail = ""
        if self._has_inference():
            limits = span(*self.variance_interval())
            detail = f" (95% interval {limits}; p {p_value(self.test_variance().p[0])})"
        lines = [
            f"Frailty variance {decimal(self.variance)}{detail}; Kendall's τ "
            f"{decimal(self.kendall_tau)}; marginal log likelihood {float(self.loglik):.2f}."
        ]
        if self.variance == 0:
            lines.append(_AT_ZERO)
        if weighting(self.data.rows) == "sampling":
            lines.append(_AS_REPEATS)
        return lines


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
    check_clusters(data)
    if not is_traced(data.rows.base) and has_fractions(data.rows.base):
        note(_AS_REPEATS)
    if lasso is not None or grouped:
        options = {"ties": ties, "stable": data.rows.entry is not None}
        return lasso_fit(GammaFrailtyFit, data, penalty, lasso, grouped, **options)
    fit = checked(_solve(data, ties, checked_penalty(penalty, data), cluster_slots(data.rows)))
    if not is_traced(fit.variance) and np.asarray(fit.variance) == 0:
        note(_AT_ZERO)
    return fit


def plain_frailty(data: SurvivalData, ties: str) -> GammaFrailtyFit:
    """An unpenalised fit that reports nothing."""
    return _solve(data, ties, None, cluster_slots(data.rows))


def _solve(
    data: SurvivalData,
    ties: str,
    penalty: Coefs | None,
    count: int,
    *,
    stable: bool = False,
    warm: GammaFrailtyFit | None = None,
) -> GammaFrailtyFit:
    """As in `cox`, the stable sums are a second try where there can be one."""
    require_narrow(data)
    traced = is_traced(data, penalty, warm) or is_staging()
    stable = stable or (traced and warm is None and data.rows.entry is not None)
    results, inexact = estimate(data.rows, ties, penalty, count, stable, warm)
    if not traced and not stable and inexact:
        stable = True
        results, _ = estimate(data.rows, ties, penalty, count, stable, None)
    return GammaFrailtyFit(data=data, ties=ties, stable=stable, penalty=penalty, **results)
