"""Whether a fit has enough events for its intervals to be trusted."""

import dataclasses

import numpy as np

from ..base.precision import has_fractions
from ..models.base import outcome_of
from ..models.fit import Fit
from ..models.wald import degrees_of_freedom

FEWEST_EVENTS = 2.5  # for each degree of freedom; with fewer there is no interval
ENOUGH_EVENTS = 4.5  # the truth study reaches down to about five


@dataclasses.dataclass(frozen=True)
class Support:
    """How many events a concrete fit has for what it estimates."""

    events: float
    columns: int
    df: float  # fewer than the columns under a penalty

    @staticmethod
    def of(fit: Fit) -> "Support":
        rows = outcome_of(fit).rows
        weight = np.asarray(rows.weight) * np.asarray(rows.event)
        # A frequency weight stands for that many events, but a sampling weight for one.
        sampling_weights = has_fractions(weight)
        events = float(np.count_nonzero(weight) if sampling_weights else weight.sum())
        columns = 0 if fit.held else int((~np.asarray(fit.aliased)).sum())
        # With more columns than events no penalty earns an interval, so its effect is not computed.
        df = columns if columns > events else degrees_of_freedom(fit)
        return Support(events, columns, df)

    @property
    def suffices(self) -> bool:
        return self.columns <= self.events and self.events >= FEWEST_EVENTS * self.df

    def cautions(self) -> list[str]:
        facts = f"{self.events:g} events for {self.columns} columns"
        if self.df != self.columns:
            facts += f" ({self.df:.1f} effective)"
        if not self.suffices:
            return [
                f"Overfitting is heavy: with {facts}, the apparent values mostly reflect noise and "
                "no interval can be trusted. Use cross-validation (`cross_validate`)."
            ]
        if self.events < ENOUGH_EVENTS * self.df:
            return [
                f"There are only {facts}. With under five events for each, the intervals are "
                "only approximate; check them by cross-validation (`cross_validate`)."
            ]
        return []
