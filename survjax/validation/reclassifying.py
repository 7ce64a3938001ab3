"""Two models' risks on the same rows, and the intervals of the moves between them."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..backend.jit import anonymised
from ..backend.tracing import as_float, is_traced, take
from ..base.errors import InputError, check_options
from ..base.inputs import Label
from ..base.types import Floats, Numbers, Scalar, TimeLike, Vector
from ..data.groups import same_groups
from ..data.survival_data import SurvivalData
from ..measures.brier import BRIER
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation, evaluate
from ..measures.horizon import AtHorizon
from ..measures.reclassification import BOUNDS, Improvement, direction, improvement
from ..models.base import Predictor, cause_of, outcome_of
from ..models.fit import Fit
from ..models.model import Model
from ..models.wald import degrees_of_freedom
from ..new_rows.subjects import aligned
from ..outside.predictions import OutsidePredictions, Predictions
from ..outside.procedure import Procedure, chosen_fit
from ..replicate import intervals
from ..replicate.bootstrap import Bootstrap, failures_reported_by_caller
from ..replicate.failures import unless_many_failed
from .added_value import added_value
from .head_to_head import OtherData
from .resampled import Resampling
from .same_rows import require_same_rows, resampled_as, rows_to_draw

# A model; or outside risks, alone or in a dict such as `{"probability": risks}`.
RiskSource: TypeAlias = Fit | Model | Procedure | Mapping[str, Numbers] | Numbers


def _are_own_rows(fit: Fit, data: SurvivalData) -> bool:
    if is_traced(fit, data):
        return False
    own = jax.tree.leaves(fit.data.rows)
    other = jax.tree.leaves(data.rows)
    return len(own) == len(other) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-12, atol=1e-12)
        for a, b in zip(own, other, strict=True)
    )


def _of_model(
    model: Fit | Model | Procedure, data: OtherData | None, horizon: TimeLike, cause: Label
) -> Evaluation[Predictor]:
    found = BRIER.admitted(evaluate(model, data, horizon, cause), "reclassification")
    if isinstance(found.model, Fit) and found.other and _are_own_rows(found.model, found.other):
        return dataclasses.replace(found, other=None)
    return found


def _beside(model: Model, fit: Fit) -> SurvivalData:
    """A fit's rows, for a saved model."""
    try:
        return aligned(model.schema, fit.data)
    except InputError as error:
        raise InputError(
            f"The saved model cannot be evaluated on the fit's own columns. {error} Give the whole "
            "table as `data=`."
        ) from None


def _of_outside(
    risks: Mapping[str, Numbers] | Numbers, outcome: SurvivalData, horizon: TimeLike, cause: Label
) -> Evaluation[Predictor]:
    if not isinstance(risks, Mapping) and not np.ndim(risks):
        raise InputError(
            "`old` and `new` must each be a fit, a saved model, or each row's risk by the "
            f"horizon; got {type(risks).__name__}."
        )
    forms = dict(risks) if isinstance(risks, Mapping) else {"probability": risks}
    check_options(forms, OutsidePredictions._fields)
    found = evaluate(outcome, None, horizon, cause, OutsidePredictions(**forms))
    return BRIER.admitted(found, "reclassification")


def _require_same_censoring(old: SurvivalData, new: SurvivalData) -> None:
    if not np.array_equal(old.unsort(old.rows.censored), new.unsort(new.rows.censored)):
        raise InputError(
            "One model takes as censored some rows in which the other sees a competing cause. "
            "Read the same status for both."
        )
    first, second = (
        np.zeros(0) if data.rows.censoring_x is None else data.unsort(data.rows.censoring_x)
        for data in (old, new)
    )
    if not np.array_equal(first, second):
        raise InputError("The two have different censoring models. Give both the same one.")


class Pair(NamedTuple):
    """The old model and the new, beside the same outcomes."""

    old: Evaluation[Predictor]
    new: Evaluation[Predictor]

    @staticmethod
    def of(
        old: RiskSource, new: RiskSource, data: OtherData | None, horizon: TimeLike, cause: Label
    ) -> "Pair":
        """Without `data`, whatever has no rows is evaluated on the other model's."""
        sources = {"old": old, "new": new}
        fits = [fit for fit in map(chosen_fit, sources.values()) if isinstance(fit, Fit)]
        if data is None and not fits:
            raise InputError("Saved models and outside risks need subjects: give `data=`.")
        evaluations = {}
        for label, source in sources.items():
            if isinstance(source, Model) and data is None:
                evaluations[label] = _of_model(source, _beside(source, fits[0]), horizon, cause)
            elif isinstance(source, Fit | Model | Procedure):
                evaluations[label] = _of_model(source, data, horizon, cause)

        if evaluations:
            first = next(iter(evaluations.values()))
            data = outcome_of(first.model, first.data)
        if not isinstance(data, SurvivalData):
            raise InputError("Outside risks have no formula, so `data` must be SurvivalData.")
        for label, source in sources.items():
            if not isinstance(source, Fit | Model | Procedure):
                evaluations[label] = _of_outside(source, data, horizon, cause)

        pair = Pair(**evaluations)
        outcomes = {label: outcome_of(e.model, e.data) for label, e in pair._asdict().items()}
        if not is_traced(outcomes):
            require_same_rows(outcomes, "evaluated")
            _require_same_censoring(**outcomes)
        elif pair.old.data.n != pair.new.data.n:
            raise InputError("'new' and 'old' are not evaluated on the same rows.")
        return pair

    @property
    def own_fits(self) -> dict[str, Fit]:
        """Those of the two that are evaluated on the rows which fitted them."""
        return {label: side.model for label, side in self._asdict().items() if side.in_sample}

    def same_risks(self) -> bool:
        """Whether they are one concrete model, as two codings of the same terms are."""
        old, new = (_risks(side, self.new.data) for side in self)
        return not np.any(np.asarray(direction(old, new)) * np.asarray(self.new.data.rows.weight))

    def improvement(self, cuts: Floats | None, z: float) -> Improvement:
        view = self.new.at_horizon
        old = take(_risks(self.old, self.new.data), self.new.outcomes.order)
        return improvement(view, old, cuts, as_float(z))


