"""What a fit may offer beyond its predictions. A measure names the ones that it needs."""

import abc
from typing import Self

from ..base.types import Floats, Scalar, Square
from ..curves import ProportionalCurves
from ..data.distributions import Distribution
from ..data.relative_risks import RelativeRisks
from ..data.rows import Rows, Subjects
from ..numerics.significance import Tests
from .base import PredictsCurves
from .fit import Fit, reduced
from .linear import LinearFit


class HasLikelihood(Fit):
    """Maximises a likelihood, or a partial one."""

    loglik: Scalar

    def null_loglik(self) -> Scalar:
        """That of the same model without covariates."""
        return reduced(self, ()).loglik


class HasPartialLikelihood(HasLikelihood):
    """That likelihood is of the events' order, and so cannot pass 1."""


class HasNoisyEffects(Fit):
    """Estimates its effects afresh at each event, with a noise that can lower its measures."""


class HasLatentScale(LinearFit):
    """Some transform of time is its linear predictor plus an error."""

    @abc.abstractmethod
    def error_variance(self) -> Scalar | float:
        """On the scale of `risk`."""

    def risk_variance(self) -> Scalar:
        """The variance of `risk`, apart from what the strata's own baselines absorb."""
        return self.data.rows.variance(self.risk(self.data.rows))


class HasErrorDistribution(HasLatentScale, HasLikelihood):
    """That error follows a known law, times a scale."""

    @abc.abstractmethod
    def error_distribution(self) -> Distribution: ...

    def error_scale(self) -> Floats | float:
        """One number, or one for each stratum."""
        return 1.0

    def standard_cov(self) -> Square | None:
        """The covariance of the slopes over that scale."""
        return self.cov

    def error_variance(self) -> Scalar | float:
        return self.error_distribution().variance


class ProportionalHazards(LinearFit, PredictsCurves):
    """As in Cox's model, each subject's hazard is a step baseline times exp(`risk`)."""

    ends_with_follow_up = True

    @abc.abstractmethod
    def curves_for(self, subjects: Subjects) -> ProportionalCurves:
        """Its path has a knot at each of the fitted rows."""

    @abc.abstractmethod
    def relative_risks(self, rows: Rows) -> RelativeRisks:
        """exp(`risk`) of any rows, ready to be summed over their risk sets."""

    def with_breslow_curves(self) -> Self:
        """The fit whose baseline has no correction for ties."""
        return self

    def test_assumption(self) -> Tests | None:
        """A test of proportional hazards, for a report's page."""
        return None


class AdditiveHazards(LinearFit):
    """Each subject's hazard is a baseline plus `risk`."""
