"""What a fit may offer beyond its model's form, since it has its rows."""

import abc
from typing import ClassVar

from ..base.types import Scalar, Square
from .fit import Fit, reduced
from .linear import LinearFit
from .structure import FittedByLikelihood, KnownError, LatentScale


class HasLikelihood(Fit, FittedByLikelihood):
    """Maximises a likelihood, or a partial one."""

    loglik: Scalar

    models_its_clusters: ClassVar[bool] = False  # if not, its likelihood is only a working one

    def null_loglik(self) -> Scalar:
        """That of the same model without covariates."""
        return reduced(self, ()).loglik


class HasPartialLikelihood(HasLikelihood):
    """That likelihood is of the events' order, and so cannot pass 1."""


class HasNoisyEffects(Fit):
    """Estimates its effects afresh at each event, with a noise that can lower its measures."""


class HasLatentScale(LatentScale, LinearFit):
    """Splits the variance on its latent scale between the linear predictor and the error."""

    @abc.abstractmethod
    def error_variance(self) -> Scalar | float:
        """On the scale of `risk`."""

    def risk_variance(self) -> Scalar:
        """The variance of `risk`, apart from what the strata's own baselines absorb."""
        return self.data.rows.variance(self.risk(self.data.rows))


class HasErrorDistribution(KnownError, HasLatentScale, HasLikelihood):
    """Has estimated the slopes, and any scale, of a model with a known error."""

    def standard_cov(self) -> Square | None:
        """The covariance of the slopes over that scale."""
        return self.cov

    def error_variance(self) -> Scalar | float:
        return self.error_distribution().variance
