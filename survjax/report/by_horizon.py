"""A validation at each of several horizons."""

import dataclasses
import html
from typing import Any

from ..base.text import DataFrame, Printable, Section
from .page import page


@dataclasses.dataclass(frozen=True, repr=False)
class ByHorizon(Printable):
    """One model's validations.

    Attributes:
        horizons: the report at each. `report[horizon]` gives one too.
    """

    horizons: dict[float, Any]

    def __getitem__(self, horizon: float) -> Any:
        return self.horizons[horizon]

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON: each report under `horizons`."""
        return {"horizons": {f"{time:g}": one.to_dict() for time, one in self.horizons.items()}}

    def to_pandas(self) -> DataFrame:
        """The reports' tables, one under the other."""
        import pandas as pd

        return pd.concat(
            {t: one.to_pandas() for t, one in self.horizons.items()}, names=["horizon"]
        )

    def to_html(self) -> str:
        """One self-contained page."""
        parts = [
            f"<h1>{html.escape(f'Horizon {time:g}')}</h1>{one.html_body()}"
            for time, one in self.horizons.items()
        ]
        return page("Validation of a prediction model", "\n".join(parts))

    def sections(self) -> list[Section]:
        return [part for one in self.horizons.values() for part in one.sections()]
