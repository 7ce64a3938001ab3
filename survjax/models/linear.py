"""Fits with one constant coefficient for each column."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.jit import compiled
from ..backend.modules import replaced
from ..backend.shapes import ColumnAxes, resized
from ..backend.tracing import is_traced, take
from ..base.errors import InputError, listing, warn
from ..base.text import Table, number
from ..base.types import Coefs, Columns, Flag, Host, Numbers, Scalar, Vector
from ..data.hierarchy import Hierarchy
from ..data.rows import Rows, Subjects
from ..data.samples import basis_columns
from ..data.survival_data import SurvivalData, require_data, require_narrow
from ..new_rows.subjects import predicted
from ..numerics.linalg import sweep
from ..numerics.significance import critical_z
from ..padding import Padding, padded, solved_padded
from .base import KEPT
from .coefficients import hazard_ratio_table, wald_table
from .fit import Fit, checked, finite
from .held import Coefficients, estimates_at, in_order, slopes_of
from .penalties import checked_penalty, of_columns
from .slopes import Slopes
from .sparse import ScoreLoss, blank, groups_of, sparse_fit
from .structure import LinearScore
from .wald import HasWaldTest


def _with_each_penalty(fit: "LinearFit") -> "LinearFit":
    """A penalty for each column, since the added ones must have none."""
    if fit.penalty is None:
        return fit
    return replaced(fit, penalty=np.broadcast_to(np.asarray(fit.penalty), fit.data.p))


def linear_padding(*matrices: str, strata: bool) -> Padding:
    """The padding of a `LinearFit` that has these further matrices of columns x columns."""
    vectors = ("aliased", "diverging", "coef", "se", "beta", "centre", "penalty")
    axes: ColumnAxes = dict.fromkeys(vectors, (0,)) | dict.fromkeys(("cov", *matrices), (0, 1))
    return Padding(axes, strata, allows=lambda fit: fit.cov is not None, prepare=_with_each_penalty)


class LinearFit(LinearScore, HasWaldTest):
    """A fit whose risk is a linear function of the covariates."""

    coef: Float[Array, " q"]  # the slopes, after any intercept
    se: Float[Array, " q"]
    cov: Float[Array, "q q"] | None  # a lasso has none
    beta: Coefs  # the slopes, with zero rather than NaN for aliased columns
    centre: Coefs = eqx.field(metadata=KEPT)
    penalty: Coefs | None = eqx.field(metadata=KEPT)
    lasso: Coefs | None = eqx.field(default=None, kw_only=True, metadata=KEPT)
    groups: Int[Array, " p"] | None = eqx.field(default=None, kw_only=True)  # of a grouped lasso
    n_held: int = eqx.field(default=0, kw_only=True, static=True)  # the last so many of `coef`

    _listed = "names coef se cov linear_predictor interval"

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return self.data.names

    def linear_predictor(self, new: object = None, *, missing: str = "refuse") -> Vector:
        """Xβ plus any offset, for new rows or the fit's own, with no centring."""
        return predicted(self.data, new, ..., missing, lambda rows: _linear_predictor(self, rows))

    def interval(self, level: float = 0.95) -> tuple[Coefs, Coefs]:
        """Wald limits for the coefficients."""
        self.require_errors("interval")
        half = critical_z(level) * self.se
        return self.coef - half, self.coef + half

    @property
    def held(self) -> bool:
        return bool(self.n_held)

    def at_coefficients(self, coef: Coefficients) -> Self:
        intercepts = len(self.coef) - len(self.beta)
        return checked(self.held_at(in_order(coef, self.names, intercepts), self.data))

    def refit(self, data: SurvivalData) -> Self:
        if not self.held:
            return super().refit(data)
        self.check_data(require_data(data))
        return checked(self.held_on(data))

    def held_on(self, data: SurvivalData) -> Self:
        """The same given coefficients on other data, reporting nothing."""
        if data.p != self.data.p:
            raise InputError(f"The fit has {self.data.p} columns, but `data` has {data.p}.")
        return self.held_at(take(self.coef, np.arange(-self.n_held, 0)), data)

    def held_at(self, coef: Float[Array, " q"], data: SurvivalData) -> Self:
        """The fit to these data at given coefficients, reporting nothing."""
        beta = slopes_of(coef, self.aliased)
        intercept = coef[0] if len(coef) > len(beta) else None
        estimates = estimates_at(self.score_loss(data.rows), beta, intercept)
        return dataclasses.replace(self.unpenalised(), data=data, n_held=len(coef), **estimates)

    def score_loss(self, rows: Rows) -> ScoreLoss:
        """Its loss as a function of the linear predictor."""
        raise InputError(f"The {self.model} model has no `score_loss`, which `with_coef` needs.")

    def require_errors(self, what: str) -> None:
        if self.held:
            raise InputError(f"`{what}` needs standard errors, which given coefficients lack.")
        if self.lasso is not None:
            raise InputError(
                f"`{what}` needs standard errors, which a lasso's slopes lack. Use `validate`, or "
                "`stability` on a selection."
            )

    def specification(self) -> Hashable:
        return type(self), self.penalty is None, self.lasso is None, self.held

    def form(self) -> Hashable:
        return self.unpenalised().specification()

    def is_penalised(self) -> bool:
        return any(np.any(np.asarray(size)) for size in (self.penalty, self.lasso))

    def intercept(self) -> Scalar | float:
        return 0.0

    def mean_risk_of_events(self) -> Float[Array, " strata"]:
        """In each stratum. It only keeps exp(`risk`) in range, so it needs no derivative."""
        rows = self.data.rows
        return jax.lax.stop_gradient(rows.stratum_mean(self.risk(rows), rows.base * rows.event))

    def risk_about_events(self, subjects: Subjects) -> Vector:
        """`risk`, less that mean of each subject's stratum."""
        return self.risk(subjects) - self.mean_risk_of_events()[subjects.stratum]

    @abc.abstractmethod
    def loss(self, rows: Rows) -> Scalar:
        """The unpenalised objective on any rows, at the fitted coefficients."""

    def has_sandwich(self) -> Flag | bool:
        """Whether `cov` is a sandwich, rather than the inverse of the penalised information."""
        return True

    def wald(self, given: tuple[int, ...] = ()) -> tuple[Scalar, Scalar] | None:
        if self.cov is None:
            return None
        wide = padded(self)
        return _wald(wide, jax.device_put(np.isin(np.arange(wide.data.p), given)))

    def slopes_with_errors(self) -> Slopes | None:
        if self.cov is None:
            return None
        first = len(self.cov) - len(self.beta)  # past any intercept
        cov = np.asarray(self.cov)[first:, first:]
        columns = np.arange(len(self.beta))
        return Slopes.of_fit(np.asarray(self.beta), cov, columns, np.asarray(self.aliased))

    def interval_cautions(self) -> list[str]:
        if self.lasso is not None:
            return [
                "With the lasso and many columns, the debiased values can run low and their "
                "intervals miss; prefer those of `validate`."
            ]
        if self.penalty is None:
            return []
        return [
            "With a penalty, the intervals are for the model as it is shrunk, and those from a "
            "bootstrap can be a little too narrow."
        ]

    def degrees_of_freedom(self) -> float:
        if self.held:
            return 0
        if self.lasso is not None:
            return int(np.count_nonzero(self.beta))
        if self.penalty is None:
            return int((~np.asarray(self.aliased)).sum())
        return float(np.asarray(_effective_df(padded(self))).sum())

    def nan_if_failed(self) -> Self:
        fit = super().nan_if_failed()
        if not self.data.rows.resampled:
            return fit
        # An intercept may run away with any slope.
        intercept = jnp.full(len(fit.coef) - len(fit.beta), ~jnp.asarray(self.ok))
        runs_away = jnp.append(intercept, fit.diverging)
        return dataclasses.replace(fit, coef=jnp.where(runs_away, jnp.nan, fit.coef))

    def warm_start(self, warm: bool) -> Self | None:
        """The fit without its data, as a kernel's starting point."""
        return replaced(self, data=None) if warm and not self.held else None

    def penalised(self, penalty: Numbers | None) -> Self:
        """A fit whose `refit` uses another penalty."""
        return dataclasses.replace(self, penalty=checked_penalty(penalty, self.data))

    def with_lasso(self, lasso: Numbers | None) -> Self:
        """A fit whose `refit` uses another lasso, or none."""
        groups = None if lasso is None else self.groups
        return dataclasses.replace(
            self, lasso=checked_penalty(lasso, self.data, "lasso"), groups=groups
        )

    def narrowed(self, columns: Sequence[int]) -> Self:
        kept = np.array(columns, int)
        groups = None if self.groups is None else jnp.searchsorted(kept, take(self.groups, kept))
        return dataclasses.replace(
            self,
            penalty=of_columns(self.penalty, kept),
            lasso=of_columns(self.lasso, kept),
            groups=groups,
        )

    def score_as_column(self, data: SurvivalData) -> SurvivalData:
        """Its slope on other rows has no limit under separation, neither this fit's nor its own."""
        return data.with_rows(x=finite(self, self.score(data.rows.x))[:, None], resampled=False)

    def recalibrated(self, data: SurvivalData) -> Self:
        """The same model on `data`, with this fit's score as the only covariate; offsets stay."""
        return self.unpenalised().solve(self.score_as_column(data), warm=False).nan_if_failed()

    def unpenalised(self) -> Self:
        return dataclasses.replace(self.with_lasso(None), penalty=None)

    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        return self.names, np.asarray(self.coef), np.asarray(self.se)

    def table(self, level: float = 0.95) -> Table:
        if self.cov is not None:
            return wald_table(*self.estimates())
        pairs = zip(self.names, np.asarray(self.coef), strict=True)
        body = [[name, number(coef)] for name, coef in pairs if coef != 0]
        left_out = len(self.names) - len(body)
        if left_out:
            body.append([f"{left_out} more", "0"])
        return Table(["", "coef"], body)

    def table_of_hazard_ratios(self, level: float) -> Table:
        """The `table` of a model whose coefficients are log hazard ratios."""
        if self.cov is None:
            return LinearFit.table(self)
        return hazard_ratio_table(*self.estimates(), level, basis_columns(self.data.labels))

    def title_suffix(self) -> str:
        if self.held:
            return ", at given coefficients"
        if self.lasso is not None:
            return ", lasso" if self.penalty is None else ", elastic net"
        return "" if self.penalty is None else ", ridge penalty"


