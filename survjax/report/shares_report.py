"""Shapley's shares as the command gives them: text, JSON and a page."""

import dataclasses
from collections.abc import Sequence

from ..base.text import Layout, as_html
from ..validation.shapley import Shapley
from .importance_plots import height_for, shapley
from .page import notes_html, picture
from .presented import Presented


@dataclasses.dataclass(frozen=True, repr=False)
class SharesReport(Presented):
    shares: Shapley

    def layout(self) -> Layout:
        return self.shares.layout(ranked=True)

    def _title(self) -> str:
        return f"Each {self.shares.kind}'s share"

    def _record(self) -> dict[str, object]:
        shares = self.shares
        return {
            "label": shares.name,
            "shares": shares.to_pandas().to_dict("index"),
            "total": shares.total,
            "null": shares.null,
            "adjusted_for": list(shares.adjusted_for),
            "level": shares.level,
            "warnings": list(shares.warnings),
        }

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        height = height_for(len(self.shares.terms))
        plot = picture(lambda ax: shapley(self.shares, ax=ax), f"{self._title()}, ranked", height)
        return [plot, as_html(self.layout().body), notes_html(notes)]
