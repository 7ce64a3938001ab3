"""What `validate` warns of: a doubtful horizon, strange subjects, and too few of them."""

from ..base.errors import InputError
from ..base.units import unit_hint
from ..data.risksets import lies_past
from ..data.samples import follow_up_ends
from ..measures.evaluation import Evaluation
from ..models.base import Predictor, evaluated_data
from ..models.model import Model
from ..new_rows.ranges import Ranges, far_outside, measured, ranges_of
from ..new_rows.subjects import aligned
from ..outside.predictions import Predictions
from ..validation.head_to_head import OtherData
from ..validation.performance import Performance
from .cohorts import Cohort

_FEW_AT_RISK = 20
_FEW_EVENTS = 20
_ENOUGH_EVENTS = 100
_OTHER_UNIT = 10  # the ratio of two cohorts' longest times that casts doubt on their unit


def check_horizon(evaluation: Evaluation[Predictor], internal: bool) -> list[str]:
    """Refuse one that is too late, and return any doubts about the units of time."""
    model = evaluation.model
    horizon = evaluation.horizon
    ends = {}
    # Outside predictions do not know how long their follow-up was, nor does a model that was
    # saved for some horizons.
    if internal or not (isinstance(model, Predictions) or model.kept_horizons()):
        ends["development"] = model.follow_up_end()
    if not internal:
        ends["validation"] = float(follow_up_ends(evaluation.data.rows).max())
    lines = []
    ratio = max(ends.values()) / min(ends.values())
    if ratio > _OTHER_UNIT:
        lines.append(
            f"One cohort's follow-up is {ratio:.0f} times the other's. Is the unit the same?"
        )
    if horizon is None:
        return lines
    for name, end in ends.items():
        hint = unit_hint(float(horizon), end)
        if lies_past(horizon, end):
            raise InputError(
                f"The horizon {horizon:g} lies past the follow-up of the {name} data, which ends "
                f"at {end:g}. {hint or 'Choose an earlier one, in the unit of the times.'}"
            )
        if hint:
            lines.append(f"The horizon is early in the {name} data's follow-up. {hint}")
    return lines


def beyond_the_model(
    evaluation: Evaluation[Predictor],
    saved: Model | None,
    data: OtherData | None,
    horizon: float,
) -> list[str]:
    """Sentences on the subjects of whom the model knows nothing."""
    if saved is not None and isinstance(evaluation.model, Predictions):  # its bare risks
        evaluation = Evaluation(saved, aligned(saved.schema, data))
    return evaluation.past_their_strata(horizon) + far_from_the_model(evaluation, saved)


def far_from_the_model(evaluation: Evaluation[Predictor], saved: Model | None) -> list[str]:
    """A sentence if other subjects' values lie far outside those that it was fitted on."""
    if evaluation.other is None:
        return []
    if saved is None:
        ranges: Ranges = ranges_of(evaluated_data(evaluation.model, None))
    else:
        ranges = saved.description.ranges
    return far_outside(ranges, measured(evaluation.other))


def too_few_subjects(cohort: Cohort, horizon: float) -> list[str]:
    at_risk = cohort["at_risk_at_horizon"]
    events = cohort["events_by_horizon"]
    lines = []
    if at_risk < _FEW_AT_RISK:
        lines.append(
            f"Only {at_risk} subjects are still followed at the horizon {horizon:g}, so the "
            "figures there are unstable. Choose an earlier one."
        )
    if events < _FEW_EVENTS:
        lines.append(f"Only {events} events fall by the horizon, so the intervals are rough.")
    return lines


def weighted_calibration(
    evaluation: Evaluation[Predictor], plan: Performance, cohort: Cohort
) -> list[str]:
    events = cohort["events_by_horizon"]
    if evaluation.data.rows.censoring_x is None or plan.risks is None or events >= _ENOUGH_EVENTS:
        return []
    return [
        f"With a censoring model and only {events} events by the horizon, the intervals of the "
        "calibration slope and curve can be too narrow."
    ]
