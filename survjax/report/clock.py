"""What a validation says when its subjects' clocks start anew."""

import numpy as np

from ..base.types import Host
from ..data.spells import first_entry
from ..measures.restart import Restarted
from ..outside.predictions import Predictions


def from_when(clock: Restarted, unit: str = "") -> str:
    """The start, as in "within 5 years of each subject's entry"."""
    if clock.landmark is not None:
        return f"the landmark at {float(clock.landmark):g} {unit}".strip()
    if clock.first.data.labels.landmarks is not None:
        return "each landmark"
    return "time zero" if first_entry(clock.first.data) is None else "each subject's entry"


def empty_windows(risks: Host, weight: Host) -> list[str]:
    count = int(np.sum((risks == 0) & (weight > 0)))
    if not count:
        return []
    return [
        f"{count} subjects get a risk of zero, since the model saw no event in their windows. That "
        "makes the calibration slope and curve unstable; `royston_parmar` has a smooth baseline."
    ]


def clock_in_words(clock: Restarted, unit: str = "") -> list[str]:
    """Which time the figures use, and what that adds to them."""
    lines = [f"Time is counted from {from_when(clock, unit)}."]
    if clock.landmark is not None:
        lines.append("The figures are for those who were at risk then, with their values then.")
    if isinstance(clock.first.model, Predictions):
        return lines
    rows = clock.restart.data.rows
    if np.ptp(np.asarray(clock.restart.start)[np.asarray(rows.weight) > 0]) == 0:
        return lines
    if clock.first.data.labels.landmarks is not None:
        lines.append(
            "Subjects count once for each landmark, and the figures include what the landmark "
            "itself explains. `start=` gives those of one."
        )
    else:
        lines.append(
            "Each risk starts at the subject's own time of entry, so the figures include what that "
            "time explains: on the scale of age, what age explains."
        )
    return lines
