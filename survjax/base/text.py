"""Results as aligned text and as HTML. For pandas, see `Tabular` in frames.py."""

import dataclasses
import html
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame
else:  # pandas is slow to import
    DataFrame = Any


def number(value: Any, digits: int = 4) -> str:
    """A number to a few significant digits."""
    if value is None:
        return ""
    return "NaN" if math.isnan(value) else f"{float(value):z#.{digits}g}".rstrip(".")


def digits(value: Any, exact: bool = False) -> str:
    """A number to as many digits as an equation needs, or to all of them."""
    return repr(float(value)) if exact else f"{float(value):z.12g}"


def sum_of(terms: Iterable[tuple[Any, str]], between: str = " ", exact: bool = False) -> str:
    """Coefficients times expressions, added up. A zero is left out, and "" stands for 1."""
    parts = []
    for value, word in terms:
        if value:
            size = digits(abs(value), exact)
            parts.append(f"{'-' if value < 0 else '+'} {f'{size} * {word}' if word else size}")
    return between.join(parts).removeprefix("+ ") or "0"


def decimal(value: Any, places: int = 3) -> str:
    """A share, by default to three decimals."""
    if value is None:
        return ""
    return "NaN" if math.isnan(value) else f"{float(value):z.{places}f}"


def places_for(size: float) -> int:
    """Three decimals, or for a size under 0.003 as many as show its first two digits."""
    return min(1 - math.floor(math.log10(size)), 8) if 1e-9 < size < 0.003 else 3


def span(lower: Any, upper: Any, places: int | None = None) -> str:
    """An interval for a share, by default to as many decimals as show its width."""
    if lower is None:
        return ""
    places = places or places_for(float(upper) - float(lower))
    return f"{decimal(lower, places)}{' to ' if float(lower) < 0 else '-'}{decimal(upper, places)}"


def p_value(value: Any) -> str:
    return "<1e-16" if value < 1e-16 else number(value, 2)


def json_ready(value: Any) -> Any:
    """Nested dicts and lists with plain numbers, and None for those that are not finite."""
    if isinstance(value, dict):
        return {name: json_ready(item) for name, item in value.items()}
    if isinstance(value, list):
        return [json_ready(item) for item in value]
    if hasattr(value, "ndim") and value.ndim:
        return json_ready(value.tolist())
    if value is None or isinstance(value, str | int):
        return value
    return float(value) if math.isfinite(value) else None


def data_frame(columns: dict[str, Any], index: Sequence[Any], name: str) -> DataFrame:
    """A pandas table of the columns that are not None."""
    import pandas as pd

    kept = {title: np.asarray(values) for title, values in columns.items() if values is not None}
    return pd.DataFrame(kept, pd.Index(list(index), name=name))


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of text under a header. The first column holds names and the others figures."""

    header: Sequence[str]
    body: Sequence[Sequence[str]]

    @staticmethod
    def of(columns: dict[str, list[str]]) -> "Table":
        return Table(list(columns), list(zip(*columns.values(), strict=True)))

    def text(self) -> str:
        lines = [self.header, *self.body]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
            for line in lines
        )

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            first, *rest = map(html.escape, cells)
            others = "".join(f'<{tag} style="text-align:right">{c}</{tag}>' for c in rest)
            return (
                f'<tr><{tag} style="text-align:left;white-space:pre">{first}</{tag}>{others}</tr>'
            )

        body = "".join(line(cells, "td") for cells in self.body)
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


Section = Table | str


def as_html(sections: Sequence[Section]) -> str:
    return "\n".join(
        part.html()
        if isinstance(part, Table)
        else f"<p>{html.escape(part)}</p>".replace("\n", "<br>")
        for part in sections
    )


class Printable:
    """Prints as text and in notebooks, from values that are already computed."""

    def sections(self) -> list[Section]:
        """Paragraphs and tables, in order."""
        raise NotImplementedError

    def _single(self) -> bool:
        """Whether this is one result rather than a batch of them."""
        return True

    def _shown(self) -> list[Section]:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))
        if traced or not self._single():
            return [f"{type(self).__name__}(traced or batched)"]
        return self.sections()

    def __repr__(self) -> str:
        return "\n\n".join(p.text() if isinstance(p, Table) else p for p in self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._shown())