class TakesLasso(LinearFit):
    """Its loss is a function of the linear predictor, so a lasso or a selection can refit it."""

    @abc.abstractmethod
    def score_loss(self, rows: Rows) -> ScoreLoss: ...


def fitted_columns(fit: Fit) -> Columns:
    """Marks the columns that have a coefficient."""
    if isinstance(fit, LinearFit) and fit.lasso is not None:
        return fit.beta != 0
    return ~fit.aliased


@compiled
def _linear_predictor(fit: LinearFit, subjects: Subjects) -> Vector:
    offset = 0.0 if subjects.offset is None else subjects.offset
    return finite(fit, fit.intercept() + subjects.x @ fit.beta + offset)


@compiled
def _effective_df(fit: LinearFit) -> Coefs:
    """The diagonal of (H + Λ)⁻¹H, with H the curvature of the loss and Λ the ridge penalty."""
    assert fit.penalty is not None

    def loss(beta: Coefs) -> Scalar:
        return dataclasses.replace(fit, beta=beta).loss(fit.data.rows)

    curvature = jax.hessian(loss)(fit.beta)
    ridge = jnp.eye(len(fit.beta)) * jnp.broadcast_to(fit.penalty, fit.beta.shape)[None]
    inverse, _ = sweep(curvature + ridge, None, fit.aliased)
    return jnp.diagonal(inverse @ curvature)


