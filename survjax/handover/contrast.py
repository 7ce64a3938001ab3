"""`contrast`: the ratio or difference between two subjects, with its limits."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from ..backend.tracing import as_float
from ..base.errors import InputError, quoted, warn
from ..base.inputs import Cell, Label
from ..base.types import Host, TimeLike
from ..data import periods
from ..data.hierarchy import Hierarchy
from ..data.risksets import lies_past
from ..data.rows import Subjects
from ..models.aalen import AalenFit
from ..models.aalen.model import AalenModel
from ..models.base import by_cause
from ..models.coefficients import wald_tests
from ..models.cox.frailty import GammaFrailtyFit
from ..models.cox.frailty.model import GammaFrailtyModel
from ..models.fit import Fit
from ..models.model import Model
from ..models.parametric import SmoothModel
from ..models.steps.model import StepModel
from ..new_rows.ranges import far_outside
from ..new_rows.typical import typical_values
from ..numerics.rubin import rubin
from ..numerics.significance import critical_z
from .cautions import cautions_for
from .contrasted import Contrast, Wording
from .horizons import checked_horizons
from .models import HandedOver, model_of
from .over_time import WithError, log_hazard_ratio, through_baseline
from .pairs import Coder, Pairs
from .pooling import Imputed, complete_df, models_behind


class _Figures(NamedTuple):
    """Pairs x times. Without times there is one column."""

    value: Host
    se: Host | None


@dataclasses.dataclass(frozen=True)
class Contrasts:
    """The model that is asked about, or its fit on each imputed table, ready for any contrast.

    Attributes:
        sources: what the user gave.
        whole: the first one's model, with all its causes.
        models: each one's model of the cause in question.
    """

    sources: Sequence[Fit | Model]
    whole: Model
    models: Sequence[Model]

    @staticmethod
    def of(source: HandedOver | Imputed, cause: Label, what: str, timed: bool) -> "Contrasts":
        sources = models_behind(source, cause, what)
        first = sources[0]
        if len(by_cause(first)) > 1:
            first.cause_label(None)  # which asks for one
        wholes = []
        for one in sources:
            # Only a contrast that reads a step baseline needs that baseline's errors.
            errors = timed and isinstance(one, AalenFit | GammaFrailtyFit)
            wholes.append(model_of(one, errors).for_cause(one.cause))
        models = [cast(Model, by_cause(whole)[""]) for whole in wholes]
        return Contrasts(sources, wholes[0], models)

    @property
    def model(self) -> Model:
        return self.models[0]

    @functools.cached_property
    def typical(self) -> Mapping[str, Cell]:
        first = self.sources[0]
        return typical_values(first.data) if isinstance(first, Fit) else first.description.typical

    def between(
        self, a: object, b: object, times: TimeLike | None, level: float, strata: object = None
    ) -> Contrast:
        model = self.model
        at = None if times is None else _checked_times(self.whole, times)
        from_curves = at is not None and isinstance(model, SmoothModel | GammaFrailtyModel)
        pairs = Coder(model.schema, lambda: self.typical, from_curves, strata).pairs(a, b)
        if not (from_curves and isinstance(model, SmoothModel)):
            _require_one_stratum(pairs)
        each = [_figures(one, pairs, at) for one in self.models]
        if _is_recalibrated(self.sources[0]):
            each = [_Figures(each[0].value, None)]
        figures = _with_limits(each[0], level) if len(each) == 1 else self._pooled(each, level)

        for line in far_outside(self.whole.description.ranges, pairs.measured):
            warn(line)
        for line in _doubts(model, pairs, at, figures["value"]):
            warn(line)
        shape = () if at is None else at.shape
        if len(pairs.labels) > 1:
            shape = len(pairs.labels), *shape
        name, ratio = _names(model, timed=at is not None)
        wording = Wording(
            ratio=ratio,
            pairs=tuple(pairs.labels),
            warnings=tuple(cautions_for(self.sources[0], 1)),
            notes=tuple(self._notes(pairs, at is not None, "se" in figures)),
        )
        shaped = {key: values.reshape(shape)[()] for key, values in figures.items()}
        return Contrast(name, **shaped, times=at, level=level, wording=wording)

    def _pooled(self, each: Sequence[_Figures], level: float) -> dict[str, Host]:
        """By Rubin's rules, as `pool` treats a coefficient."""
        values = np.array([figures.value for figures in each])
        if any(figures.se is None for figures in each):
            return {"value": values.mean(0)}
        errors = np.array([figures.se for figures in each])
        complete = complete_df(self.sources)
        pooled = {
            name: np.empty(values.shape[1:]) for name in ("value", "se", "lower", "upper", "p")
        }
        for i, k in np.ndindex(values.shape[1:]):
            found = rubin(values[:, i, k], errors[:, i, k], level, complete)
            for name, figures in pooled.items():
                figures[i, k] = found[name]
        return pooled

    def _notes(self, pairs: Pairs, timed: bool, has_errors: bool) -> list[str]:
        lines = [f"Both have {pairs.shared}."] if pairs.shared else []
        if isinstance(self.model, GammaFrailtyModel) and not timed:
            lines.append("The ratio is that within a cluster; `times=` gives the marginal one.")
        if not has_errors:
            lines.append(
                "The model lacks the errors that limits need, as after a lasso or a recalibration."
            )
        if len(self.sources) > 1:
            lines.append(f"Pooled over {len(self.sources)} imputed tables by Rubin's rules.")
        if isinstance(self.sources[0], Model):
            lines += self.whole.description.history
        return lines


