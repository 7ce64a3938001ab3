"""What users are told about censoring: extreme weights, and drop-out that follows the risk."""

import numpy as np

from ..backend.tracing import is_staging, is_traced
from ..base.errors import note
from ..base.precision import has_fractions
from ..base.types import Host, Scalar
from ..data.rows import Rows
from ..models.censoring import CensoringWeights

_CLEAR_Z = 3.29  # p < 0.001


def note_unmodelled(name: str, rows: Rows, instead: str = "rests on Kaplan-Meier's curves") -> None:
    if rows.censoring_x is not None and not rows.resampled:
        note(f"`{name}` cannot use the censoring model: it {instead}.")


def extreme_weights(
    rows: Rows, censoring: CensoringWeights, horizon: Scalar | float | None
) -> list[str]:
    """A sentence if some weight passes 100, or passes 10 and is a fiftieth of them all."""
    if rows.censoring_x is None or is_traced(rows, censoring, horizon) or is_staging():
        return []
    weight = np.asarray(rows.weight)
    time = np.asarray(rows.time)
    failed = ~np.asarray(rows.censored) & (weight > 0)
    end = time[failed].max(initial=0) if horizon is None else float(horizon)
    # The censoring's cumulative hazard just before each row's time, or at the end if that is first.
    steps = np.asarray(censoring.steps) * (time <= end)
    hazard = np.append(0, -np.cumsum(steps))[np.asarray(rows.tie_start)]
    inverse_chance = np.exp(np.minimum(hazard * np.asarray(censoring.power()), 40))
    known = failed | ((time > end) & (weight > 0))  # the others get no weight
    largest = inverse_chance[known].max(initial=1)
    if largest < np.clip(np.count_nonzero(weight) / 50, 10, 100):
        return []
    return [
        f"The censoring weights are extreme: one subject stands for {largest:.3g}, so the weighted "
        "figures are unstable. Choose an earlier `horizon`, or a smaller censoring model."
    ]


def dependent_censoring(rows: Rows, score: Host) -> list[str]:
    """A sentence if the log-rank test clearly finds that censoring follows the score's rank."""
    weight = np.asarray(rows.weight)
    time = np.asarray(rows.time)
    if rows.censoring_x is not None or rows.entry is not None or rows.lower is not None:
        return []
    stratum = np.asarray(rows.stratum)
    rank = np.searchsorted(np.sort(score), score) / len(score)

    # The mean rank of those at risk of censoring. Tied events leave first, so they are skipped.
    sums = np.pad(np.cumsum(np.column_stack([weight, weight * rank]), 0), ((1, 0), (0, 0)))
    failed = np.append(0, np.cumsum(~np.asarray(rows.censored)))
    tie_start = np.asarray(rows.tie_start)
    tied_events = failed[np.asarray(rows.tie_end)] - failed[tie_start]
    stratum_end = np.searchsorted(stratum, stratum, side="right")
    at_risk, rank_sum = (sums[stratum_end] - sums[tie_start + tied_events]).T
    mean_rank = rank_sum / np.maximum(at_risk, 1e-300)

    # Those who are censored when the study ends did not drop out.
    leaving = np.asarray(rows.censored) & (time < time[weight > 0].max())
    gap = leaving * (rank - mean_rank)
    if rows.cluster is not None:
        variance = np.sum(np.bincount(np.asarray(rows.cluster), weight * gap) ** 2)
    elif has_fractions(weight):  # sampling weights
        variance = weight**2 @ gap**2
    else:
        variance = weight @ gap**2
    z = weight @ gap / np.sqrt(variance + 1e-12)
    if not abs(z) > _CLEAR_Z:
        return []
    return [
        f"Censoring depends on the risk: those at {'high' if z > 0 else 'low'} risk leave sooner "
        f"(log-rank z = {z:.1f}). Kaplan-Meier's weights then bias the figures that use them, and "
        "their intervals miss. Give `censoring_model=` (--censoring-model)."
    ]