@compiled
def _wald(fit: LinearFit, given: Columns) -> tuple[Scalar, Scalar]:
    assert fit.cov is not None
    first = len(fit.cov) - len(fit.beta)  # past any intercept
    inverse, left_out = sweep(jnp.nan_to_num(fit.cov[first:, first:]), None, given | fit.aliased)
    df = jnp.ones_like(fit.beta)
    if fit.penalty is not None:
        df = jnp.where(fit.has_sandwich(), df, _effective_df(fit))
    return fit.beta @ inverse @ fit.beta, df @ ~left_out


L = TypeVar("L", bound=LinearFit)


def solved(
    kind: type[L],
    data: SurvivalData,
    penalty: Numbers | None,
    warm: LinearFit | None,
    solve: Callable[[SurvivalData, Coefs | None], L],
) -> L:
    """`solve(data, penalty)`; a cold start on small data is made in their shape class."""
    require_narrow(data)
    penalty = checked_penalty(penalty, data)
    if warm is not None:
        return solve(data, penalty)

    def widened(wide: SurvivalData, extra: int) -> L:
        if penalty is None or wide is data:
            return solve(wide, penalty)
        # The added columns must have no penalty, so one number is first spread over the real ones.
        of_each_column = np.broadcast_to(np.asarray(penalty), data.p)
        return solve(wide, resized(of_each_column, (0,), extra))

    return replaced(solved_padded(kind, data, widened, penalty), penalty=penalty)


def lasso_fit(
    kind: type[L],
    data: SurvivalData,
    penalty: Numbers | None,
    lasso: Numbers | None,
    grouped: bool,
    **options: object,
) -> L:
    """A checked fit of this `kind` with a lasso. The `options` are the family's own fields."""
    if lasso is None:
        raise InputError("`grouped` was given without `lasso`.")
    penalties = {
        "penalty": checked_penalty(penalty, data),
        "lasso": checked_penalty(lasso, data, "lasso"),
    }
    groups = groups_of(data.labels.terms) if grouped else None
    unfitted = blank(kind, groups=groups, **penalties, **options)
    fit = checked(sparse_fit(unfitted, data, warm=False))
    _warn_of_missing_margins(fit)
    return fit


def _warn_of_missing_margins(fit: LinearFit) -> None:
    if not fit.data.labels.made_of or is_traced(fit.beta):
        return
    hierarchy = Hierarchy.of(fit.data)
    nonzero = np.asarray(fit.beta) != 0
    kept = {name for name, term in hierarchy.terms.items() if nonzero[list(term.columns)].any()}
    broken = [
        f"'{term}' without '{earlier}'"
        for term in hierarchy.terms
        if term in kept
        for earlier in hierarchy.before(term)
        if earlier not in kept
    ]
    if broken:
        warn(
            f"The lasso cannot keep to the hierarchy of the terms: it keeps {listing(broken, 3)}, "
            "so the model depends on a variable's zero or a factor's reference."
        )
