"""What may be true of a model's form, with or without its rows. A measure names what it needs."""

import abc
from typing import TYPE_CHECKING, ClassVar

from ..base.errors import InputError
from ..base.types import Coefs, Floats, Matrix, Vector
from ..data.distributions import Distribution
from ..data.relative_risks import RelativeRisks
from ..data.rows import Rows, Subjects
from ..numerics.linalg import WRITTEN_OUT, combine
from .base import Predictor, PredictsCurves


def centred_score(x: Matrix, centre: Coefs, beta: Coefs) -> Vector:
    """(x - centre) β.

    Summing row by row gives equal rows exactly equal scores, as a matrix product need not.
    """
    centred = x - centre[None]
    if len(beta) <= WRITTEN_OUT:
        return combine(centred.T, beta)
    return (centred * beta[None]).sum(1)


class LinearScore(Predictor):
    """Its risk is a linear function of the covariates, with constant slopes."""

    if TYPE_CHECKING:  # a fit and a model each declare these among their own fields
        beta: Coefs
        centre: Coefs

    direction: ClassVar[int] = 1  # the sign that makes the linear predictor a risk

    def score(self, x: Matrix) -> Vector:
        """The fitted part of `risk`."""
        return centred_score(x, self.centre, self.direction * self.beta)

    def risk(self, subjects: Subjects | Rows) -> Vector:
        """The linear predictor less a constant, larger for a higher hazard."""
        if not isinstance(subjects, Subjects | Rows):
            raise InputError(
                "For new rows, use `linear_predictor` for their scores, or `incidence(times, new)` "
                "for their chances of the event."
            )
        score = self.score(subjects.x)
        if subjects.offset is None:
            return score
        return score + self.direction * subjects.offset

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix | None]:
        return self.risk(rows)[:, None], None


class FittedByLikelihood(Predictor):
    """Its family is fitted by a likelihood, or a partial one."""


class LatentScale(LinearScore):
    """Some transform of time is its linear predictor plus an error."""


class KnownError(LatentScale, FittedByLikelihood):
    """That error follows a known distribution, times a scale."""

    @abc.abstractmethod
    def error_distribution(self) -> Distribution: ...

    def error_scale(self) -> Floats | float:
        """One number, or one for each stratum."""
        return 1.0


class ProportionalHazards(LinearScore, PredictsCurves):
    """As in Cox's model, each subject's hazard is a step baseline times exp(`risk`)."""

    if TYPE_CHECKING:
        ties: str

    @abc.abstractmethod
    def relative_risks(self, rows: Rows) -> RelativeRisks:
        """exp(`risk`) of any rows, ready to be summed over their risk sets."""


class AdditiveHazards(LinearScore):
    """Each subject's hazard is a baseline plus `risk`."""
