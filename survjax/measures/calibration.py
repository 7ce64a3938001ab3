"""Whether predicted risks come true."""

from collections.abc import Hashable
from typing import NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.jit import compiled, nan_unless
from ..backend.loops import each
from ..backend.tracing import as_float, backend, is_traced
from ..base.choices import CALIBRATIONS
from ..base.errors import InputError, check_options, choose, keywords
from ..base.frames import Columns, Tabular
from ..base.precision import complementary_log_log, epsilon, ratio
from ..base.text import Section, Table, decimal, span
from ..base.types import Flag, Floats, Matrix, Numbers, Scalar, TimeLike
from ..data.rows import Subjects
from ..data.survival_data import Labels, SurvivalData
from ..models.base import Predictor
from ..models.competing.fine_gray import FineGrayFit
from ..models.competing.fine_gray import solve as solve_fine_gray
from ..models.cox.fit import CoxFit, plain_cox
from ..models.fit import Fit, usable
from ..models.structure import ProportionalHazards
from ..numerics.quantiles import quantiles
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions, Predicted
from .binomial import binomial_regressions
from .brier import BRIER
from .dropout import note_unmodelled
from .evaluation import Evaluable, Evaluation
from .horizon import AtHorizon, require_value
from .restart import Window, evaluate_within

Risks = Float[Array, " k"]
_POINTS = 50


class Calibration(Tabular, eqx.Module):
    """How well the predicted risks at a horizon agree with what happened.

    Attributes:
        ratio: the observed over the expected risk, from `ratio_lower` to `ratio_upper`.
        slope: the calibration slope, with `slope_se`, from `slope_lower` to `slope_upper`.
        ici: the mean distance between predicted and observed risk; `e50` and `e90` are its median
            and 90th percentile.
        predicted: the risks at which the smooth curve is given.
        observed: the curve.
        intercept: how far log(-log(1 - p)) runs too low, with `intercept_se`, from
            `intercept_lower` to `intercept_upper`.
        method: the regression behind the slope and the curve, "binomial" or "cox".
    """

    ratio: Scalar
    ratio_lower: Scalar
    ratio_upper: Scalar
    slope: Scalar
    slope_se: Scalar
    slope_lower: Scalar
    slope_upper: Scalar
    ici: Scalar
    e50: Scalar
    e90: Scalar
    predicted: Risks
    observed: Risks
    horizon: Scalar
    intercept: Scalar | None = None
    intercept_se: Scalar | None = None
    intercept_lower: Scalar | None = None
    intercept_upper: Scalar | None = None
    method: str = eqx.field(static=True, default="cox")

    def _figures(self) -> dict[str, tuple[Scalar | None, Scalar | None, Scalar | None]]:
        """The value and the limits of each of `LABELS`."""
        return {
            "ratio": (self.ratio, self.ratio_lower, self.ratio_upper),
            "intercept": (self.intercept, self.intercept_lower, self.intercept_upper),
            "slope": (self.slope, self.slope_lower, self.slope_upper),
            "ici": (self.ici, None, None),
            "e50": (self.e50, None, None),
            "e90": (self.e90, None, None),
        }

    def _frame(self) -> Columns:
        """The figures, with their limits."""
        figures = self._figures()
        value, lower, upper = np.array(list(figures.values()), float).T
        return Columns({"value": value, "lower": lower, "upper": upper}, list(figures), "figure")

    def _single(self) -> bool:
        return self.ratio.ndim == 0

    def sections(self) -> list[Section]:
        body = [
            [LABELS[name], decimal(value), span(lower, upper)]
            for name, (value, lower, upper) in self._figures().items()
        ]
        title = f"Calibration at {float(self.horizon):g} ({self.method})"
        return [Table([title, "value", "interval"], body)]


LABELS = {
    "ratio": "Observed/expected",
    "intercept": "Calibration intercept",
    "slope": "Calibration slope",
    "ici": "Mean calibration error (ICI)",
    "e50": "Median error (E50)",
    "e90": "90th percentile (E90)",
}


def checked_risks(name: str, values: Numbers) -> Risks:
    risks = as_float(values)
    if not is_traced(risks) and not np.all((np.asarray(risks) >= 0) & (np.asarray(risks) < 1)):
        raise InputError(f"`{name}` must be risks from 0 to below 1; got {values!r}.")
    return risks.reshape(-1)


