"""Whether predicted risks come true, and whether acting on them pays."""

from collections.abc import Hashable
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled, nan_unless
from ..backend.loops import each
from ..backend.tracing import as_float, backend, is_traced
from ..base.choices import CALIBRATIONS
from ..base.errors import InputError, check_options, choose, keywords
from ..base.precision import complementary_log_log, epsilon, ratio
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal, span
from ..base.types import Floats, Matrix, Numbers, Scalar, TimeLike, Vector
from ..data.rows import Subjects
from ..data.survival_data import Labels, SurvivalData
from ..models.base import Predictor
from ..models.capabilities import ProportionalHazards
from ..models.competing.fine_gray import FineGrayFit
from ..models.competing.fine_gray import solve as solve_fine_gray
from ..models.cox.fit import CoxFit, plain_cox
from ..models.fit import Fit, usable
from ..numerics.quantiles import quantiles
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions, Predicted
from .binomial import binomial_regressions
from .brier import BRIER
from .dropout import note_unmodelled
from .evaluation import Evaluation, Judged, evaluate
from .horizon import AtHorizon, require_value
from .steps import in_widths, smoothing

Risks = Float[Array, " k"]
_POINTS = 50


class Calibration(Printable, eqx.Module):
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

    def _columns(self) -> dict[str, list[Any]]:
        return {
            end or "value": [getattr(self, f"{name}_{end}".strip("_"), None) for name in LABELS]
            for end in ("", "lower", "upper")
        }

    def to_pandas(self) -> DataFrame:
        """The figures as a table, with their limits."""
        columns = {name: np.array(cells, float) for name, cells in self._columns().items()}
        return data_frame(columns, list(LABELS), "figure")

    def _single(self) -> bool:
        return self.ratio.ndim == 0

    def sections(self) -> list[Section]:
        rows = zip(LABELS.values(), *self._columns().values(), strict=True)
        body = [[label, decimal(value), span(*limits)] for label, value, *limits in rows]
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


class NetBenefit(Printable, eqx.Module):
    """A decision curve. Treating nobody has a net benefit of zero.

    Attributes:
        thresholds: the risks above which someone would be treated.
        model: the net benefit of treating by the model, at each threshold.
        treat_all: that of treating everybody.
    """

    thresholds: Risks
    model: Risks
    treat_all: Risks
    horizon: Scalar

    def to_pandas(self) -> DataFrame:
        """The curves as a table, indexed by threshold."""
        columns = {"model": self.model, "treat_all": self.treat_all}
        return data_frame(columns, self.thresholds.tolist(), "threshold")

    def _single(self) -> bool:
        return self.model.ndim == 1

    def sections(self) -> list[Section]:
        columns = zip(*map(np.asarray, (self.thresholds, self.model, self.treat_all)), strict=True)
        body = [list(map(decimal, row)) for row in columns]
        title = f"Net benefit at {float(self.horizon):g}"
        return [title, Table(["threshold", "model", "treat all"], body)]


def _risks(name: str, values: Numbers) -> Risks:
    risks = as_float(values)
    if not is_traced(risks) and not np.all((np.asarray(risks) >= 0) & (np.asarray(risks) < 1)):
        raise InputError(f"`{name}` must be risks from 0 to below 1; got {values!r}.")
    return risks.reshape(-1)


