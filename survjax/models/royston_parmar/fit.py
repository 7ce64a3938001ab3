"""The Royston-Parmar fit: g(S(t | x)) = s(log t) + xβ, with s a natural cubic spline."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Self, cast

import jax.numpy as jnp
import numpy as np

from ...backend.jit import compiled
from ...backend.modules import replaced
from ...backend.tracing import as_float
from ...base.choices import SPLINE_SCALES
from ...base.errors import InputError, choose, listing, note_unused
from ...base.status import Status
from ...base.text import Table, number
from ...base.types import (
    ByTime,
    Coefs,
    Flag,
    Floats,
    Host,
    Numbers,
    Scalar,
    TimeLike,
    Times,
    Vector,
)
from ...curves.spline import distribution_of
from ...data.distributions import Distribution
from ...data.kaplan_meier import as_times
from ...data.periods import varies
from ...data.rows import Rows
from ...data.samples import refuse_frailty
from ...data.spells import first_entry
from ...data.survival_data import SurvivalData, require_narrow
from ...new_rows.subjects import predicted
from ...numerics.linalg import quadratic_form
from ...numerics.significance import critical_z
from ..base import VariesInTime
from ..capabilities import HasErrorDistribution
from ..coefficients import wald_table
from ..fit import checked, finite
from ..linear import TakesLasso, lasso_fit
from ..penalties import checked_penalty, of_columns
from ..residuals import KINDS, hazard_residuals
from ..slopes import Slopes
from ..sparse import sparse_fit
from ..wald import HasWaldTest, WaldTest
from . import checks
from .estimation import Options, SplineLoss, estimate
from .likelihood import bases, row_losses, with_events_only
from .model import ConstantEffectsModel, RoystonParmarModel, VaryingEffectsModel, hazard_gap
from .solution import CurveBand, SplineSolution, effect_band, hazard_band, survival_band


class RoystonParmarFit(SplineSolution):
    """A fitted Royston-Parmar model.

    Attributes:
        coef: the covariates' effects on g(S), with their errors `se` and covariance `cov`. For one
            that varies in time it is the effect's first spline coefficient; see `effect`.
        gamma: the spline's coefficients at x = 0, as flexsurv has them; a row for each stratum.
        gamma_se: their errors.
        knots: the logs of the knots' times, with the two outer ones.
        loglik: the log likelihood of the times, and `aic` its AIC.
    """

    model = "royston-parmar"
    _listed = (
        "names coef se cov gamma gamma_se knots loglik aic hazard survival_band hazard_band effect "
        "residuals"
    )

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return self.data.names

    def hazard(
        self, times: TimeLike, new: object = None, *, strata: object = None, missing: str = "refuse"
    ) -> ByTime:
        """The hazard itself, rows x times; the arguments are those of `survival`."""
        at = self._times_of_one_curve(times)
        return predicted(self.data, new, strata, missing, lambda s: hazard_band(self, s, at, None))

    def survival_band(
        self,
        times: TimeLike,
        new: object = None,
        *,
        level: float = 0.95,
        strata: object = None,
        missing: str = "refuse",
    ) -> CurveBand:
        """`survival` as an `estimate`, with pointwise `lower` and `upper` limits."""
        return self._band(survival_band, times, new, level, strata, missing)

    def hazard_band(
        self,
        times: TimeLike,
        new: object = None,
        *,
        level: float = 0.95,
        strata: object = None,
        missing: str = "refuse",
    ) -> CurveBand:
        """The same for `hazard`."""
        return self._band(hazard_band, times, new, level, strata, missing)

    def effect(self, column: str | int, times: TimeLike, *, level: float = 0.95) -> CurveBand:
        """What a unit of a column adds to g(S) at each time, with pointwise limits."""
        columns = self.data.columns([column])
        if len(columns) > 1:
            raise InputError(f"'{column}' has several columns; name one of {list(self.names)}.")
        return effect_band(self, columns[0], as_times(times, self.data), self._z(level))

    def residuals(self, kind: str = "martingale") -> Vector:
        """One for each row.

        Args:
            kind: "cox-snell", the cumulative hazard while at risk; "martingale", the event less
                that; or "deviance", which makes that more symmetric, as for Cox's model.
        """
        choose("kind of residual", kind, KINDS)
        return hazard_residuals(self, kind)

    def _times_of_one_curve(self, times: TimeLike) -> Times:
        if varies(self.data.labels):
            raise InputError(
                "After a split, each period has a curve of its own. `predict` gives the whole "
                "risk with its limits, and `contrast` the ratio of hazards."
            )
        return as_times(times, self.data)

    def _z(self, level: float) -> Scalar:
        if self.spline_cov is None:
            raise InputError("A band needs standard errors, which a lasso's or given slopes lack.")
        return as_float(critical_z(level))

    def _band(
        self,
        band: Callable[..., Floats],
        times: TimeLike,
        new: object,
        level: float,
        strata: object,
        missing: str,
    ) -> CurveBand:
        at = self._times_of_one_curve(times)
        z = self._z(level)
        curves = predicted(self.data, new, strata, missing, lambda s: band(self, s, at, z))
        return CurveBand(at, *curves.swapaxes(0, 1))

    def fitted_model(self) -> RoystonParmarModel:
        varying = self.options.varying
        changes = self.effects[np.array(varying, int), 1:]
        family = VaryingEffectsModel if isinstance(self, VariesInTime) else ConstantEffectsModel
        return family(
            beta=self.effects[:, 0],
            centre=self.centre,
            extra=jnp.concatenate([self.level.ravel(), changes.ravel()]),
            knots=self.knots,
            scale=self.options.scale,
            varying=varying,
            listed_knots=self.options.inner is not None,
        )

    def model_with_errors(self, errors: bool) -> RoystonParmarModel:
        model = _fitted_model(self)
        if self.spline_cov is None:
            return model
        # The places that the model's parameters have among the fit's splines.
        strata, k = self.level.shape
        place = np.arange(self.level.size + self.effects.size).reshape(-1, k)
        slopes = place[strata:]
        changes = slopes[list(self.options.varying), 1:]
        order = np.r_[slopes[:, 0], place[:strata].ravel(), changes.ravel()]
        cov = np.reshape(np.asarray(self.spline_cov), (place.size, -1))
        return model.replace(cov=cov[np.ix_(order, order)])

    def check_data(self, data: SurvivalData) -> None:
        checks.check_data(data, self.options)

    def solve(self, data: SurvivalData, *, warm: bool) -> Self:
        start = replaced(self, data=None) if warm else None
        return cast(Self, _solve(data, self.options, self.penalty, start))

    def specification(self) -> Hashable:
        varying = tuple(self.names[j] for j in self.options.varying)
        shape = self.options.scale, tuple(np.asarray(self.knots).tolist()), varying
        return type(self), shape, self.penalty is None, self.spline_cov is None, self.held

    def form(self) -> Hashable:
        return RoystonParmarFit, self.options.scale, tuple(np.asarray(self.knots).tolist())

    def problems(self) -> list[str]:
        lines = super().problems()
        if int(self.status) == Status.NOT_CONVERGED and first_entry(self.data):
            return [
                "The fit did not converge. With late entry the data say nothing of the hazard "
                "before the first entry, on which the spline rests. Use fewer `knots`, or `cox`."
            ]
        if not self.ok:
            return lines
        return lines + checks.rising_curves(self) + checks.unknown_before_entry(self)

    def parameters(self) -> dict[str, object]:
        return {
            "scale": self.options.scale,
            "knots": self.knots,
            "gamma": self.gamma,
            "loglik": self.loglik,
            "aic": self.aic,
            "varying": {self.names[j]: self.effects[j] for j in self.options.varying},
        }

    def title(self) -> str:
        knots = "1 inner knot" if self.options.count == 1 else f"{self.options.count} inner knots"
        return f"Royston-Parmar model, {self.options.scale} scale, {knots}"

    def remarks(self) -> list[str]:
        lines = [f"Knots at the times {listing(map(number, np.exp(self.knots)), 14)}."]
        strata = self.data.labels.strata
        for label, gamma in zip(strata or [None], np.atleast_2d(self.gamma), strict=False):
            where = f" in stratum {label}" if strata else ""
            lines.append(f"Spline{where}: {listing(map(number, gamma), 14)}.")
        lines.append(f"Log likelihood {float(self.loglik):.2f}; AIC {float(self.aic):.2f}.")
        if self.sandwich:
            lines.append("The standard errors are robust.")
        return lines


class ConstantEffects(RoystonParmarFit, TakesLasso, HasErrorDistribution):
    """Each covariate shifts the spline."""

    default_measures = ("royston_sauerbrei", "kent_oquigley", "rank_r2", "concordance")

    def error_distribution(self) -> Distribution:
        return distribution_of(self.options.scale)

    def has_sandwich(self) -> Flag:
        return self.sandwich

    def solve(self, data: SurvivalData, *, warm: bool) -> Self:
        if self.lasso is not None:
            return sparse_fit(self, data, warm=warm)
        return super().solve(data, warm=warm)

    def score_loss(self, rows: Rows) -> SplineLoss:
        return SplineLoss(rows, _baseline(self.options, rows), self.options.scale)

    def loss(self, rows: Rows) -> Scalar:
        rows = with_events_only(rows)[0]
        # Each row's spline: its stratum's, with the score added to the constant.
        gamma = self.level[rows.stratum].at[:, 0].add(self.risk(rows))
        splines = (bases(rows, self.knots) * gamma[None]).sum(2)
        return rows.weight @ row_losses(rows, self.options.scale, splines)

    def title(self) -> str:
        return super().title() + self.title_suffix()

    def table(self, level: float = 0.95) -> Table:
        if self.options.scale == "hazard":
            return self.table_of_hazard_ratios(level)
        return super().table(level)


class VaryingEffects(RoystonParmarFit, VariesInTime, HasWaldTest):
    """Some covariates have a spline of their own, so no single score orders the subjects."""

    default_measures = ("oquigley_xu_stare", "rank_r2", "concordance")

    def hazard_gap(self, first: Floats, second: Floats, effects: Floats) -> Floats:
        return hazard_gap(self.options.scale, first, second, effects)

    def narrowed(self, columns: Sequence[int]) -> Self:
        varying = tuple(k for k, j in enumerate(columns) if j in self.options.varying)
        options = dataclasses.replace(self.options, varying=varying)
        penalty = of_columns(self.penalty, np.array(columns, int))
        return dataclasses.replace(self, options=options, penalty=penalty)

    def nan_if_failed(self) -> Self:
        fit = super().nan_if_failed()
        return dataclasses.replace(fit, coef=finite(fit, fit.coef))

    def is_penalised(self) -> bool:
        return bool(np.any(np.asarray(self.penalty)))

    def _free(self) -> Host:
        """Marks the columns' spline coefficients that are fitted."""
        free = np.zeros(self.effects.shape, bool)
        free[:, 0] = True
        free[list(self.options.varying)] = True
        return free

    def wald(self, given: tuple[int, ...] = ()) -> WaldTest | None:
        if self.penalty is not None:
            return None
        free = self._free()
        free[list(given)] = False
        return _wald(self, tuple(np.flatnonzero(free).tolist()))

    def slopes_with_errors(self) -> Slopes:
        free = self._free()
        first = len(self.level)
        cov = np.asarray(self.spline_cov)[first:, :, first:][free][:, free]
        column, _ = np.nonzero(free)
        return Slopes.of_fit(np.asarray(self.effects)[free], cov, column, np.asarray(self.aliased))

    def degrees_of_freedom(self) -> float:
        return int(self._free()[~np.asarray(self.aliased)].sum())

    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        free = self._free()
        first = len(self.level)
        names = [
            f"{self.names[j]}:spline[{k}]" if k else self.names[j]
            for j, k in zip(*np.nonzero(free), strict=True)
        ]
        se = np.sqrt(np.einsum("ikik->ik", np.asarray(self.spline_cov))[first:])
        # A column that has no coefficient, or no error, has none at any place of its spline.
        effects = np.where(np.isnan(self.coef)[:, None], np.nan, np.asarray(self.effects, float))
        se = np.where(np.isnan(self.se)[:, None], np.nan, se.astype(float))
        return names, effects[free], se[free]

    def table(self, level: float = 0.95) -> Table:
        return wald_table(*self.estimates())

    def title(self) -> str:
        return f"{super().title()}, effects that vary in time"


