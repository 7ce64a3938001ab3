"""A validation at each of several horizons."""

import dataclasses
from typing import ClassVar

from ..base.frames import Stacked
from .by_cause import ByCause
from .presented import Collected
from .validation_report import TITLE, ValidationReport

AtOneHorizon = ValidationReport | ByCause[ValidationReport]


@dataclasses.dataclass(frozen=True, repr=False)
class ByHorizon(Collected):
    """One model's validations.

    `to_dict` holds each report under `horizons`, and `to_pandas` puts their tables one under the
    other.

    Attributes:
        horizons: the report at each. `report[horizon]` gives one too.
    """

    horizons: dict[float, AtOneHorizon]

    _answers_name_their_part: ClassVar[bool] = True

    def __getitem__(self, horizon: float) -> AtOneHorizon:
        return self.horizons[horizon]

    def _title(self) -> str:
        return TITLE

    def _parts(self) -> dict[str, AtOneHorizon]:
        return {f"Horizon {time:g}": report for time, report in self.horizons.items()}

    def _record(self) -> dict[str, object]:
        reports = {f"{time:g}": report.to_dict() for time, report in self.horizons.items()}
        return {"horizons": reports}

    def _frame(self) -> Stacked:
        return Stacked(self.horizons.items(), "horizon")
