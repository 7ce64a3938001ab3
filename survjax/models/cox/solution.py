"""What a Cox fit holds."""

import equinox as eqx

from ...base.types import Scalar, Square
from ..capabilities import HasPartialLikelihood
from ..linear import TakesLasso


class CoxSolution(TakesLasso, HasPartialLikelihood):
    """The fields of `CoxFit`, which its tests and residuals work on."""

    loglik_null: Scalar
    naive_cov: Square
    between: Square  # the information between risk sets, from which `refit` guesses its Hessian
    ties: str = eqx.field(static=True)
    robust: bool | None = eqx.field(static=True)
    stable: bool = eqx.field(static=True)  # whether its risk sets need the stable sums
