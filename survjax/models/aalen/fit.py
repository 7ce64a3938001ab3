"""The Aalen fit, and what a user can ask of it."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.errors import InputError, listing, note_unused
from ...base.inputs import Column
from ...base.status import Status
from ...base.text import Table, number
from ...base.types import (
    AnyArray,
    Count,
    Floats,
    Host,
    Matrix,
    Numbers,
    Scalar,
    Seed,
    TimeLike,
    Vector,
)
from ...curves.hazard_path import HazardPath
from ...data.kaplan_meier import as_times
from ...data.matching import by_name
from ...data.risksets import Knots
from ...data.samples import refuse_frailty
from ...data.survival_data import SurvivalData, require_data
from ...numerics.significance import Tests
from ...padding import Padding, solved_padded
from ..base import VariesInTime
from ..capabilities import HasNoisyEffects
from ..coefficients import wald_table
from ..cumulative_residuals import Indicators, Sums, SumsResiduals
from ..fit import checked
from ..slopes import Slopes
from ..steps.model import StepModel
from ..steps.tabulation import StepFit, tabulated
from . import bands, diagnostics, effects, variance
from .estimators import estimate
from .model import WINDOWS, AalenModel, hazard_gap
from .options import Options, check_data, checked_options
from .solution import AalenSolution

_BY_COLUMN = ("aliased", "diverging", "slope", "slope_se", "basis.centre", "basis.scale")


@Padding(
    dict.fromkeys(_BY_COLUMN, (0,)) | {"inverse": (1, 2), "unit": (1,)},
    fills={"basis.scale": 1},
    allows=lambda fit: fit.options.method == "ols",
)
class AalenFit(AalenSolution, HasNoisyEffects, SumsResiduals, VariesInTime, StepFit):
    """A fitted Aalen model: hazard = (1, x) α(t), estimated through A(t) = ∫α.

    Attributes:
        slope: each effect's inverse-variance average over time, with its error `slope_se`.
        bandwidth: the window of the WLS pilot, if there is one.
    """

    model = "aalen"
    default_measures = ("time_r2", "rank_r2", "concordance")
    _listed = (
        "names slope slope_se bandwidth cumulative variance interval band test_effects "
        "test_constant residuals residual_summary grouped_residuals leverage event_times "
        "cumulative_residuals rank_lost ridge_parameters fallbacks"
    )

    @property
    def event_times(self) -> Host:
        """The distinct event times. This and the reports on them need a concrete fit."""
        return self._by_event(self.data.rows.time)

    @property
    def rank_lost(self) -> Host:
        """The event times at which the design was singular."""
        full = len(self.names) - np.asarray(self.aliased).sum()
        return self.event_times[self._by_event(self.rank) < full]

    @property
    def ridge_parameters(self) -> Host | None:
        """The ridge parameter used at each of `event_times`; of several, the largest."""
        return None if self.ridge is None else self._by_event(self.ridge)

    @property
    def fallbacks(self) -> Count | None:
        """At how many event times WLS fell back to OLS."""
        return None if self.fallback is None else jnp.sum(self.fallback & self.leads & self.used)

    def cumulative(self, times: TimeLike) -> Float[Array, "t q"]:
        """The cumulative regression functions, times x (1 + p), intercept first."""
        return variance.cumulative(self, as_times(times, self.data))

    def variance(self, times: TimeLike, *, robust: bool = False) -> Float[Array, "t q"]:
        """The variance of `cumulative`: martingale-based, or robust by subject at O(nK) cost."""
        return variance.variance(self, as_times(times, self.data), robust)

    def interval(self, times: TimeLike, *, level: float = 0.95, robust: bool = False) -> bands.Band:
        """Pointwise confidence limits."""
        return bands.pointwise(self, as_times(times, self.data), level, robust)

    def band(
        self,
        times: TimeLike,
        method: str = "hall-wellner",
        *,
        over: TimeLike | None = None,
        level: float = 0.95,
        draws: int = 1000,
        key: Seed = 0,
    ) -> bands.Band:
        """Limits at `times` that hold simultaneously on `over`, by default their range.

        `method` is "andersen-borgan", "hall-wellner", "equal-precision" or "robust"; the last
        takes `draws` normal multipliers from `key`.
        """
        if method != "robust":
            note_unused(f"by the {method} band", draws=None if draws == 1000 else draws)
        return bands.simultaneous(
            self, as_times(times, self.data), method, self.data.as_time(over), level, draws, key
        )

    def test_effects(
        self,
        method: str = "inverse-variance",
        *,
        joint: Sequence[str] | None = None,
        until: TimeLike | None = None,
        draws: int = 1000,
        key: Seed = 0,
    ) -> Tests:
        """Test that each regression function is zero up to the time `until`.

        Aalen's test has the weights "inverse-variance", "at-risk" and "kaplan-meier", and adds a
        joint test of the terms in `joint`, by default all. The supremum tests are
        "kolmogorov-smirnov" and "supremum", which is robust and takes `draws` multipliers.
        """
        return effects.no_effect(self, method, joint, until, draws, key)

    def test_constant(
        self, *, until: TimeLike | None = None, draws: int = 1000, key: Seed = 0
    ) -> Tests:
        """Test that each effect is constant, by sup |A(t) - A(τ) t/τ| and robust multipliers."""
        return effects.constant_effect(self, until, draws, key)

    def residuals(self, times: TimeLike, *, standardised: bool = False) -> Float[Array, "n t"]:
        """Martingale residual processes, subjects x times.

        Standardised ones are NaN where the variance estimate is not positive. Subjects are the
        rows, or the sorted cluster labels for `(start, stop]` data with clusters.
        """
        return diagnostics.residuals(self, as_times(times, self.data), standardised)

    def residual_summary(self, times: TimeLike) -> diagnostics.ResidualSummary:
        """The standardised residuals' mean and SD, and the count of negative variances."""
        return diagnostics.residual_summary(self, as_times(times, self.data))

    def grouped_residuals(
        self, groups: Column | str, times: TimeLike
    ) -> diagnostics.GroupedResiduals:
        """Observed and expected events for groups of rows: the data of the Arjas plot."""
        return diagnostics.grouped(self, groups, as_times(times, self.data))

    def leverage(self, times: TimeLike) -> diagnostics.Leverage:
        """Cumulative leverage, subjects x times, with a rule for outliers."""
        return diagnostics.leverage(self, as_times(times, self.data))

    def residual_sums(self, indicators: Indicators) -> Sums:
        if self.options.method == "ridge":
            raise InputError("A ridge biases the residuals; check the fit with method='ols'.")
        return diagnostics.residual_sums(self, indicators)

    def fitted_model(self) -> AalenModel:
        """Its ranks need the baseline too."""
        rows = self.data.rows
        # Tied events jump together, so that a running maximum never stops between them.
        path = HazardPath(Knots.at_exits(rows), variance.tied_increments(self))
        nothing = jnp.zeros(0)
        return AalenModel(
            beta=nothing,
            centre=nothing,
            extra=nothing,
            baseline=path,
            basis=self.basis,
            bandwidth=self.bandwidth,
            default_bandwidth=rows.last_time / WINDOWS,
        )

    def model_with_baseline(self) -> AalenModel:
        return self.fitted_model()

    def hazard_gap(self, first: Floats, second: Floats, effects: Floats) -> Floats:
        return hazard_gap(first, second, effects)

    def model_with_errors(self, errors: bool) -> StepModel:
        clustered = self.data.rows.cluster is not None
        # With clusters the errors come from the jackknife, which can differentiate OLS alone.
        if not errors or (clustered and self.options.method != "ols"):
            return tabulated(self, None, errors=False)
        formula = None if clustered else lambda: variance.baseline_errors(self)
        return tabulated(self, jnp.zeros((0, 0)), errors, formula)

    def slopes_with_errors(self) -> Slopes:
        """Each effect's sum over time stands for its slope."""
        sums, cov = map(np.asarray, effects.sums_by_number_at_risk(self))
        return Slopes.of_fit(sums, cov, np.arange(self.data.p), np.asarray(self.aliased))

    def check_data(self, data: SurvivalData) -> None:
        check_data(data, self.options)

    def solve(self, data: SurvivalData, *, warm: bool) -> "AalenFit":
        return _solve(data, self.options)

    def narrowed(self, columns: Sequence[int]) -> "AalenFit":
        setting = self.options.setting
        if callable(setting):
            raise InputError("A fit with a `hazard` function cannot be refitted on fewer columns.")
        if self.options.rule is None and setting is not None and setting.ndim == 1:
            # There is a setting for each regression function, and the intercept's comes first.
            kept = setting[np.array([-1, *columns]) + 1]
            return eqx.tree_at(lambda fit: fit.options.setting, self, kept)
        return self

    def specification(self) -> Hashable:
        return type(self), self.options.method, self.options.rule

    def problems(self) -> list[str]:
        if int(self.status) != Status.NOT_CONVERGED:
            return super().problems()
        return [
            "The design is singular at every event time. Use fewer columns, or "
            "method='expanded' or 'ridge'."
        ]

    def interval_cautions(self) -> list[str]:
        return [
            "Aalen's effects are free to vary in time, and their noise lowers its measures. The "
            "intervals allow for that roughly, so a debiased value may exceed the apparent one."
        ]

    def title(self) -> str:
        rule = f" ({self.options.rule})" if self.options.rule else ""
        return f"Aalen additive model, {self.options.method} estimator{rule}"

    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        return self.names, np.asarray(self.slope), np.asarray(self.slope_se)

    def table(self, level: float = 0.95) -> Table:
        return wald_table(*self.estimates(), label="mean slope")

    def remarks(self) -> list[str]:
        count = len(self.event_times)
        lost = self.rank_lost
        lines = ["The effects vary in time; each slope is an inverse-variance average of one."]
        if self.data.rows.cluster is not None:
            lines.append(
                "Their errors do not allow for the clusters; `test_effects('supremum')` does."
            )
        if len(lost):
            lines.append(
                f"Rank lost at {len(lost)} of {count} event times: "
                f"{listing(f'{t:g}' for t in lost)}."
            )
        if self.bandwidth is not None:
            lines.append(f"Bandwidths: {listing(map(number, np.asarray(self.bandwidth)))}.")
        if self.fallback is not None:
            fell = (self._by_event(self.fallback) & self._by_event(self.used)).sum()
            lines.append(f"WLS fell back to OLS at {fell} of {count} event times.")
        if self.ridge is not None:
            used = self._by_event(self.ridge)
            lines.append(
                f"Ridge parameter: median {number(np.median(used))}, largest {number(used.max())}."
            )
        return lines

    def _by_event(self, values: AnyArray) -> Host:
        return np.asarray(values)[np.asarray(self.leads)]


