"""`over_landmarks`: how much a model explains as the landmark moves, and what updating gains."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..backend.jit import anonymised
from ..base.errors import InputError, check_count, choose, listing
from ..base.frames import Columns
from ..base.inputs import Label
from ..base.text import Answer, Layout, Table, as_html, decimal, percent, span
from ..base.types import Host, Seed, TimeLike
from ..data.landmarks import landmarks
from ..data.survival_data import SurvivalData
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation, require_fit
from ..measures.measure_set import listed_names
from ..measures.registry import MEASURES
from ..measures.restart import Window, restarted
from ..models.base import outcome_of
from ..models.competing import cause_specific
from ..models.cox import cox
from ..models.fit import Fit
from ..replicate.bootstrap import failures_reported_by_caller
from ..replicate.failures import failure_notes
from ..validation.internal import optimism
from ..validation.updating import Updating
from .landmark_plots import CURVES
from .landmark_plots import over_landmarks as plot
from .page import notes_html, picture
from .presented import Presented

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_EVENTS = 20


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class OverLandmarks(Presented):
    """A measure at each landmark, corrected for optimism. `to_pandas` has a row for each landmark.

    Attributes:
        times: the landmarks, and `within` the window after each.
        label: the measure's name.
        at_risk: how many subjects each landmark has, and `events` how many fail in its window.
        figures: for the model of the "current" values, for that of the values at "entry", and for
            their difference, the "gain": the `value`, `lower`, `upper` and `apparent` at each.
    """

    times: Host
    within: float
    measure: str
    label: str
    at_risk: Host
    events: Host
    figures: dict[str, dict[str, Host]]
    level: float
    replicates: int
    warnings: list[str]

    def _title(self) -> str:
        return "What updating the covariates gains"

    def _frame(self) -> Columns:
        columns = {"at_risk": self.at_risk, "events": self.events}
        for curve, parts in self.figures.items():
            for part, values in parts.items():
                columns[curve if part == "value" else f"{curve}_{part}"] = values
        return Columns(columns, self.times.tolist(), "landmark")

    def _record(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _table(self) -> Table:
        columns = {
            "Landmark": [f"{time:g}" for time in self.times],
            "at risk": list(map(str, self.at_risk)),
            "events": list(map(str, self.events)),
        }
        for curve, words in CURVES.items():
            columns[words] = list(map(decimal, self.figures[curve]["value"]))
        gain = self.figures["gain"]
        columns["difference"] = list(map(decimal, gain["value"]))
        columns[f"{percent(self.level)} interval"] = list(map(span, gain["lower"], gain["upper"]))
        return Table.of(columns)

    def layout(self) -> Layout:
        current, entry = (decimal(self.figures[curve]["value"][-1]) for curve in CURVES)
        answer = (
            f"{self.label} within {self.within:g} of the last landmark, {self.times[-1]:g}, is "
            f"{current or 'unknown'} with current values and {entry or 'unknown'} with those at "
            "entry."
        )
        note = (
            "Each kind of value has its own landmark model. The figures are corrected for optimism "
            f"by {self.replicates} resamples of the subjects."
        )
        return Layout(
            answer=Answer([answer]), warnings=self.warnings, body=[self._table()], notes=[note]
        )

    def _draw(self, ax: "Axes") -> "Axes":
        return plot(self, ax=ax)

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        drawn = picture(self._draw, f"{self.label} at each landmark", 4)
        return [drawn, as_html([self._table()]), notes_html(notes)]

    def sources(self) -> list[str]:
        return [MEASURES[self.measure].source, "van Houwelingen, 2007"]


def _one_measure(measure: str | Callable[..., Estimate], fit: Fit) -> str:
    names = listed_names(measure)
    if len(names) != 1:
        raise InputError("`over_landmarks` takes one measure at a time.")
    choose("measure", names[0], MEASURES)
    MEASURES[names[0]].admitted(restarted(Evaluation(fit), Window(), None).evaluation())
    return names[0]


def over_landmarks(
    data: SurvivalData,
    times: TimeLike,
    *,
    within: TimeLike,
    measure: str | Callable[..., Estimate] = "ipa",
    model: Callable[[SurvivalData], Fit] | None = None,
    cause: Label = None,
    bootstrap: int = 200,
    key: Seed = 0,
    level: float = 0.95,
) -> OverLandmarks:
    """How much a landmark model explains at each landmark, and what updating its covariates gains.

    One model is fitted to the values at each landmark, and another to those at entry. Each is
    evaluated on its risks within the window, among the subjects who are then at risk.

    Args:
        data: `(start, stop]` rows of repeated measurements, with the subject as `cluster`.
        times: the landmarks, as in `landmarks`.
        within: the length of the window after each.
        measure: a measure of predicted risks, or its name.
        model: a function that fits the stacked rows; by default `cox`, or `cause_specific`.
        cause: with competing risks, the cause.
        bootstrap: the number of resamples, which correct for optimism and give the intervals.
        key: their seed.
        level: of the intervals.

    Examples:
        >>> found = sj.over_landmarks(data, [0, 30], within=90, bootstrap=20)
    """
    check_count("bootstrap", bootstrap, 2)
    stacks = [landmarks(data, times, within=within, covariates=kind) for kind in CURVES]
    model = model or (cause_specific if len(data.causes) > 1 else cox)
    current, at_entry = (require_fit(model(stack)).for_cause(cause) for stack in stacks)
    name = _one_measure(measure, current)
    with failures_reported_by_caller():
        found = optimism(
            anonymised(current),
            Updating.of(current, at_entry, name),
            replicates=bootstrap,
            key=key,
            level=level,
        )

    plan = current.data.labels.landmarks
    assert plan is not None
    rows = outcome_of(current).rows
    present = np.asarray(rows.weight) > 0
    landmark = np.asarray(rows.stratum) % len(plan.times)
    events = np.bincount(landmark, present & np.asarray(rows.event)).astype(int)
    at = np.array(plan.times)
    failed = dict(zip((f"the landmark {t:g}" for t in at), found.failures["gain"], strict=True))
    warnings = failure_notes(failed, bootstrap)
    if np.any(events < _FEW_EVENTS):
        few = listing(f"{time:g}" for time in at[events < _FEW_EVENTS])
        warnings.append(f"Under {_FEW_EVENTS} events follow the landmarks {few}: those are rough.")
    parts = {
        "value": found.corrected,
        "lower": found.lower,
        "upper": found.upper,
        "apparent": found.apparent,
    }
    return OverLandmarks(
        times=at,
        within=plan.within,
        measure=name,
        label=MEASURES[name].label,
        at_risk=np.bincount(landmark, present).astype(int),
        events=events,
        figures={
            curve: {part: np.asarray(values[curve]) for part, values in parts.items()}
            for curve in (*CURVES, "gain")
        },
        level=level,
        replicates=bootstrap,
        warnings=warnings,
    )
