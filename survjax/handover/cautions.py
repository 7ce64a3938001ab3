"""Why a Wald test or its limits may mislead, for this model."""

import numpy as np

from ..data.leaks import leak_cautions
from ..data.samples import events_observed
from ..data.survival_data import SurvivalData
from ..models.base import by_cause
from ..models.cox.frailty import GammaFrailtyFit
from ..models.fit import Fit
from ..models.linear import LinearFit
from ..models.model import Model
from ..models.royston_parmar import RoystonParmarFit

# In the truth study, 95% limits cover about 92% with 50 clusters, or with ten events for each
# coefficient.
_CLUSTERS_FOR_EACH_DF = 60
_EVENTS_FOR_EACH_COEFFICIENT = 15
AFTER_A_CHOICE = "The errors do not allow for the"


def _clusters(data: SurvivalData) -> float:
    rows = data.rows
    if rows.cluster is None:
        return np.inf
    return len(np.unique(np.asarray(rows.cluster)[np.asarray(rows.weight) > 0]))


def cautions_for(model: Fit | Model, df: int) -> list[str]:
    """`df` is that of the widest test. A model without rows says what it knows in its history."""
    if isinstance(model, Model):
        return []
    lines = []
    parts = [part for part in by_cause(model).values() if isinstance(part, Fit)]
    if any(
        isinstance(part, LinearFit | RoystonParmarFit) and part.penalty is not None
        for part in parts
    ):
        lines.append(
            "The penalty shrinks each coefficient towards the zero of its own coding, which these "
            "figures do not allow for."
        )
    if model.data.labels.chosen_by:
        lines.append(f"{AFTER_A_CHOICE} {model.data.labels.chosen_by}.")
    lines += leak_cautions(model.data)
    clusters = np.inf if isinstance(model, GammaFrailtyFit) else _clusters(model.data)
    if clusters < _CLUSTERS_FOR_EACH_DF * df:
        lines.append(
            f"With {clusters} clusters, robust errors run small, so p-values are too low and "
            "limits too narrow, above all for several degrees of freedom."
        )
    for part in parts:
        events = events_observed(part.data)
        if events < _EVENTS_FOR_EACH_COEFFICIENT * part.data.p:
            lines.append(
                f"With {events:g} events for {part.data.p} coefficients, p-values run a little low "
                "and limits a little narrow."
            )
    return lines
