"""Choosing among thousands of rare columns, which stay in a SciPy sparse matrix.

A model's loss depends on a column only through the linear predictor. So one gradient in that, and
one sparse product, give the score of every column that is not yet in the model.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.tracing import is_traced, positive
from ..base.errors import InputError, check_count, listing
from ..base.frames import Columns, Tabular
from ..base.precision import epsilon
from ..base.text import Section
from ..base.types import Host, Numbers, Vector
from ..data.survival_data import SurvivalData, require_data
from ..models.cox.frailty import GammaFrailtyFit
from ..models.fit import checked
from ..models.linear import TakesLasso
from ..outside.procedure import SCREENING, marked

if TYPE_CHECKING:
    from scipy.sparse import csc_array, sparray

_FIRST_COLUMNS = 128  # of the lasso's working set, which then grows by as many as it holds


@dataclasses.dataclass(frozen=True, repr=False)
class Screening(Tabular):
    """The chosen columns of a wide matrix.

    Attributes:
        columns: their positions in the matrix, in rising order, and `selected` their names.
        z: each of the matrix's columns' score over its rough error, beside the starting fit. A
            positive one raises the risk. It serves to rank them, and is no test.
        fit: the starting model with the chosen columns added. Its errors, and its measures on
            these rows, do not allow for the choice.
    """

    columns: Host
    selected: tuple[str, ...]
    z: Host
    fit: TakesLasso

    def added_to(self, data: SurvivalData, codes: "sparray | Numbers") -> SurvivalData:
        """Other subjects' data with the chosen columns of their own matrix, as `fit` takes them."""
        matrix = _matrix(codes, require_data(data))
        if matrix.shape[1] != len(self.z):
            raise InputError(f"`codes` must have {len(self.z)} columns; got {matrix.shape[1]}.")
        return _widened(data, matrix, self.columns, self.selected)

    def _frame(self) -> Columns:
        """A row for each chosen column."""
        slopes = np.asarray(self.fit.beta)[self.fit.data.p - len(self.columns) :]
        columns = {"column": self.columns, "z": self.z[self.columns], "coef": slopes}
        return Columns(columns, self.selected, "code")

    def sections(self) -> list[Section]:
        count = f"Kept {len(self.columns)} of {len(self.z)} columns"
        return [f"{count}: {listing(self.selected)}." if self.selected else f"{count}."]


