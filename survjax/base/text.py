"""Results as aligned text and as HTML. For pandas, see `Tabular` in frames.py."""

import dataclasses
import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import SupportsFloat

import jax
import numpy as np


def number(value: SupportsFloat | None, digits: int = 4) -> str:
    """A number to a few significant digits."""
    if value is None:
        return ""
    if math.isnan(value):
        return "NaN"
    # "#" keeps the trailing zeros, but also a bare point. "z" drops the sign of a rounded zero.
    return f"{float(value):z#.{digits}g}".rstrip(".")


def rounded(value: float, digits: int = 4) -> str:
    """A few significant digits, without an exponent or trailing zeros."""
    whole_digits = len(f"{abs(value):.0f}")
    value = value + 0.0  # turns -0.0 into 0.0
    return np.format_float_positional(value, max(digits, whole_digits), fractional=False, trim="-")


def digits(value: SupportsFloat, exact: bool = False) -> str:
    """A number to as many digits as an equation needs, or to all of them."""
    return repr(float(value)) if exact else f"{float(value):z.12g}"


def sum_of(
    terms: Iterable[tuple[SupportsFloat, str]], between: str = " ", exact: bool = False
) -> str:
    """Coefficients times expressions, added up. A zero is left out, and "" stands for 1."""
    signed_terms = []
    for coefficient, expression in terms:
        value = float(coefficient)
        if value == 0:
            continue
        term = digits(abs(value), exact)
        if expression:
            term += f" * {expression}"
        sign = "-" if value < 0 else "+"
        signed_terms.append(f"{sign} {term}")
    return between.join(signed_terms).removeprefix("+ ") or "0"


def decimal(value: SupportsFloat | None, places: int = 3) -> str:
    """A share, by default to three decimals."""
    if value is None:
        return ""
    return "NaN" if math.isnan(value) else f"{float(value):z.{places}f}"


def places_for(size: float) -> int:
    """Three decimals, or for a size under 0.003 as many as show its first two digits."""
    if 1e-9 < size < 0.003:
        return min(1 - math.floor(math.log10(size)), 8)
    return 3


def span(
    lower: SupportsFloat | None, upper: SupportsFloat | None, places: int | None = None
) -> str:
    """An interval for a share, by default to as many decimals as show its width."""
    if lower is None:
        return ""
    if places is None:
        places = 3 if upper is None else places_for(float(upper) - float(lower))
    # Beside a minus sign, a dash would read as another.
    dash = " to " if float(lower) < 0 else "-"
    return f"{decimal(lower, places)}{dash}{decimal(upper, places)}"


def percent(level: float) -> str:
    """A confidence level, as in "95%"."""
    return f"{100 * level:g}%"


def p_value(value: SupportsFloat) -> str:
    return "<1e-16" if float(value) < 1e-16 else number(value, 2)


def json_ready(record: Mapping[str, object]) -> dict[str, object]:
    """Nested dicts and lists with plain numbers, and None for those that are not finite."""
    return {name: _plain(value) for name, value in record.items()}


def _plain(value: object) -> object:
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return json_ready(value)
    if isinstance(value, list):
        return [_plain(item) for item in value]
    array = np.asarray(value)
    if array.ndim:
        return _plain(array.tolist())
    return float(array) if math.isfinite(array) else None


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of text under a header. The first column holds names and the others figures."""

    header: Sequence[str]
    body: Sequence[Sequence[str]]
    footnote: str = ""  # such as why some cells are empty

    @staticmethod
    def of(columns: dict[str, list[str]]) -> "Table":
        return Table(list(columns), list(zip(*columns.values(), strict=True)))

    def text(self) -> str:
        rows = [self.header, *self.body]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            name = cells[0].ljust(widths[0])
            figures = map(str.rjust, cells[1:], widths[1:])
            return "  ".join([name, *figures]).rstrip()

        lines = list(map(line, rows))
        if self.footnote:
            lines.append(self.footnote)
        return "\n".join(lines)

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            name, *figures = map(html.escape, cells)
            # The styles are inline, since a notebook does not load the page's style sheet.
            first = f'<{tag} style="text-align:left;white-space:pre">{name}</{tag}>'
            others = "".join(f'<{tag} style="text-align:right">{c}</{tag}>' for c in figures)
            return f"<tr>{first}{others}</tr>"

        body = "".join(line(cells, "td") for cells in self.body)
        table = f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
        return table + _paragraph(self.footnote) if self.footnote else table


def _box(colour: str, content: str) -> str:
    style = f"border-left:4px solid {colour};padding:.05rem 1rem;margin:1rem 0"
    return f'<div style="{style}">{content}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>".replace("\n", "<br>")


@dataclasses.dataclass(frozen=True)
class Answer:
    """The figures to quote, each in a line with its interval, and advice on quoting them."""

    figures: Sequence[str]
    advice: Sequence[str] = ()

    def text(self) -> str:
        return "\n".join([*self.figures, *self.advice])

    def html(self) -> str:
        figures = "".join(f"<p><strong>{html.escape(line)}</strong></p>" for line in self.figures)
        advice = "".join(map(_paragraph, self.advice))
        return _box("#1f77b4", figures + advice)


@dataclasses.dataclass(frozen=True)
class Warnings:
    """What a reader must know before trusting the answer."""

    lines: Sequence[str]

    def text(self) -> str:
        return "\n".join(f"Warning: {line}" for line in self.lines)

    def html(self) -> str:
        each = (f"<p><strong>Warning:</strong> {html.escape(line)}</p>" for line in self.lines)
        return _box("#d9822b", "".join(each))


Section = Table | Answer | Warnings | str


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """The order of every report: the answer, the warnings, the tables, and routine facts last."""

    answer: Answer
    warnings: Sequence[str] = ()
    body: Sequence[Section] = ()
    notes: Sequence[str] = ()

    def opening(self) -> list[Section]:
        """What comes first, in text and on a page."""
        sections: list[Section] = [self.answer]
        if self.warnings:
            sections.append(Warnings(list(dict.fromkeys(self.warnings))))
        return sections

    def sections(self) -> list[Section]:
        sections = [*self.opening(), *self.body]
        if self.notes:
            sections.append("\n".join(self.notes))
        return sections


def as_text(sections: Sequence[Section]) -> str:
    return "\n\n".join(part if isinstance(part, str) else part.text() for part in sections)


def as_html(sections: Sequence[Section]) -> str:
    return "\n".join(
        _paragraph(part) if isinstance(part, str) else part.html() for part in sections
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
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._shown())
