"""Lin and Ying's model without its rows."""

from typing import Self

import numpy as np

from ...base.types import Floats, Host, Vector
from ...curves import AdditiveCurves
from ...data.risksets import lies_past
from ...data.rows import Subjects
from ...numerics.envelope import envelope_lines
from ...saving.disclosure import AT_HORIZONS, EXACT_SCORES, USE_HORIZONS, Disclosure
from ..steps.model import StepModel
from ..structure import AdditiveHazards


class LinYingModel(AdditiveHazards, StepModel):
    """H(t | x) is the baseline's first function, plus the score times its second.

    That second function is the time under observation.
    """

    model = "lin-ying"
    kind = "additive"
    disclosure = Disclosure(
        whole="Its baseline shows when each subject left, in which stratum, whether by an event, "
        f"and their risk score, or the sum of those that tie. {EXACT_SCORES} {USE_HORIZONS}",
        at_horizons=f"{AT_HORIZONS} It also keeps the few event times at which an additive hazard "
        "can peak.",
    )

    def curves_for(self, subjects: Subjects) -> AdditiveCurves:
        return AdditiveCurves(self.path, self.risk(subjects), subjects.stratum)

    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        return values[:, 0] + values[:, 1] * self.risk(subjects)

    def effect_name(self) -> str:
        return "hazard difference"

    def clock(self) -> Host:
        return np.asarray(self.table.value, float)[:, 1]

    def only_at(self, horizons: Host) -> Self:
        """A hazard counts at its highest so far, so the times at which any can peak stay too."""
        table = self.table
        time = np.asarray(table.time, float)
        value = np.asarray(table.value, float)
        kept = []
        for steps in table.steps():
            peaks = [horizons]
            for horizon in horizons:
                earlier = np.arange(steps.start, steps.stop)[lies_past(horizon, time[steps])]
                # At each time the hazard is a line in the score; only their envelope can be a peak.
                level, slope = value[earlier].T
                peaks.append(time[earlier[envelope_lines(level, slope)]])
            kept.append(np.unique(np.concatenate(peaks)))
        cut = table.on(kept).replace(stepped=None)
        if cut.slopes is not None and cut.variance is not None:
            # No interval is ever asked for at a peak.
            asked = np.isin(cut.time, horizons)[:, None, None]
            cut = cut.replace(slopes=cut.slopes * asked, variance=cut.variance * asked)
        return super().only_at(horizons).with_table(cut)

    def recentred(self, centre: Host) -> Self:
        """The first function gains the score's change, times the time under observation."""
        table = self.table
        shift = centre - np.asarray(self.centre)
        value = np.asarray(table.value)
        per_unit = value[:, 1:] * np.array([[1.0, 0.0]])
        moved = table.replace(value=value + per_unit * (shift @ np.asarray(self.beta)))
        if table.slopes is not None:
            moved = moved.replace(slopes=table.slopes + per_unit[..., None] * shift[None, None])
        return self.replace(centre=centre, baseline=moved)

    def check_fields(self) -> None:
        self.check_steps(slopes=self.schema.p, extra=0, functions=2)