_baseline = compiled(Options.baseline)
_fitted_model = compiled(RoystonParmarFit.fitted_model)


@compiled
def _wald(fit: VaryingEffects, free: tuple[int, ...]) -> WaldTest:
    assert fit.spline_cov is not None
    first = len(fit.level)
    chosen = np.array(free, int)
    cov = fit.spline_cov[first:, :, first:].reshape(fit.effects.size, -1)[np.ix_(chosen, chosen)]
    statistic, df = quadratic_form(cov, fit.effects.ravel()[chosen])
    return statistic, 1.0 * df


def _solve(
    data: SurvivalData, options: Options, penalty: Coefs | None, warm: RoystonParmarFit | None
) -> RoystonParmarFit:
    require_narrow(data)
    fields = estimate(data.rows, options, penalty, warm)
    family: Callable[..., RoystonParmarFit] = VaryingEffects if options.varying else ConstantEffects
    return family(data=data, options=options, penalty=penalty, **fields)


def plain_spline(data: SurvivalData, options: Options) -> ConstantEffects:
    """An unpenalised fit with constant effects, which reports nothing."""
    return cast(ConstantEffects, _solve(data, options, None, None))


def royston_parmar(
    data: SurvivalData,
    *,
    knots: int | TimeLike = 2,
    scale: str = "hazard",
    varying: Sequence[str | int] | str = (),
    robust: bool | None = None,
    penalty: Numbers | None = None,
    lasso: Numbers | None = None,
    grouped: bool = False,
) -> RoystonParmarFit:
    """Fit a spline model of Royston and Parmar (2002), as R's `flexsurvspline` does.

    Args:
        data: outcomes with any weights, clusters, offset or `(start, stop]` rows. Each stratum has
            its own spline, on the same knots.
        knots: the number of inner knots, at equally spaced quantiles of the log event times; or a
            list of their times. With none, the model is Weibull's, log-logistic or log-normal.
        scale: what is linear: "hazard" for log(-log S), "odds" for log(1/S - 1), or "normal" for
            minus the probit of S.
        varying: the columns or terms whose effects follow a spline of their own.
        robust: as in `cox`.
        penalty: as in `cox`. The baseline is free.
        lasso: as in `cox`, for constant effects.
        grouped: as in `cox`.

    Examples:
        >>> smooth = sj.royston_parmar(data, knots=1, scale="odds")
        >>> band = smooth.hazard_band([30, 90], table[:2])
    """
    choose("scale", scale, SPLINE_SCALES)
    refuse_frailty(data, "royston_parmar")
    options = Options(*checks.inner_knots(knots, data), scale, data.columns(varying), robust)
    checks.check_data(data, options)
    if lasso is None and not grouped:
        return checked(_solve(data, options, checked_penalty(penalty, data), None))
    if options.varying:
        raise InputError("The lasso takes constant effects only; leave `varying` out.")
    note_unused("with a lasso, which has no errors", robust=robust or None)
    return lasso_fit(ConstantEffects, data, penalty, lasso, grouped, options=options)
