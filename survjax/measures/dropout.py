"""What users are told about censoring: extreme weights, and drop-out that follows the risk."""

from typing import Any

import numpy as np

from ..backend.tracing import is_staging, is_traced
from ..base.errors import note
from ..base.types import Host
from ..data.rows import Rows
from ..models.censoring import CensoringWeights

_CLEAR_Z = 3.29  # p < 0.001


def note_unmodelled(name: str, rows: Rows, instead: str = "rests on Kaplan-Meier's curves") -> None:
    if rows.censoring_x is not None and not rows.resampled:
        note(f"`{name}` cannot use the censoring model: it {instead}.")


def extreme_weights(rows: Rows, censoring: CensoringWeights, horizon: Any) -> list[str]:
    """A sentence if some weight passes 100, or passes 10 and is a fiftieth of them all."""
    if rows.censoring_x is None or is_traced(rows, censoring, horizon) or is_staging():
        return []
    weight, time, steps = map(np.asarray, (rows.weight, rows.time, censoring.steps))
    failed = ~np.asarray(rows.censored) & (weight > 0)
    end = time[failed].max(initial=0) if horizon is None else float(horizon)
    hazard = np.append(0, -np.cumsum(steps * (time <= end)))[np.asarray(rows.tie_start)]
    seen = failed | ((time > end) & (weight > 0))
    largest = np.exp(np.minimum(hazard * np.asarray(censoring.power()), 40))[seen].max(initial=1)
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
    sums = np.pad(np.cumsum(np.column_stack([weight, weight * rank]), 0), ((1, 0), (0, 0)))
    failed = np.append(0, np.cumsum(~np.asarray(rows.censored)))
    start = np.asarray(rows.tie_start)
    stop = np.asarray(rows.tie_end)
    last = np.searchsorted(stratum, stratum, side="right")
    present, summed = (sums[last] - sums[start + failed[stop] - failed[start]]).T
    leaving = np.asarray(rows.censored) & (time < time[weight > 0].max())
    gap = leaving * (rank - summed / np.maximum(present, 1e-300))
    if rows.cluster is not None:
        variance = np.sum(np.bincount(np.asarray(rows.cluster), weight * gap) ** 2)
    else:
        variance = (weight**2 if np.any(weight % 1) else weight) @ gap**2
    z = weight @ gap / np.sqrt(variance + 1e-12)
    if not abs(z) > _CLEAR_Z:
        return []
    return [
        f"Censoring depends on the risk: those at {'high' if z > 0 else 'low'} risk leave sooner "
        f"(log-rank z = {z:.1f}). Kaplan-Meier's weights then bias the figures that use them, and "
        "their intervals miss. Give `censoring_model=` (--censoring-model)."
    ]
