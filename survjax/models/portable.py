"""A model without its rows."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..backend.tracing import is_traced, positive
from ..base.errors import InputError
from ..base.types import Host
from ..data.leaks import leak_cautions
from ..data.risksets import lies_past
from ..data.samples import counts, design_in_words, follow_up_ends
from ..data.survival_data import Labels
from ..new_rows.ranges import Ranges, ranges_of
from .base import PredictsIncidence
from .equations import Equation
from .equations.privacy import Exits

LABELS = ("names", "terms", "strata", "named", "in_days", "frailty", "leaks")


@dataclasses.dataclass(frozen=True)
class Portable:
    """All that a file holds, and the `exits`, which it does not.

    Attributes:
        options: the fit's own, which the measures use when they refit a slope.
        history: sentences on where it came from.
        competing: whether it is of one cause among others.
        last_time: the end of the follow-up.
        horizons: the only times at which it predicts, if it was cut to some.
        ranges: those of the variables that it was fitted on, rounded outwards.
        errors_pooled: whether its baselines' errors have been pooled over subjects.
        exits: those behind each baseline, by which that is done; None if it came from a file.
    """

    model: str
    title: str
    equation: Equation
    labels: Labels
    options: dict[str, Any]
    history: tuple[str, ...]
    causes: tuple[Any, ...]
    competing: bool
    offset: bool
    last_time: float
    horizons: tuple[float, ...] | None = None
    ranges: Ranges = dataclasses.field(default_factory=dict)
    errors_pooled: bool = False
    exits: tuple[Exits, ...] | None = None

    @staticmethod
    def of(fit: Any, equation: Equation) -> "Portable":
        data = fit.data
        if data.labels.strata is None and data.rows.n_strata > 1:
            raise InputError("The strata have no labels; build the data with `n_strata=`.")
        parts = [fit.fits[cause] for cause in data.causes] if hasattr(fit, "fits") else [fit]
        options = {
            "ties": getattr(parts[0], "ties", None),
            "bandwidth": getattr(fit, "bandwidth", None),
            "listed_knots": getattr(getattr(fit, "options", None), "inner", None) is not None,
        }
        n, events, _ = counts(data)
        history = [f"It was developed on {n} rows with {events} events.", *design_in_words(data)]
        if data.labels.chosen_by:
            history.append(f"Its errors do not allow for the {data.labels.chosen_by}.")
        history += leak_cautions(data)
        ends = follow_up_ends(data.rows)
        return Portable(
            model=fit.model,
            title=dataclasses.replace(fit, cause=None).title(),
            equation=jax.device_get(equation).replace(ends=ends),
            labels=Labels(**{name: getattr(data.labels, name) for name in (*LABELS, "design")}),
            options={name: np.asarray(value).tolist() for name, value in options.items()},
            history=tuple(history),
            causes=data.causes,
            competing=data.rows.competing is not None,
            offset=data.rows.offset is not None,
            last_time=float(ends.max()),
            ranges=ranges_of(data),
            exits=tuple(Exits.of(p.data.rows, isinstance(p, PredictsIncidence)) for p in parts),
        )

    def replace(self, **changes: Any) -> "Portable":
        return dataclasses.replace(self, **changes)

    def check_times(self, times: Any) -> None:
        if not self.horizons:
            return
        if is_traced(times):
            raise InputError("A model that was saved for some horizons needs concrete times.")
        asked = np.ravel(times)[:, None]
        kept = np.array([self.horizons])
        if (lies_past(asked, kept) | lies_past(kept, asked)).all(1).any():
            listed = ", ".join(f"{horizon:.7g}" for horizon in self.horizons)
            raise InputError(f"This model was saved for the horizons [{listed}] only.")

    def checked_cut(self, horizons: Any) -> Host:
        """The horizons in order, if the model can be cut to them."""
        positive("horizons", horizons)
        times = np.unique(np.asarray(horizons, float))
        self.check_times(times)
        if not times.size or lies_past(times[-1], self.last_time):
            raise InputError(f"`horizons` must lie within the follow-up, up to {self.last_time:g}.")
        return times

    def only_at(self, times: Host) -> "Portable":
        return self.replace(
            equation=self.equation.only_at(times),
            horizons=tuple(times.tolist()),
            last_time=float(times[-1]),
        )
