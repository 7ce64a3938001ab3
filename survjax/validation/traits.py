"""What each figure of a validation declares: its range, its intervals, and where it is shown.

Code reads these fields, and never asks which figure it has.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.types import Host
from ..measures.auc import AREA
from ..measures.brier import ACCURACY, BRIER, INTEGRATED_BRIER
from ..measures.calibration import LABELS
from ..measures.estimate import Estimate
from ..measures.rank import RANK_R2
from ..measures.rank_concordance import CONCORDANCE
from ..measures.registry import MEASURES, Measure
from ..measures.royston import ROYSTON_SAUERBREI
from ..models.base import Predictor

BRIER_STEPS = 20


class Link(NamedTuple):
    """The way to a scale on which a figure is nearly normal, and the way back."""

    forth: Callable[[Host], Host]
    back: Callable[[Host], Host]


def _logit(p: Host) -> Host:
    return np.log(p / (1 - p))


def _logistic(z: Host) -> Host:
    return np.asarray(1 / (1 + np.exp(-z)))


IDENTITY = Link(np.asarray, np.asarray)
LOG = Link(np.log, np.exp)
LOGIT = Link(_logit, _logistic)


class Limits(enum.Enum):
    """How resamples of fixed predictions give an interval. Each value is its name in JSON."""

    PERCENTILE = "percentile"
    NORMAL = "normal"
    # For what cannot be negative. Noise adds to that, and in a resample does so twice, so
    # percentiles lie too high.
    NONCENTRAL = "noncentral"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What is true of a figure on any data.

    Attributes:
        name: its key in JSON.
        label: its name in text.
        measure: the measure whose value it is. Calibration and net benefit have none.
        lowest: the least value that it can take; `highest` is the greatest.
        ideal: the value that right predictions have, whatever their discrimination.
        linear: whether it grows with a small effect, rather than with the effect's square.
        link: the scale on which subgroups are pooled; if it is no measure, imputed tables too.
        limits: its interval from resamples of fixed predictions.
        limits_if_censoring_modelled: one that then replaces both that and its formula.
        trusts_formula: whether an analytic interval, if it has one, is preferred to resamples.
        timeless: whether the order of the predictions decides it, so that it needs no horizon.
        section: the heading under which a validation lists it.
        quoted: whether a validation leads with it.
        compared: whether `compare` gives it on other data without being asked.
        subgroup_heading: its column in the table of subgroups, if it is given for each.
        drawn: whether a page has its forest plot.
        method_in_words: what a methods paragraph must add about it.
    """

    name: str
    label: str
    measure: Measure[Estimate] | None = None
    lowest: float = 0.0
    highest: float = 1.0
    ideal: float | None = None
    linear: bool = True
    link: Link = IDENTITY
    limits: Limits = Limits.PERCENTILE
    limits_if_censoring_modelled: Limits | None = None
    trusts_formula: bool = True
    timeless: bool = False
    section: str = ""
    quoted: bool = False
    compared: bool = True
    subgroup_heading: str = ""
    drawn: bool = False
    method_in_words: str = ""

    @staticmethod
    def of(measure: Measure[Estimate]) -> "Traits":
        """Those that follow from what any measure declares."""
        return Traits(
            name=measure.__name__,
            label=measure.label,
            measure=measure,
            lowest=measure.scale.lowest,
            linear=measure.scale.linear,
        )

    def label_for(self, model: Predictor) -> str:
        return self.label if self.measure is None else self.measure.label_for(model)


def _by_name(*figures: Traits) -> dict[str, Traits]:
    return {figure.name: figure for figure in figures}


def _of_calibration(name: str) -> Traits:
    """A field of `Calibration`."""
    return Traits(name=name, label=LABELS[name], section="Calibration")


_but = dataclasses.replace

# The single numbers of a validation, in the order of its report.
REPORTED = _by_name(
    _but(Traits.of(RANK_R2), section="Explained variation", timeless=True, quoted=True),
    _but(
        Traits.of(ROYSTON_SAUERBREI),
        section="Explained variation",
        timeless=True,
        limits=Limits.NONCENTRAL,
        trusts_formula=False,  # which needs proportional hazards
    ),
    _but(Traits.of(ACCURACY), section="Explained variation"),
    _but(
        Traits.of(CONCORDANCE),
        section="Discrimination",
        timeless=True,
        quoted=True,
        link=LOGIT,
        subgroup_heading="C",
        drawn=True,
    ),
    _but(Traits.of(AREA), section="Discrimination", link=LOGIT, subgroup_heading="AUC"),
    _but(Traits.of(BRIER), section="Overall accuracy"),
    _but(
        Traits.of(INTEGRATED_BRIER),
        section="Overall accuracy",
        method_in_words=f"The Brier score was integrated over {BRIER_STEPS} equal steps.",
    ),
    _but(
        _of_calibration("ratio"),
        highest=math.inf,
        ideal=1.0,
        link=LOG,
        subgroup_heading="O/E",
        drawn=True,
    ),
    _but(
        _of_calibration("intercept"),
        lowest=-math.inf,
        highest=math.inf,
        ideal=0.0,
        subgroup_heading="intercept",
    ),
    _but(
        _of_calibration("slope"),
        lowest=-math.inf,
        highest=math.inf,
        ideal=1.0,
        # There a few heavy weights make the sandwich error too small.
        limits_if_censoring_modelled=Limits.NORMAL,
        quoted=True,
        subgroup_heading="slope",
        drawn=True,
    ),
    _but(_of_calibration("ici"), ideal=0.0, limits=Limits.NONCENTRAL),
    _but(_of_calibration("e50"), ideal=0.0, limits=Limits.NONCENTRAL, compared=False),
    _but(_of_calibration("e90"), ideal=0.0, limits=Limits.NONCENTRAL, compared=False),
)

# With its curves, which have a number at each risk or threshold.
VALIDATED = REPORTED | _by_name(
    Traits(name="observed", label="the calibration curve", limits=Limits.NORMAL),
    Traits(name="model", label="the model's net benefit", lowest=-math.inf),
    Traits(name="treat_all", label="the net benefit of treating all", lowest=-math.inf),
)


def traits_of(name: str) -> Traits:
    """Of a validation's figure, or of any measure. A user's measure may share a figure's name."""
    measure = MEASURES.get(name)
    if measure is None:
        return VALIDATED[name]
    listed = VALIDATED.get(name)
    if listed is not None and listed.measure is measure:
        return listed
    return Traits.of(measure)
