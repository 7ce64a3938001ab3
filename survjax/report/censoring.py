"""What a report says of the censoring."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.errors import listing
from ..base.types import Host
from ..data.survival_data import SurvivalData
from ..measures.dropout import dependent_censoring
from ..measures.evaluation import Evaluation
from ..measures.horizon import fixed_score
from ..measures.needs import DropOut
from ..measures.registry import MEASURES
from ..models.base import Predictor
from ..models.linear import LinearFit

_MANY_LEAVE = 0.1


def _labels(names: Iterable[str], *kinds: DropOut) -> str:
    return listing((MEASURES[n].label for n in names if MEASURES[n].dropout in kinds), 20)


def model_in_words(data: SurvivalData) -> str:
    terms = data.labels.design and data.labels.design.censoring_model
    return "a Cox model of the censoring" + (f" ({terms})" if terms else "")


def censoring_notes(data: SurvivalData, names: Iterable[str]) -> list[str]:
    """Which of the measures use the data's censoring model."""
    if data.rows.censoring_x is None:
        return []
    used = _labels(names, DropOut.WEIGHTED)
    unused = _labels(names, DropOut.KAPLAN_MEIER, DropOut.IGNORED, DropOut.DILUTES)
    lines = [f"Weighted by {model_in_words(data)}: {used}."] * bool(used)
    return lines + [f"These cannot use the censoring model: {unused}."] * bool(unused)


def _score(evaluation: Evaluation[Predictor]) -> Host:
    model = evaluation.model
    rows = evaluation.data.rows
    if isinstance(model, LinearFit):  # without compiling
        offset = 0 if rows.offset is None else np.asarray(rows.offset)
        return model.direction * (np.asarray(rows.x) @ np.asarray(model.beta) + offset)
    return np.asarray(fixed_score(evaluation.forecast, evaluation.outcomes, None))


def censoring_cautions(
    evaluation: Evaluation[Predictor], names: Iterable[str], horizon: Any, chances: bool = False
) -> list[str]:
    """Extreme weights, censoring that follows the risk, and measures that move with drop-out.

    The risk is the model's score within strata, or with `chances` its chance by the horizon.
    """
    rows = evaluation.data.rows
    model = evaluation.model
    lines = []
    if _labels(names, DropOut.WEIGHTED):
        lines += evaluation.extreme_weights(horizon)
    one_score = len(model.data.causes) < 2 or model.cause is not None
    if one_score and rows.entry is None and _labels(names, *set(DropOut) - {DropOut.BY_THE_MODEL}):
        if chances:
            lines += dependent_censoring(
                evaluation.outcomes, np.asarray(evaluation.at_horizon.chance)
            )
        else:
            lines += dependent_censoring(rows, _score(evaluation))
    weight, time, censored = map(np.asarray, (rows.weight, rows.time, rows.censored))
    end = time[(weight > 0) & ~censored].max(initial=0) if horizon is None else horizon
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