def aalen(
    data: SurvivalData,
    *,
    method: str = "ols",
    bandwidth: TimeLike | Mapping[str, float] | str | None = None,
    hazard: Numbers | Callable[[Scalar, Matrix], Vector] | None = None,
    ridge: Numbers | Mapping[str, float] | str | None = None,
) -> AalenFit:
    """Fit Aalen's (1980) additive model, with effects that vary freely in time.

    Args:
        data: the outcomes and covariates; weights, `(start, stop]` rows and clusters all work.
        method: "ols", which skips the times at which the design is singular; "expanded", which
            uses the truncated SVD there; "wls"; or "ridge".
        bandwidth: for "wls", the pilot's window: a number, one for each regression function, or
            "ise". The default is an eighth of the last observed time.
        hazard: for "wls", the true hazards in place of a pilot, so that the weights are their
            inverses: one for each row, or a function `(t, x)` that gives them.
        ridge: for "ridge", a parameter used only where the design is singular (default 0.01); one
            for each regression function, which may be zero; or a rule that picks one at each event
            time: "lcurve", "lcurve-printed" or "gcv".

    Examples:
        >>> varying = sj.aalen(data)
        >>> effects = varying.cumulative([30, 90])
    """
    refuse_frailty(data, "aalen")
    functions = ("(Intercept)", *require_data(data).names)
    bandwidth = by_name("bandwidth", bandwidth, functions)
    options = checked_options(
        method,
        data.as_time(bandwidth),
        data.matched("hazard", hazard),
        by_name("ridge", ridge, functions),
    )
    check_data(data, options)
    return checked(_solve(data, options))


def _solve(data: SurvivalData, options: Options) -> AalenFit:
    def solve(data: SurvivalData, _: int) -> AalenFit:
        return AalenFit(data=data, options=options, **estimate(data.rows, options))

    # The other estimators depend on the number of columns, or have an option for each.
    return solved_padded(AalenFit, data, solve) if options.method == "ols" else solve(data, 0)