def _is_recalibrated(source: Fit | Model) -> bool:
    """Then its errors take the score as known, and so are not those of any contrast."""
    slopes = source.slopes_with_errors() if isinstance(source, Model) else None
    return slopes is not None and slopes.share_one_factor()


def _checked_times(model: Model, times: TimeLike) -> Host:
    at = checked_horizons(model, times, "times", "figures")
    if not model.takes_negative_times() and np.any(at == 0):
        raise InputError("`times` must be positive, since nobody has a hazard at time zero.")
    return at


def _require_one_stratum(pairs: Pairs) -> None:
    if not np.array_equal(pairs.first.stratum, pairs.second.stratum):
        raise InputError(
            "`a` and `b` lie in different strata, whose baselines are free to differ, so the model "
            "has no one ratio or difference between them. Compare their risks with `predict`."
        )


def _names(model: Model, timed: bool) -> tuple[str, str | None]:
    """Those of the value, and of its exponential if that is a ratio."""
    if isinstance(model, AalenModel):
        return "cumulative hazard difference", None
    if timed and isinstance(model, GammaFrailtyModel):
        return "log marginal hazard ratio", "marginal hazard ratio"
    if timed and isinstance(model, SmoothModel):
        return "log hazard ratio", "hazard ratio"
    return model.effect_name(), model.ratio_name()


def _figures(model: Model, pairs: Pairs, times: Host | None) -> _Figures:
    if times is None:
        _require_constant(model, pairs)
        return _linear(model, pairs, np.ones((1, model.schema.p), bool))
    present = periods.present(model.schema.labels, np.ravel(times))
    in_periods = np.isin(model.schema.names, [one.column for one in model.schema.labels.periods])
    in_periods[list(pairs.by_period)] = False
    if np.any(pairs.difference()[:, in_periods]):
        raise InputError(
            "A period's own column holds in that period alone. Leave `times` out, or name the "
            "variable as it was before the split."
        )
    if not present.all() and isinstance(model, AalenModel | GammaFrailtyModel):
        raise InputError(
            "In this model a contrast at one time rests on the earlier periods too. Split without "
            "`varying`, or for a frailty leave `times` out and name the column of one period."
        )
    if isinstance(model, SmoothModel):
        return _at_each_time(log_hazard_ratio, model, pairs, times, present)
    if isinstance(model, AalenModel | GammaFrailtyModel):
        return _at_each_time(through_baseline, model, pairs, times, present)
    return _linear(model, pairs, present)


def _require_constant(model: Model, pairs: Pairs) -> None:
    """Refuse a contrast that changes in time, if no time is named."""
    p = model.schema.p
    column = model.column_of_parameters()
    varies = np.bincount(column[column >= 0], minlength=p) != 1
    varies[list(pairs.by_period)] = True
    if np.any(pairs.difference()[:, varies]) or isinstance(model, AalenModel):
        raise InputError("This effect varies in time, so say when, with `times=`.")


def _linear(model: Model, pairs: Pairs, present: Host) -> _Figures:
    """d'β with the variance d'Vd, where d is the difference in the columns."""
    p = model.schema.p
    difference = pairs.difference()[:, None] * present[None]
    value = difference @ np.asarray(model.beta, float) + np.reshape(
        pairs.offset_difference(), (-1, 1)
    )
    if model.cov is None:
        return _Figures(value, None)
    variance = ((difference @ np.asarray(model.cov, float)[:p, :p]) * difference).sum(2)
    return _Figures(value, np.sqrt(np.maximum(variance, 0)))


