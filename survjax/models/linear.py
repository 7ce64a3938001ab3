"""Fits with one constant coefficient for each column."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..base.errors import InputError
from ..base.text import Table, number, p_value
from ..base.tracing import backend, positive
from ..base.types import Coefs, Columns, Host, Matrix, Scalar, Square, Vector
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..numerics.linalg import WRITTEN_OUT, combine
from ..numerics.significance import critical_z
from .fit import Fit
from .newdata import covariates


class LinearFit(Fit):
    """A fit whose risk is a linear function of the covariates."""

    coef: Coefs
    se: Coefs
    cov: Square
    beta: Coefs  # the slopes, with zero rather than NaN for aliased columns
    centre: Coefs
    penalty: Coefs | None

    inputs: ClassVar[tuple[str, ...]] = ("data", "penalty", "centre")
    direction: ClassVar[int] = 1  # the sign that makes the linear predictor a risk

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return self.data.names

    def linear_predictor(self, new: Any = None) -> Vector:
        """Xβ for new rows or the fit's own, with no centring."""
        return _linear_predictor(self, covariates(self.data, new))

    def interval(self, level: float = 0.95) -> tuple[Coefs, Coefs]:
        """Wald limits for the coefficients."""
        half = critical_z(level) * self.se
        return self.coef - half, self.coef + half

    def intercept(self) -> Scalar | float:
        return 0.0

    def risk(self, x: Matrix) -> Vector:
        """A centred score, larger for a higher hazard.

        Summing row by row gives equal rows exactly equal scores, as a matrix product need not.
        """
        centred, beta = x - self.centre[None], self.direction * self.beta
        return (
            combine(centred.T, beta) if len(beta) <= WRITTEN_OUT else (centred * beta[None]).sum(1)
        )

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, None]:
        return self.risk(rows.x)[:, None], None

    @abc.abstractmethod
    def loss(self, rows: Rows) -> Scalar:
        """The unpenalised objective on any rows, at the fitted coefficients."""

    def warm_start(self, warm: bool) -> "LinearFit | None":
        """The fit without its data, as a kernel's starting point."""
        return dataclasses.replace(self, data=None) if warm else None  # type: ignore[arg-type]

    def penalised(self, penalty: Any) -> Self:
        """A fit whose `refit` uses another penalty."""
        return dataclasses.replace(self, penalty=checked_penalty(penalty, self.data.p))

    def narrowed(self, columns: Sequence[int]) -> Self:
        if self.penalty is None or self.penalty.ndim == 0:
            return self
        return dataclasses.replace(self, penalty=self.penalty[np.array(columns, int)])

    def recalibrated(self, data: SurvivalData) -> Self:
        """The same model on `data`, with this fit's risk score as the only covariate."""
        score = data.with_rows(x=self.risk(data.rows.x)[:, None])
        return dataclasses.replace(self, penalty=None).solve(score, warm=False).blanked()

    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        return self.names, np.asarray(self.coef), np.asarray(self.se)

    def table(self) -> Table:
        return wald_table(*self.estimates())

    def title_suffix(self) -> str:
        return "" if self.penalty is None else ", ridge penalty"


@compiled
def _linear_predictor(fit: LinearFit, x: Matrix) -> Vector:
    return fit.intercept() + x @ fit.beta


def checked_penalty(penalty: Any, p: int) -> Coefs | None:
    if penalty is None:
        return None
    array = positive("penalty", penalty, or_zero=True)
    if array.shape not in ((), (p,)):
        raise InputError(
            f"`penalty` must be one number or {p}, one for each column; got shape {array.shape}."
        )
    if backend(array) is np and not np.isfinite(array).all():
        raise InputError("`penalty` must be finite.")
    return array


def reported(coef: Coefs, cov: Square, aliased: Columns) -> dict[str, Any]:
    """Coefficients, errors and covariance, with NaN for the aliased columns."""
    se = jnp.sqrt(jnp.where(aliased, 1.0, jnp.diagonal(cov)))
    return {
        "coef": jnp.where(aliased, jnp.nan, coef),
        "se": jnp.where(aliased, jnp.nan, se),
        "cov": jnp.where(aliased[:, None] | aliased[None], jnp.nan, cov),
    }


def wald_table(names: Sequence[str], estimate: Host, se: Host, label: str = "coef") -> Table:
    with np.errstate(all="ignore"):
        scores = estimate / se
    body = [
        [
            name,
            number(b),
            number(s),
            f"{z:.2f}".replace("nan", "NaN"),
            p_value(math.erfc(abs(z) / math.sqrt(2))),
        ]
        for name, b, s, z in zip(names, estimate, se, scores, strict=True)
    ]
    return Table(["", label, "se", "z", "p"], body)