def _risks(evaluation: Evaluation[Predictor], same_rows: SurvivalData) -> Vector:
    """The risks by the horizon, sorted as these other data of the same rows are."""
    as_sorted = take(evaluation.at_horizon.chance, evaluation.outcomes.place)
    return same_rows.sort(evaluation.data.unsort(as_sorted))


class _Refitted(eqx.Module):
    """A model that each resample fits again."""

    fit: Fit
    same_strata: bool

    def risks(self, resample: SurvivalData, horizon: Scalar) -> Vector:
        refitted = self.fit.refit(resampled_as(resample, self.fit.data, self.same_strata))
        return _risks(Evaluation(refitted, None, horizon), resample)


class _Moves(eqx.Module):
    """The figures on a resample. A model that was made elsewhere is only its sorted risks."""

    old: _Refitted | Vector
    new: _Refitted | Vector
    horizon: Scalar
    cuts: Floats | None

    def __call__(self, resample: SurvivalData) -> dict[str, Scalar]:
        old, new = (
            side.risks(resample, self.horizon) if isinstance(side, _Refitted) else side
            for side in (self.old, self.new)
        )
        evaluation = Evaluation(Predictions(resample))
        rows = evaluation.outcomes
        view = AtHorizon(rows, new[rows.order], self.horizon, evaluation.censoring)
        found = improvement(view, old[rows.order], self.cuts, as_float(0.0))
        return {name: estimate.value for name, estimate in found.estimates.items()}


def refitted_moves(pair: Pair, cuts: Floats | None, resampling: Resampling) -> Bootstrap:
    """The paired bootstrap, which fits again whatever was fitted to these rows."""
    drawn = rows_to_draw(list(pair.own_fits.values()), resampling.options["by"])
    if len(drawn.causes) > 1:
        drawn = drawn.for_cause(cause_of(pair.new.model))

    def side(evaluation: Evaluation[Predictor]) -> _Refitted | Vector:
        fit = evaluation.model
        if evaluation.in_sample and isinstance(fit, Fit):
            return _Refitted(anonymised(fit), same_groups(fit.data.strata, drawn.strata))
        return _risks(evaluation, drawn)

    statistic = _Moves(side(pair.old), side(pair.new), pair.new.at_horizon.horizon, cuts)
    with failures_reported_by_caller():
        return resampling.run(
            statistic,
            drawn.select([]).anonymous(),  # its columns play no part
        )


class Flattery(NamedTuple):
    """Which model its own rows favour.

    Attributes:
        direction: 1 if the new one has more degrees of freedom, -1 if the old has, and else 0.
        p: that of the test of the further terms, if one model holds the other.
    """

    direction: int
    p: float | None

    @staticmethod
    def of(own_fits: Mapping[str, Fit]) -> "Flattery":
        # One cause's risk rests on the hazards of them all.
        fits = {label: dataclasses.replace(fit, cause=None) for label, fit in own_fits.items()}
        df = {label: degrees_of_freedom(fit) for label, fit in fits.items()}
        p = added_value(*fits.values()).p if len(fits) == 2 else None
        return Flattery(int(np.sign(df.get("new", 0) - df.get("old", 0))), p)

    def could_be_noise(self, level: float) -> bool:
        return self.p is not None and self.p > 1 - level


def allowing_for_fitting(
    name: str, apparent: Estimate, replicates: Floats, flattery: Flattery, level: float
) -> Estimate:
    """The apparent value, with percentile limits that are moved back by the bootstrap's bias."""
    value = float(apparent)
    lower, upper = intervals.quietly(intervals.limits, "percentile", level, value, replicates)
    bias = intervals.quietly(np.nanmean, replicates) - value

    # The replicates flatter the larger model twice: as the data do, and by their own bias. The far
    # limit stays, since the spread grows with the gain.
    lower = np.minimum(lower - (1 + flattery.direction) * bias, value)
    upper = np.maximum(upper - (1 - flattery.direction) * bias, value)
    # No bootstrap finds all the bias that noise gives, but the test knows noise for what it is.
    if flattery.could_be_noise(level):
        lower = np.minimum(lower, 0)
        upper = np.maximum(upper, 0)

    se = unless_many_failed(intervals.standard_error(replicates), replicates)
    lower, upper = np.clip([lower, upper], -BOUNDS[name], BOUNDS[name])
    return dataclasses.replace(
        apparent, se=as_float(se), lower=as_float(lower), upper=as_float(upper)
    )