def _at_each_time(
    figure: Callable[..., WithError], model: Model, pairs: Pairs, times: Host, present: Host
) -> _Figures:
    def then(side: Subjects, columns: Host) -> Subjects:
        offset = None if side.offset is None else as_float(side.offset)
        return Subjects(
            as_float(np.asarray(side.x) * columns[None]), offset, jax.device_put(side.stratum)
        )

    found = []
    for time, columns in zip(np.ravel(times), present, strict=True):
        cut = model
        if isinstance(model, StepModel):  # one program then serves any number of events
            cut = model.with_table(model.table.on([np.array([time])] * model.table.n_strata))
        sides = then(pairs.first, columns), then(pairs.second, columns)
        found.append(figure(cut, *sides, as_float(time)))
    value, se = np.array(found, float).transpose(1, 2, 0)
    if model.ends_with_follow_up:
        past = lies_past(np.ravel(times)[None], model.followed_until(pairs.first)[:, None])
        value[past] = np.nan
    se[np.isnan(value)] = np.nan
    return _Figures(value, se if model.has_errors else None)


def _with_limits(figures: _Figures, level: float) -> dict[str, Host]:
    value, se = figures
    z = critical_z(level)
    if se is None:
        return {"value": value}
    _, p = wald_tests(value.ravel(), np.where(se > 0, se, np.nan).ravel())
    limits = {"lower": value - z * se, "upper": value + z * se}
    return {"value": value, "se": se, **limits, "p": np.array(p)}


def _without_coefficients(model: Model, pairs: Pairs) -> list[str]:
    """The aliased columns in a term with any variable that differs within a pair."""
    p = model.schema.p
    if isinstance(model, AalenModel):
        aliased = ~np.any(np.asarray(model.table.value)[:, 1:], 0)
    elif model.cov is not None and np.any(model.cov[:p, :p]):
        aliased = np.diag(model.cov)[:p] == 0
    else:
        return []
    terms = model.schema.labels.terms
    hierarchy = Hierarchy.of(model.schema)
    moved = np.flatnonzero(pairs.difference().any(0))
    variables = {name for j in moved for name in hierarchy.terms[terms[j]].variables}
    return [
        model.schema.names[j]
        for j in np.flatnonzero(aliased)
        if variables.intersection(hierarchy.terms[terms[j]].variables)
    ]


def _doubts(model: Model, pairs: Pairs, times: Host | None, value: Host) -> list[str]:
    lines = []
    aliased = _without_coefficients(model, pairs)
    if aliased:
        lines.append(
            f"There is no coefficient for {quoted(aliased)}, so it counts as zero. The contrast "
            "means nothing unless the data held subjects like both `a` and `b`."
        )
    if times is not None and np.isnan(value).any():
        when = quoted(f"{time:g}" for time in np.ravel(times)[np.isnan(value).any(0)])
        why = "a fitted hazard is not positive"
        if model.ends_with_follow_up:
            why = "the stratum's follow-up has ended"
        lines.append(f"At the times {when} {why}, so there is no contrast.")
    return lines


def contrast(
    fit: HandedOver | Imputed,
    a: object,
    b: object,
    *,
    times: TimeLike | None = None,
    level: float = 0.95,
    cause: Label = None,
    strata: object = None,
) -> Contrast:
    """The linear predictor at `a` less that at `b`, with limits, as R's `rms::contrast` gives it.

    It prints as the model's own ratio or difference, such as a hazard ratio between two values of
    a spline, or of a treatment within a subgroup.

    Args:
        fit: a fit, a selection or tuning, a saved model, or the result of `pool`.
        a: a dict of variables and their values, or rows. A list of values gives several contrasts.
            A variable that is left out takes its median or its commonest level.
        b: the same, for the reference.
        times: gives the ratio of the two hazards at these times, which an effect that varies in
            time needs. An additive model gives their difference; Aalen's is cumulative.
        level: of the limits.
        cause: for cause-specific hazards, the cause.
        strata: the stratum, if a ratio at some `times` depends on it and there is no formula.

    Examples:
        >>> by_age = sj.cox(sj.from_formula("Surv(time, status) ~ trt * age", table))
        >>> found = sj.contrast(by_age, {"trt": 2, "age": [50, 70]}, {"trt": 1, "age": [50, 70]})
    """
    contrasts = Contrasts.of(fit, cause, "contrast", timed=times is not None)
    return contrasts.between(a, b, times, level, strata)
