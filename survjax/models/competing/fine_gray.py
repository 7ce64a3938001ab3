"""Fine and Gray's model of a cause's cumulative incidence."""

import jax.numpy as jnp

from ...base.inputs import Label
from ...base.precision import ratio
from ...base.text import Table
from ...base.types import Coefs, Numbers, Scalar, Vector
from ...curves.hazard_path import HazardPath
from ...data.relative_risks import RelativeRisks, about_events
from ...data.risksets import Knots
from ...data.rows import Rows
from ...data.samples import refuse_frailty
from ...data.survival_data import SurvivalData
from ..base import Predictor, PredictsIncidence
from ..cox.partial_likelihood import loglik
from ..fit import checked
from ..linear import LinearFit, linear_padding, solved
from ..sparse import Extra, FamilyFields, ScoreLoss
from ..steps.model import StepModel
from ..steps.tabulation import StepFit, tabulated
from .estimation import estimate
from .fine_gray_model import FineGrayModel, check_right_censored, with_modelled_cause
from .subdistribution import Subdistribution


class _PseudoFields(FamilyFields):
    loglik: Scalar
    loglik_null: Scalar


class _PseudoLoss(ScoreLoss):
    """Minus the log pseudo-likelihood as a function of η."""

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows = self.rows
        risk = eta if rows.offset is None else eta + rows.offset
        return -loglik(Subdistribution.on(rows), about_events(rows, risk), stable=False)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> _PseudoFields:
        return _PseudoFields(
            loglik=-self.value(eta, extra), loglik_null=-self.value(0 * eta, extra)
        )


@linear_padding(strata=True)
class FineGrayFit(LinearFit, StepFit, PredictsIncidence):
    """A fitted Fine-Gray model. Its `data` have the modelled cause as their event.

    Attributes:
        coef: the log ratios of subdistribution hazards.
        se: their sandwich errors, which allow for the estimated censoring curve.
        cov: their covariance.
        loglik: the log pseudo-likelihood, and `loglik_null` that without covariates.
    """

    loglik: Scalar
    loglik_null: Scalar

    model = "fine-gray"
    default_measures = ("concordance", "auc", "ipa")
    _listed = "loglik loglik_null"

    def hazard_models(self) -> list[Predictor]:
        return [self] if self.data.rows.competing is None else []

    def check_data(self, data: SurvivalData) -> None:
        check_right_censored(with_modelled_cause(self.schema, data))

    def solve(self, data: SurvivalData, *, warm: bool) -> "FineGrayFit":
        return solve(with_modelled_cause(self.schema, data), self.penalty, self.warm_start(warm))

    def held_at(self, coef: Coefs, data: SurvivalData) -> "FineGrayFit":
        return super().held_at(coef, with_modelled_cause(self.schema, data))

    def score_loss(self, rows: Rows) -> ScoreLoss:
        return _PseudoLoss(rows)

    def loss(self, rows: Rows) -> Scalar:
        return -loglik(Subdistribution.on(rows), about_events(rows, self.risk(rows)), stable=False)

    def fitted_model(self) -> FineGrayModel:
        return FineGrayModel(self.beta, self.centre, jnp.zeros(0))

    def model_with_baseline(self) -> FineGrayModel:
        """Breslow's estimator, on risk sets that those with a competing event stay in."""
        terms = Subdistribution.on(self.data.rows)
        rows = terms.rows
        eta = about_events(rows, self.risk(rows))
        total = RelativeRisks.of(terms, eta, stable=False).total(rows.weight)
        path = HazardPath(Knots.at_exits(rows), ratio(rows.deaths, total)[:, None])
        return self.fitted_model().replace(baseline=path, reference=self.mean_risk_of_events())

    def model_with_errors(self, errors: bool) -> StepModel:
        return tabulated(self, self.cov, errors)

    def title(self) -> str:
        cause = self.data.causes[0]
        return f"Fine-Gray subdistribution hazards model, cause {cause}{self.title_suffix()}"

    def table(self, level: float = 0.95) -> Table:
        return self.table_of_hazard_ratios(level)


def fine_gray(
    data: SurvivalData, *, cause: Label = None, penalty: Numbers | None = None
) -> FineGrayFit:
    """Fit proportional subdistribution hazards for one cause, as R's `cmprsk::crr` does.

    The model is that of Fine and Gray (1999). Each stratum has its own baseline and censoring
    curve, and ties follow Breslow's rule.

    Args:
        data: outcomes with causes, read with `censored=`.
        cause: the cause to model.
        penalty: a ridge penalty, as in `cox`.

    Examples:
        >>> direct = sj.fine_gray(causes, cause="progression")
        >>> risks = direct.incidence([60, 120], {"age": [70], "mspike": [1.5]})
    """
    refuse_frailty(data, "fine_gray")
    data = data.for_cause(cause)
    check_right_censored(data)
    return checked(solve(data, penalty, None))


def solve(data: SurvivalData, penalty: Numbers | None, warm: FineGrayFit | None) -> FineGrayFit:
    """The fit to data that have one cause as their event, reporting nothing."""

    def fitted(data: SurvivalData, penalty: Coefs | None) -> FineGrayFit:
        return FineGrayFit(data=data, penalty=penalty, **estimate(data.rows, penalty, warm))

    return solved(FineGrayFit, data, penalty, warm, fitted)