def calibration(
    fit: Judged,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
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
    evaluation = evaluate(fit, data, horizon, cause, OutsidePredictions(**predicted))
    return calibration_of(BRIER.admitted(evaluation, "calibration"), at, method, level)


def calibration_of(
    evaluation: Evaluation[Predictor], at: Numbers | None, method: str | None, level: float = 0.95
) -> Calibration:
    model = evaluation.model
    view = evaluation.at_horizon
    z = as_float(critical_z(level))
    grid = None if at is None else _risks("at", at)
    flags = usable(model), model.ok if isinstance(model, Fit) else True
    result = _calibration(view, grid, chosen_method(evaluation, method), z, *map(_flag, flags))
    require_value("calibration", result.ratio, view.rows, view.horizon)
    return result


def _flag(value: Any) -> Any:
    """An array, so that both values share a program."""
    return backend(value).asarray(value)


def chosen_method(evaluation: Evaluation[Predictor], method: str | None) -> str:
    """The method asked for, or the default. Strata's hazards need not be proportional."""
    fit = evaluation.model
    rows = evaluation.data.rows
    if method == "cox":
        note_unmodelled("method='cox'", rows, "takes censoring as independent, given the risk")
    if method is None:
        plain = rows.censoring_x is None and fit.data.rows.n_strata == 1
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


def _regression(view: AtHorizon, basis: Matrix) -> tuple[Scalar, Scalar, Floats]:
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
    return fit.coef[0], fit.se[0], fit.curves_for(points).chance(view.horizon[None])[:, 0]


@compiled
def _calibration(
    view: AtHorizon, grid: Risks | None, method: str, z: Scalar, ok: Any, finite: Any
) -> Calibration:
    rows = view.rows
    n = view.rows.size
    known = view.known()
    if grid is None:
        ends = quantiles(view.chance, rows.weight, jnp.array([0.01, 0.99]))
        grid = jnp.linspace(ends[0], ends[1], _POINTS)
    present = jnp.where(rows.weight > 0, view.chance, view.chance[jnp.argmax(rows.weight)])
    # A separated fit's chances stop short of 0 and 1, wherever its search did.
    certain = ~finite & (jnp.minimum(present, 1 - present) < epsilon() ** 0.5)
    score = complementary_log_log(jnp.where(certain, jnp.round(present), present))
    score = jnp.concatenate(
        [score, jnp.clip(complementary_log_log(grid), score.min(), score.max())]
    )
    basis = _spline(score, quantiles(score[:n], rows.weight, jnp.array([0.1, 0.5, 0.9])))
    # With the score as an offset, the intercept, the line and the curve take ever more columns.
    design = jnp.column_stack([jnp.ones_like(score), basis])
    left_out = ~np.tri(3, dtype=bool) if method == "binomial" else np.zeros((1, 1), bool)
    x = design[:n, : len(left_out)]
    fits = binomial_regressions(rows, known, view.cases, x, score[:n], jnp.asarray(left_out))
    if method == "binomial":
        slope = 1 + fits.coef[1, 1]
        slope_se = fits.se[1, 1]
        observed = -jnp.expm1(-jnp.exp(jnp.minimum(score + design @ fits.beta[2], 30)))
        observed = nan_unless(fits.solved[2], observed)
    else:
        # The line is the curve with a column of zeros, so that one solver serves both.
        both = each(lambda kept: _regression(view, basis * kept[None]), np.tri(2))
        (slope, _), (slope_se, _), (_, observed) = both
    distance = jnp.abs(observed[:n] - view.chance)
    overall = view.observed(rows.weight) * rows.weight.sum() / (rows.weight @ view.chance)
    events = rows.influence_variance(view.cases[:, None] / (rows.weight @ view.cases))[0, 0]
    factor = jnp.exp(z * jnp.sqrt(events))
    e50, e90 = quantiles(distance, rows.weight, jnp.array([0.5, 0.9]))
    figures = {"ratio": overall, "ratio_lower": overall / factor, "ratio_upper": overall * factor}
    figures |= {"ici": rows.weight @ distance / rows.weight.sum(), "e50": e50, "e90": e90}
    for name, value, se in (
        ("slope", slope, slope_se),
        ("intercept", fits.coef[0, 0], fits.se[0, 0]),
    ):
        limits = {f"{name}_lower": value - z * se, f"{name}_upper": value + z * se}
        figures |= {name: value, f"{name}_se": se} | limits
    figures = nan_unless(ok & view.informative(known), figures | {"observed": observed[n:]})
    return Calibration(**figures, predicted=grid, horizon=view.horizon, method=method)


def net_benefit(
    fit: Judged,
    thresholds: Numbers,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Hashable = None,
    temperature: Numbers | None = None,
    **predicted: Unpack[Predicted],
) -> NetBenefit:
    """The net benefit of treating those whose risk exceeds each threshold (Vickers et al., 2008).

    At the threshold c it is P(p > c) [F - (1 - F) c/(1 - c)], with F the observed risk of those
    treated. With `temperature`, treatment sets in smoothly over that many SDs of the predicted
    risk. The other arguments are those of `calibration`.

    Examples:
        >>> benefit = sj.net_benefit(fit, [0.3, 0.5, 0.7], horizon=90)
    """
    check_options(predicted, (*keywords(net_benefit), *Predicted.__annotations__))
    evaluation = evaluate(fit, data, horizon, cause, OutsidePredictions(**predicted))
    return net_benefit_of(BRIER.admitted(evaluation, "net_benefit"), thresholds, temperature)


def net_benefit_of(
    evaluation: Evaluation[Predictor], thresholds: Numbers, temperature: Numbers | None = None
) -> NetBenefit:
    view = evaluation.at_horizon
    heat = smoothing("net_benefit", evaluation, temperature)
    result = _net_benefit(
        view, _risks("thresholds", thresholds), _flag(usable(evaluation.model)), heat
    )
    if result.treat_all.size:
        require_value("net_benefit", result.treat_all[0], view.rows, view.horizon)
    return result


@compiled
def _net_benefit(
    view: AtHorizon, thresholds: Risks, ok: Any, temperature: Scalar | None
) -> NetBenefit:
    weight = view.rows.weight

    def chosen(threshold: Floats) -> Vector:
        if temperature is None:
            return weight * (view.chance > threshold)
        return weight * jax.nn.sigmoid(in_widths(view.chance - threshold, view.rows, temperature))

    def benefit(treated: Vector, threshold: Floats) -> Floats:
        return treated.sum() / weight.sum() * (view.observed(treated) - threshold) / (1 - threshold)

    model = lax.map(lambda c: benefit(chosen(c), c), thresholds, batch_size=25)
    sound = ok & view.informative(view.known()) & jnp.isfinite(view.chance).all()
    return NetBenefit(
        thresholds, *nan_unless(sound, (model, benefit(weight, thresholds))), view.horizon
    )
