"""Cox's model without its rows."""

from typing import Self

import equinox as eqx

from ...base.choices import TIES
from ...base.precision import ratio
from ...base.types import Vector
from ...curves.hazard_path import HazardPath
from ...data.distributions import DISTRIBUTIONS, Distribution
from ...data.relative_risks import RelativeRisks, about_events, bounded_exp
from ...data.risksets import EventTerms, Knots
from ...data.rows import Rows
from ...saving.description import FitOptions
from ...saving.fields import require
from ..model import NOT_STORED
from ..steps.proportional import ProportionalModel
from ..structure import KnownError, ProportionalHazards

# The log of the cumulative baseline at the event is -xβ plus an error of this distribution.
EXTREME_VALUE = DISTRIBUTIONS["weibull"]


class PartialLikelihoodModel(ProportionalModel):
    """It keeps its method for `ties`, with which its slope is refitted on other rows."""

    ties: str = eqx.field(static=True, default="efron", kw_only=True, metadata=NOT_STORED)

    def ratio_name(self) -> str:
        return "hazard ratio"

    def fit_options(self) -> FitOptions:
        return FitOptions(ties=self.ties)

    def with_fit_options(self, options: FitOptions) -> Self:
        require(options.ties in TIES, "ties")
        return self.replace(ties=options.ties)


class CoxModel(PartialLikelihoodModel, ProportionalHazards, KnownError):
    """hazard = baseline(t) exp(xβ)."""

    model = "cox"

    def error_distribution(self) -> Distribution:
        return EXTREME_VALUE

    def relative_risks(self, rows: Rows) -> RelativeRisks:
        return risks_about_events(rows, self.risk(rows), "breslow", stable=False)


def risks_about_events(rows: Rows, risk: Vector, ties: str, stable: bool) -> RelativeRisks:
    """exp(risk), about the mean of each stratum's events.

    Under delayed entry a risk set is a difference of two sums, which can cancel, so it always
    takes the `stable` ones.
    """
    eta = about_events(rows, risk)
    return RelativeRisks.of(EventTerms.of(rows, ties), eta, stable=stable or rows.entry is not None)


def breslow_baseline(risks: RelativeRisks, rows: Rows) -> HazardPath:
    """Breslow's estimator, or with Efron's terms its analogue: each event over its risk set."""
    jump = ratio(risks.terms.weight, risks.total(rows.weight)) * bounded_exp(-risks.shift())
    return HazardPath(Knots.at_exits(rows), jump[:, None])