def calibration(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    start: TimeLike | None = None,
    within: TimeLike | None = None,
    cause: Hashable = None,
    at: Numbers | None = None,
    method: str | None = None,
    level: float = 0.95,
    **predicted: Unpack[Predicted],
) -> Calibration:
    """Calibration at a horizon, in the large and as a curve (McLernon et al., 2023).

    The slope and the curve regress the outcome by the horizon on log(-log(1 - p)); the curve takes
    a spline with three knots. On the data that fitted the model all this is near perfect;
    `validate` corrects it.

    Args:
        fit: any fit; or data, with `probability=` or `survival=` and `times=`.
        data: other data to score.
        horizon: by default the median of the event times.
        start: a landmark: the figure is for those who are at risk then, with their values then.
        within: in place of `horizon`, the time after that start, or by default after each entry.
        cause: with competing risks, the cause whose incidence is predicted.
        at: the predicted risks at which to give the curve; by default 50, from their 1st to their
            99th percentile.
        method: "binomial" regresses whether the event came, weighted for censoring, and assumes
            nothing of other times. "cox" is Cox's regression, or Fine and Gray's, on the follow-up
            up to the horizon. It assumes proportional hazards, so it is the default only for a
            Cox fit without strata or a censoring model.
        level: of the intervals.

    Examples:
        >>> found = sj.calibration(fit, data=table[::2], horizon=90)
    """
    check_options(predicted, (*keywords(calibration), *Predicted.__annotations__))
    outside = OutsidePredictions(**predicted)
    evaluation = evaluate_within(fit, data, horizon, cause, outside, Window(start, within))
    return calibration_of(BRIER.admitted(evaluation, "calibration"), at, method, level)


def calibration_of(
    evaluation: Evaluation[Predictor], at: Numbers | None, method: str | None, level: float = 0.95
) -> Calibration:
    model = evaluation.model
    view = evaluation.at_horizon
    z = as_float(critical_z(level))
    grid = None if at is None else checked_risks("at", at)
    ok = as_flag(usable(model))
    finite = as_flag(model.ok if isinstance(model, Fit) else True)
    result = _calibration(view, grid, chosen_method(evaluation, method), z, ok, finite)
    require_value("calibration", result.ratio, view.rows, view.horizon)
    return result


def as_flag(value: Flag | bool | np.bool_) -> Flag:
    """An array, so that both values share a program."""
    return backend(value).asarray(value)


def chosen_method(evaluation: Evaluation[Predictor], method: str | None) -> str:
    """The method asked for, or the default. Strata's hazards need not be proportional."""
    fit = evaluation.model
    rows = evaluation.data.rows
    if method == "cox":
        note_unmodelled("method='cox'", rows, "takes censoring as independent, given the risk")
    if method is None:
        plain = rows.censoring_x is None and fit.schema.n_strata == 1
        return "cox" if plain and isinstance(fit, ProportionalHazards) else "binomial"
    choose("calibration method", method, CALIBRATIONS)
    return method


def _spline(score: Floats, knots: Float[Array, " 3"]) -> Matrix:
    """The score, and the one further column of a restricted cubic spline; zero if knots tie."""
    first, middle, last = (jnp.maximum(score - knot, 0) ** 3 for knot in knots)
    low, high = jnp.diff(knots)
    bend = first - ratio(middle * (low + high) - last * low, high)
    bend = ratio(bend, (low + high) ** 2)
    return jnp.column_stack([score, jnp.where((low > 0) & (high > 0), bend, 0)])


class _Regression(NamedTuple):
    slope: Floats
    slope_se: Floats
    chance: Floats


def _cox_regression(view: AtHorizon, basis: Matrix) -> _Regression:
    """The first slope, its error, and the chance at each row of a basis that starts with the data.

    Events after the horizon count as censored, which ends the follow-up there.
    """
    x = basis[: view.rows.size]
    rows = view.rows.replace(x=x, event=view.cases, resampled=False, censoring_x=None)
    fit: CoxFit | FineGrayFit
    if rows.competing is None:
        fit = plain_cox(SurvivalData(rows, rows.size, Labels()))
    else:
        rows = rows.replace(competing=rows.competing & view.reached)
        fit = solve_fine_gray(SurvivalData(rows, rows.size, Labels()), None, None)
    fit = fit.nan_if_failed()
    points = Subjects(basis, None, jnp.zeros(len(basis), jnp.int32))
    chance = fit.curves_for(points).chance(view.horizon[None])[:, 0]
    return _Regression(fit.coef[0], fit.se[0], chance)


