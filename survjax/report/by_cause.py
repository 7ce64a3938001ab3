"""A report for each cause of failure."""

import dataclasses
import html
from typing import Any

from ..base.text import DataFrame, Printable, Section
from .page import page


@dataclasses.dataclass(frozen=True, repr=False)
class ByCause(Printable):
    """The reports of a competing-risks model.

    Attributes:
        causes: each cause's report, under its label. `report[cause]` gives one too.
        overall: the report on all causes together, if any of the measures has such a form.
    """

    causes: dict[Any, Any]
    overall: Any
    title: str

    def __getitem__(self, cause: Any) -> Any:
        return self.causes[cause]

    def _parts(self) -> dict[str, Any]:
        parts = {f"Cause {cause}": report for cause, report in self.causes.items()}
        return parts | ({"All causes": self.overall} if self.overall else {})

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON: `causes`, by label, and `overall`."""
        causes = {str(cause): report.to_dict() for cause, report in self.causes.items()}
        return {"causes": causes, "overall": self.overall and self.overall.to_dict()}

    def to_pandas(self) -> DataFrame:
        """The reports' tables, one under the other."""
        import pandas as pd

        reports = self.causes | ({"overall": self.overall} if self.overall else {})
        return pd.concat({c: report.to_pandas() for c, report in reports.items()}, names=["cause"])

    def to_html(self) -> str:
        """One self-contained page."""
        return page(self.title, self.html_body())

    def html_body(self) -> str:
        parts = self._parts().items()
        return "\n".join(f"<h1>{html.escape(name)}</h1>{one.html_body()}" for name, one in parts)

    def sections(self) -> list[Section]:
        return [
            s for name, report in self._parts().items() for s in (f"== {name}", *report.sections())
        ]
