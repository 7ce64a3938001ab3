"""The four forms of a report: text, a pandas table, JSON and a page."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from ..base.frames import Tabular
from ..base.text import Answer, Layout, Section, as_html, json_ready
from .page import notes_html, page


class Presented(Tabular):
    """A report declares its `layout`, `_frame` and `_record`, and inherits their renderers."""

    def layout(self) -> Layout:
        """Its answer, warnings, tables and notes."""
        raise NotImplementedError

    def _record(self) -> Mapping[str, object]:
        """What its JSON holds. Arrays and NaN may be left as they are."""
        raise NotImplementedError

    def _title(self) -> str:
        """That of its page."""
        raise NotImplementedError

    def html_details(self, notes: Sequence[str]) -> str:
        """Its page below the warnings. A page of several reports gives the shared notes itself."""
        return as_html(self.layout().body) + notes_html(notes)

    def sections(self) -> list[Section]:
        return self.layout().sections()

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON: plain values, with None for what is missing."""
        return json_ready(self._record())

    def to_html(self) -> str:
        """One self-contained page, which opens with the figure to quote."""
        layout = self.layout()
        opening = as_html(layout.opening())
        return page(self._title(), f"{opening}\n{self.html_details(layout.notes)}")


def _shared(lines: Mapping[str, Sequence[str]]) -> list[str]:
    first, *others = lines.values()
    return [line for line in first if all(line in other for other in others)]


def _once(lines: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines that all parts share, and then each other line after the parts that have it."""
    shared = _shared(lines)
    owners: dict[str, list[str]] = {}
    for name, part in lines.items():
        for line in dict.fromkeys(part):
            if line not in shared:
                owners.setdefault(line, []).append(name)
    return shared + [f"{', '.join(names)}: {line}" for line, names in owners.items()]


class Collected(Presented):
    """Several reports as one. It leads with all their answers, and says once what they share."""

    _answers_name_their_part: ClassVar[bool] = False

    def _parts(self) -> Mapping[str, Presented]:
        """The reports, by their headings."""
        raise NotImplementedError

    def _layouts(self) -> dict[str, Layout]:
        return {name: part.layout() for name, part in self._parts().items()}

    def layout(self) -> Layout:
        layouts = self._layouts()
        shared_notes = _shared({name: layout.notes for name, layout in layouts.items()})
        figures = []
        body: list[Section] = []
        for name, layout in layouts.items():
            prefix = "" if self._answers_name_their_part else f"{name}: "
            figures += [prefix + line for line in layout.answer.figures]
            body += [f"== {name}", *layout.body]
            notes = [line for line in layout.notes if line not in shared_notes]
            if notes:
                body.append("\n".join(notes))
        advice = _once({name: layout.answer.advice for name, layout in layouts.items()})
        return Layout(
            answer=Answer(figures, advice),
            warnings=_once({name: layout.warnings for name, layout in layouts.items()}),
            body=body,
            notes=shared_notes,
        )

    def html_details(self, notes: Sequence[str]) -> str:
        layouts = self._layouts()
        shared_notes = _shared({name: layout.notes for name, layout in layouts.items()})
        parts = []
        for name, part in self._parts().items():
            parts.append(f"<h1>{html.escape(name)}</h1>")
            parts.append(
                part.html_details([n for n in layouts[name].notes if n not in shared_notes])
            )
        return "\n".join([*parts, notes_html(notes, "Notes on all of these")])
