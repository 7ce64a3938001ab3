"""A report for each cause of failure."""

import dataclasses
from typing import Generic, TypeVar

from ..base.frames import Stacked
from ..base.inputs import Label
from .presented import Collected, Presented

R = TypeVar("R", bound=Presented)


@dataclasses.dataclass(frozen=True, repr=False)
class ByCause(Collected, Generic[R]):
    """The reports of a competing-risks model.

    `to_dict` holds `causes`, by label, and `overall`. `to_pandas` puts their tables one under the
    other.

    Attributes:
        causes: each cause's report, under its label. `report[cause]` gives one too.
        overall: the report on all causes together, if any of the measures has such a form.
    """

    causes: dict[Label, R]
    overall: R | None
    title: str

    def __getitem__(self, cause: Label) -> R:
        return self.causes[cause]

    def _title(self) -> str:
        return self.title

    def _parts(self) -> dict[str, R]:
        parts = {f"Cause {cause}": report for cause, report in self.causes.items()}
        if self.overall is not None:
            parts["All causes"] = self.overall
        return parts

    def _record(self) -> dict[str, object]:
        return {
            "causes": {str(cause): report.to_dict() for cause, report in self.causes.items()},
            "overall": None if self.overall is None else self.overall.to_dict(),
        }

    def _frame(self) -> Stacked:
        reports = dict(self.causes)
        if self.overall is not None:
            reports["overall"] = self.overall
        return Stacked(reports.items(), "cause")
