"""Fine and Gray's model of a cause's cumulative incidence."""

from typing import Any

from ...base.errors import InputError
from ...base.precision import ratio
from ...base.text import Table
from ...base.types import Coefs, Numbers, Scalar
from ...curves import ProportionalCurves
from ...curves.hazard_path import HazardPath
from ...data.relative_risks import RelativeRisks, about_events
from ...data.risksets import Knots
from ...data.rows import Rows, Subjects
from ...data.samples import refuse_frailty, require_times
from ...data.survival_data import SurvivalData
from ..base import Predictor, PredictsIncidence
from ..cox.partial_likelihood import loglik
from ..equations import Proportional
from ..equations.estimation import step_equation
from ..fit import checked
from ..linear import LinearFit, hazard_ratio_table, linear_padding, solved
from .estimation import estimate
from .subdistribution import Subdistribution


@linear_padding(strata=True)
class FineGrayFit(LinearFit, PredictsIncidence):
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
    ends_with_follow_up = True
    default_measures = ("concordance", "auc", "ipa")
    _listed = "loglik loglik_null"

    def hazard_models(self) -> list[Predictor]:
        return [self] if self.data.rows.competing is None else []

    def _own(self, data: SurvivalData) -> SurvivalData:
        return data.for_cause(self.data.causes[0]) if self.data.causes else data

    def check_data(self, data: SurvivalData) -> None:
        _check(self._own(data))

    def solve(self, data: SurvivalData, *, warm: bool) -> "FineGrayFit":
        return solve(self._own(data), self.penalty, self.warm_start(warm))

    def loss(self, rows: Rows) -> Scalar:
        return -loglik(Subdistribution.on(rows), about_events(rows, self.risk(rows)), stable=False)

    def curves_for(self, subjects: Subjects) -> ProportionalCurves:
        terms = Subdistribution.on(self.data.rows)
        rows = terms.rows
        eta = about_events(rows, self.risk(rows))
        total = RelativeRisks.of(terms, eta, stable=False).total(rows.weight)
        path = HazardPath(Knots.at_exits(rows), ratio(rows.deaths, total)[:, None])
        return ProportionalCurves(path, self.risk_about_events(subjects), subjects.stratum)

    def equation(self, errors: bool = True) -> Proportional:
        return step_equation(Proportional, self, errors)

    def title(self) -> str:
        cause = self.data.causes[0]
        return f"Fine-Gray subdistribution hazards model, cause {cause}{self.title_suffix()}"

    def table(self, level: float = 0.95) -> Table:
        return hazard_ratio_table(*self.estimates(), level)


def fine_gray(
    data: SurvivalData, *, cause: Any = None, penalty: Numbers | None = None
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
    _check(data)
    return checked(solve(data, penalty, None))


def _check(data: SurvivalData) -> None:
    require_times(data)
    if data.rows.entry is not None:
        raise InputError("`fine_gray` takes no (start, stop] rows; `cause_specific` does.")


def solve(data: SurvivalData, penalty: Numbers | None, warm: FineGrayFit | None) -> FineGrayFit:
    """The fit to data that have one cause as their event, reporting nothing."""

    def fitted(data: SurvivalData, penalty: Coefs | None) -> FineGrayFit:
        return FineGrayFit(data=data, penalty=penalty, **estimate(data.rows, penalty, warm))

    return solved(FineGrayFit, data, penalty, warm, fitted)