def _scores(view: AtHorizon, grid: Risks, finite: Flag) -> Floats:
    """log(-log(1 - p)) of the rows, and then of the grid, which is kept within their range."""
    weight = view.rows.weight
    # A weightless row must not widen that range, so it takes a present row's chance.
    chance = jnp.where(weight > 0, view.chance, view.chance[jnp.argmax(weight)])
    # A separated fit's chances stop short of 0 and 1, wherever its search did.
    certain = ~finite & (jnp.minimum(chance, 1 - chance) < epsilon() ** 0.5)
    of_rows = complementary_log_log(jnp.where(certain, jnp.round(chance), chance))
    of_grid = jnp.clip(complementary_log_log(grid), of_rows.min(), of_rows.max())
    return jnp.concatenate([of_rows, of_grid])


@compiled
def _calibration(
    view: AtHorizon, grid: Risks | None, method: str, z: Scalar, ok: Flag, finite: Flag
) -> Calibration:
    rows = view.rows
    n = view.rows.size
    known = view.known()
    if grid is None:
        ends = quantiles(view.chance, rows.weight, jnp.array([0.01, 0.99]))
        grid = jnp.linspace(ends[0], ends[1], _POINTS)

    # In the large: observed over expected, whose log has the relative error of the count of cases.
    overall = view.observed(rows.weight) * rows.weight.sum() / (rows.weight @ view.chance)
    log_variance = rows.influence_variance(view.cases[:, None] / (rows.weight @ view.cases))[0, 0]
    factor = jnp.exp(z * jnp.sqrt(log_variance))

    # With the score as an offset, the intercept, the line and the curve take ever more columns.
    # Cox's regression has no intercept, so that one is binomial under either method.
    score = _scores(view, grid, finite)
    basis = _spline(score, quantiles(score[:n], rows.weight, jnp.array([0.1, 0.5, 0.9])))
    design = jnp.column_stack([jnp.ones_like(score), basis])
    left_out = ~np.tri(3, dtype=bool) if method == "binomial" else np.zeros((1, 1), bool)
    x = design[:n, : len(left_out)]
    fits = binomial_regressions(rows, known, view.cases, x, score[:n], jnp.asarray(left_out))
    intercept = fits.coef[0, 0]
    intercept_se = fits.se[0, 0]
    if method == "binomial":
        slope = 1 + fits.coef[1, 1]  # the offset has a slope of 1 already
        slope_se = fits.se[1, 1]
        log_hazard = jnp.minimum(score + design @ fits.beta[2], 30)
        curve = nan_unless(fits.solved[2], -jnp.expm1(-jnp.exp(log_hazard)))
    else:
        # The line is the curve with a column of zeros, so that one solver serves both.
        line_and_curve = each(lambda kept: _cox_regression(view, basis * kept[None]), np.tri(2))
        slope, _ = line_and_curve.slope
        slope_se, _ = line_and_curve.slope_se
        _, curve = line_and_curve.chance

    distance = jnp.abs(curve[:n] - view.chance)
    e50, e90 = quantiles(distance, rows.weight, jnp.array([0.5, 0.9]))
    figures = {
        "ratio": overall,
        "ratio_lower": overall / factor,
        "ratio_upper": overall * factor,
        "intercept": intercept,
        "intercept_se": intercept_se,
        "intercept_lower": intercept - z * intercept_se,
        "intercept_upper": intercept + z * intercept_se,
        "slope": slope,
        "slope_se": slope_se,
        "slope_lower": slope - z * slope_se,
        "slope_upper": slope + z * slope_se,
        "ici": rows.weight @ distance / rows.weight.sum(),
        "e50": e50,
        "e90": e90,
        "observed": curve[n:],
    }
    figures = nan_unless(ok & view.informative(known), figures)
    return Calibration(**figures, predicted=grid, horizon=view.horizon, method=method)
