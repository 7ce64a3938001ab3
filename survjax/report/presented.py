"""The four forms of a report: text, a pandas table, JSON and a page."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from ..base.frames import Tabular
from ..base.text import Answer, Layout, Section, as_html, json_ready
from .page import notes_html, page, references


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

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        """Its page from the warnings to the references, with each heading in its own block.

        A page of several reports gives their shared notes itself, so `notes` may be only some.
        """
        return [as_html(self.layout().body), notes_html(notes)]

    def sources(self) -> list[str]:
        """What its page cites, by the bibliography's keys."""
        return []

    def sections(self) -> list[Section]:
        return self.layout().sections()

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON: plain values, with None for what is missing."""
        return json_ready(self._record())

    def to_html(self) -> str:
        """One self-contained page, which opens with the figure to quote."""
        layout = self.layout()
        blocks = [
            as_html(layout.opening()),
            *self.html_blocks(layout.notes),
            references(self.sources()),
        ]
        return page(self._title(), "\n".join(filter(None, blocks)))


def _shared(lines: Mapping[str, Sequence[str]]) -> list[str]:
    first, *others = lines.values()
    return [line for line in first if all(line in other for other in others)]


def _owners(lines: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The names of the parts that have each line."""
    owners: dict[str, list[str]] = {}
    for name, part in lines.items():
        for line in dict.fromkeys(part):
            owners.setdefault(line, []).append(name)
    return owners


def _once(lines: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines that all parts share, and then each other line after the parts that have it."""
    shared = _shared(lines)
    others = {line: names for line, names in _owners(lines).items() if line not in shared}
    return shared + [f"{', '.join(names)}: {line}" for line, names in others.items()]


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

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        """Each report's own blocks, and then once those that are the same in several."""
        layouts = self._layouts()
        shared_notes = _shared({name: layout.notes for name, layout in layouts.items()})
        blocks = {}
        for name, part in self._parts().items():
            own_notes = [line for line in layouts[name].notes if line not in shared_notes]
            blocks[name] = list(filter(None, part.html_blocks(own_notes)))

        by_heading: dict[str, list[str]] = {name: [] for name in blocks}
        for block, names in _owners(blocks).items():
            heading = names[0] if len(names) == 1 else f"Common to: {', '.join(names)}"
            by_heading.setdefault(heading, []).append(block)
        chapters = [
            "\n".join([f"<h1>{html.escape(heading)}</h1>", *chapter])
            for heading, chapter in by_heading.items()
        ]
        return [*chapters, notes_html(notes, "Notes on all of these")]

    def sources(self) -> list[str]:
        return [source for part in self._parts().values() for source in part.sources()]
