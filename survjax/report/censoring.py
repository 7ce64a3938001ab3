"""What a report says of the censoring."""

from collections.abc import Iterable

import numpy as np

from ..base.errors import listing
from ..base.types import Host
from ..data.survival_data import SurvivalData
from ..measures.dropout import dependent_censoring
from ..measures.evaluation import Evaluation, Horizon
from ..measures.horizon import fixed_score
from ..measures.needs import DropOut
from ..measures.registry import MEASURES
from ..models.base import Predictor
from ..models.linear import LinearFit

_MANY_LEAVE = 0.1


def _labels(names: Iterable[str], *kinds: DropOut) -> str:
    """Those of the measures that deal with censoring in one of these ways."""
    measures = (MEASURES[name] for name in names)
    return listing((measure.label for measure in measures if measure.dropout in kinds), 20)


def model_in_words(data: SurvivalData) -> str:
    design = data.labels.design
    if design is None or not design.censoring_model:
        return "a Cox model of the censoring"
    return f"a Cox model of the censoring ({design.censoring_model})"


def censoring_notes(data: SurvivalData, names: Iterable[str]) -> list[str]:
    """Which of the measures use the data's censoring model."""
    if data.rows.censoring_x is None:
        return []
    used = _labels(names, DropOut.WEIGHTED)
    unused = _labels(names, DropOut.KAPLAN_MEIER, DropOut.IGNORED, DropOut.DILUTES)
    lines = []
    if used:
        lines.append(f"Weighted by {model_in_words(data)}: {used}.")
    if unused:
        lines.append(f"These cannot use the censoring model: {unused}.")
    return lines


def _score(evaluation: Evaluation[Predictor]) -> Host:
    model = evaluation.model
    rows = evaluation.data.rows
    if isinstance(model, LinearFit):  # without compiling
        offset = 0 if rows.offset is None else np.asarray(rows.offset)
        return model.direction * (np.asarray(rows.x) @ np.asarray(model.beta) + offset)
    return np.asarray(fixed_score(evaluation.forecast, evaluation.outcomes, None))


def censoring_cautions(
    evaluation: Evaluation[Predictor],
    names: Iterable[str],
    horizon: Horizon,
    chances: bool = False,
) -> list[str]:
    """Extreme weights, censoring that follows the risk, and measures that move with drop-out.

    The risk is the model's score within strata, or with `chances` its chance by the horizon.
    """
    rows = evaluation.data.rows
    model = evaluation.model
    lines = []
    if _labels(names, DropOut.WEIGHTED):
        lines += evaluation.extreme_weights(horizon)
    one_score = not model.schema.several_causes or model.cause is not None
    affected = _labels(names, *set(DropOut) - {DropOut.BY_THE_MODEL})
    if one_score and affected and rows.entry is None:
        if chances:
            risks = np.asarray(evaluation.at_horizon.chance)
            lines += dependent_censoring(evaluation.outcomes, risks)
        else:
            lines += dependent_censoring(rows, _score(evaluation))
    weight = np.asarray(rows.weight)
    time = np.asarray(rows.time)
    censored = np.asarray(rows.censored)
    # Who is censored after the horizon, or the last event, has been followed as long as matters.
    end = time[(weight > 0) & ~censored].max(initial=0) if horizon is None else np.asarray(horizon)
    share = weight @ (censored & (time < end)) / weight.sum()
    moved = _labels(names, DropOut.DILUTES)
    if moved and share > _MANY_LEAVE:
        lines.append(
            f"{share:.0%} of the subjects drop out, which moves {moved}. The interval is for a "
            "study that is censored as this one is, not for one that follows everybody."
        )
    if moved and rows.entry is not None:
        lines.append(f"Delayed entry hides early events, which lowers {moved}.")
    return lines