def _matrix(codes: "sparray | Numbers", data: SurvivalData) -> "csc_array":
    from scipy.sparse import csc_array, csr_array, issparse  # it is slow to import

    if issparse(codes):  # it has no labels, but may hold rows that a formula dropped
        codes = csr_array(codes)[data.matched("codes", np.arange(np.shape(codes)[0]))]
    else:
        codes = data.matched("codes", codes)
    try:
        matrix = csc_array(codes, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`codes` must be a matrix of numbers ({error}).") from None
    if matrix.shape[0] != data.n:
        raise InputError(f"`codes` has {matrix.shape[0]} rows, but the data have {data.n}.")
    if not np.isfinite(matrix.data).all():
        raise InputError("`codes` has missing or infinite values.")
    return matrix


def _widened(
    data: SurvivalData, matrix: "csc_array", columns: Host, names: Sequence[str]
) -> SurvivalData:
    x = np.column_stack([np.asarray(data.x), matrix[:, columns].toarray()])
    # The terms stay as they were, so that a factor's columns are still tested together.
    wider = data.with_x(x, (*data.names, *names))
    return wider.relabelled(terms=(*data.labels.terms, *names), made_of=data.labels.made_of)


@compiled
def _residuals(fit: TakesLasso) -> Vector:
    """How the loss falls as each row's risk rises. For Cox these are the martingale residuals."""
    rows = fit.data.rows
    offset = jnp.zeros_like(rows.weight) if rows.offset is None else rows.offset
    slope = jax.grad(lambda offset: fit.loss(rows.replace(offset=offset)))(offset)
    return -fit.direction * slope


@dataclasses.dataclass(frozen=True)
class _Candidates:
    """A fit, and the columns that might join it."""

    start: TakesLasso
    matrix: "csc_array"
    names: Host

    @staticmethod
    def of(
        fit: TakesLasso, codes: "sparray | Numbers", names: Sequence[str] | None
    ) -> "_Candidates":
        if not isinstance(fit, TakesLasso) or is_traced(fit) or isinstance(fit, GammaFrailtyFit):
            raise InputError(
                "This needs a Cox, AFT or Lin-Ying fit, or a Royston-Parmar fit with constant "
                "effects, outside `jit`."
            )
        fit.require_estimated("A screening")
        if fit.lasso is not None or fit.penalty is not None:
            raise InputError("Start from a fit without a penalty: its own columns all stay in.")
        matrix = _matrix(codes, fit.data)
        p = matrix.shape[1]
        names = getattr(codes, "columns", None) if names is None else names
        labels = [f"code{j}" for j in range(p)] if names is None else list(map(str, names))
        if len(labels) != p or len({*labels, *fit.data.names}) != p + fit.data.p:
            raise InputError(f"`names` must give {p} different names, which the fit does not have.")
        return _Candidates(fit, matrix, np.array(labels))

    def residuals(self, fit: TakesLasso) -> Host:
        return np.asarray(fit.data.unsort(_residuals(fit)), float)

    def variances(self) -> Host:
        """Each column's, which is exactly zero if it is constant."""
        share = np.asarray(self.start.data.weights, float)
        share = share / share.sum()
        square = share @ self.matrix.power(2)
        variance = square - (share @ self.matrix) ** 2
        return np.where(variance > 1e-10 * square, variance, 0)

    def z(self) -> Host:
        """The error is the score's if the column were dealt to the rows at random."""
        residuals = self.residuals(self.start)
        weight = np.asarray(self.start.data.weights, float)
        present = weight > 0
        variance = self.variances() * np.sum(residuals[present] ** 2 / weight[present])
        return np.asarray(residuals @ self.matrix / np.sqrt(np.where(variance, variance, np.inf)))

    def fitted(self, columns: Host, penalty: Host | None, lasso: Host | None) -> TakesLasso:
        """The penalties are for all the candidates; the starting fit's own columns have none."""
        data = _widened(self.start.data, self.matrix, columns, self.names[columns].tolist())

        def of_columns(values: Host | None) -> Host | None:
            if values is None or not columns.size:
                return None
            return np.pad(values[columns], (self.start.data.p, 0))

        model = dataclasses.replace(self.start, data=data)
        model = model.penalised(of_columns(penalty)).with_lasso(of_columns(lasso))
        return model.solve(data, warm=False)

    def each(self, name: str, penalty: Numbers) -> Host:
        values = np.asarray(positive(name, penalty), float)
        if values.shape not in ((), self.names.shape):
            raise InputError(f"`{name}` must be one number, or one for each column of `codes`.")
        return np.broadcast_to(values, self.names.shape)

    def result(self, columns: Host, z: Host, fit: TakesLasso) -> Screening:
        selected = tuple(self.names[columns].tolist())
        return Screening(columns, selected, z, marked(checked(fit), SCREENING))


def screen(
    fit: TakesLasso,
    codes: "sparray | Numbers",
    *,
    keep: int = 100,
    penalty: Numbers | None = None,
    names: Sequence[str] | None = None,
) -> Screening:
    """Add to a fit those columns of a wide matrix whose scores are the largest, each taken alone.

    Args:
        fit: a Cox, AFT, Lin-Ying or Royston-Parmar fit of the columns that stay in any case.
        codes: a SciPy sparse matrix, or a dense one, with a row for each of the fit's rows.
        keep: how many columns to keep. A constant one is never kept.
        penalty: a ridge on the kept columns, so that a code with no event has a finite effect.
        names: the names of the columns of `codes`.

    Examples:
        >>> screened = sj.screen(fit, table[["diagtime", "prior", "trt"]], keep=1)
    """
    check_count("keep", keep)
    candidates = _Candidates.of(fit, codes, names)
    z = candidates.z()
    best = np.argsort(-np.abs(z), kind="stable")[:keep]
    columns = np.sort(best[z[best] != 0])
    ridge = None if penalty is None else candidates.each("penalty", penalty)
    return candidates.result(columns, z, candidates.fitted(columns, ridge, None))


def sparse_lasso(
    fit: TakesLasso,
    codes: "sparray | Numbers",
    *,
    lasso: Numbers,
    names: Sequence[str] | None = None,
) -> Screening:
    """The lasso over all the columns of a wide matrix, of which few are ever made dense.

    It is the solution that `lasso=` gives on the whole dense matrix, with no penalty on the fit's
    own columns. The other arguments are those of `screen`.

    Args:
        lasso: as in `cox`: one number, or one for each column of `codes`.

    Examples:
        >>> chosen = sj.sparse_lasso(fit, table[["diagtime", "prior", "trt"]], lasso=20.0)
    """
    candidates = _Candidates.of(fit, codes, names)
    penalty = candidates.each("lasso", lasso)
    working = np.zeros(0, int)
    current = fit
    while True:
        # A column's slope is zero at the minimum if its score is within its penalty.
        excess = np.abs(candidates.residuals(current) @ candidates.matrix) / penalty - 1
        excess[working] = 0
        worst = np.argsort(-excess, kind="stable")[: max(_FIRST_COLUMNS, len(working))]
        entering = worst[excess[worst] > epsilon() ** 0.5]
        if not entering.size:
            break
        working = np.union1d(working, entering)
        current = checked(candidates.fitted(working, None, penalty))

    columns = working[np.asarray(current.beta)[fit.data.p :] != 0]
    return candidates.result(columns, candidates.z(), candidates.fitted(columns, None, penalty))
