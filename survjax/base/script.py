"""Lines of Python that read a table's columns, with names that cannot clash."""

import json
import keyword
import math
import re
import unicodedata
from collections.abc import Iterable

_MODULES = {"ndtr": "scipy.special"}


def literal(value: object) -> str:
    """A label as Python spells it."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _identifier(name: str) -> str:
    word = unicodedata.normalize("NFKC", name)  # as Python does to every name in its code
    word = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in word)
    usable = word.isidentifier() and not keyword.iskeyword(word) and word != "__debug__"
    return word if usable else f"_{word}"


class Script:
    """A column keeps its name wherever Python allows. Functions and helpers give way to it."""

    def __init__(self, columns: Iterable[str]) -> None:
        names = list(dict.fromkeys(columns))
        self._variables = {name: name for name in names if _identifier(name) == name}
        self._taken = {"risk", *self._variables}
        self._renamed = [name for name in names if name not in self._variables]
        for name in self._renamed:
            self._variables[name] = self.fresh(_identifier(name))
        self._imports: dict[str, str] = {}
        self._lines: list[str] = []
        self._read: set[str] = set()

    def fresh(self, wanted: str) -> str:
        """A name that nothing else has."""
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def numbered(self, stem: str) -> str:
        count = sum(bool(re.fullmatch(rf"{stem}\d+_*", name)) for name in self._taken)
        return self.fresh(f"{stem}{count + 1}")

    def column(self, name: str) -> str:
        self._read.add(name)
        return self._variables[name]

    def imported(self, name: str) -> str:
        """What one of NumPy's names is called here."""
        if name not in self._imports:
            self._imports[name] = self.fresh(name)
        return self._imports[name]

    def call(self, function: str, *arguments: str) -> str:
        return f"{self.imported(function)}({', '.join(arguments)})"

    def number(self, value: float) -> str:
        """A number to its last digit, since a subject's value can lie on it."""
        if math.isnan(value):
            return self.imported("nan")
        size = self.imported("inf") if math.isinf(value) else repr(abs(float(value)))
        size = size.removesuffix(".0")
        return f"(-{size})" if value < 0 else size

    def comment(self, text: str) -> None:
        line = f"# {_one_line(text)}"
        if line not in self._lines:
            self._lines.append(line)

    def assign(self, name: str, code: str, comment: str = "") -> str:
        """Add a line that sets a name, and return the name."""
        remark = f"  # {_one_line(comment)}" if comment else ""
        self._lines.append(f"{name} = {code}{remark}")
        return name

    def held(self, code: str) -> str:
        """A name for an expression that is needed more than once."""
        return code if code.isidentifier() else self.assign(self.numbered("v"), code)

    def text(self) -> str:
        return "\n".join([*self._renaming(), *self._importing(), *self._lines])

    def _renaming(self) -> list[str]:
        """A row's own names, as in `exec(text, dict(row))`, serve as well as the new ones."""
        given = "locals()" if "vars" in self._taken else "vars()"
        return [
            f"if {literal(name)} in {given}: {self._variables[name]} = {given}[{literal(name)}]"
            for name in self._renamed
            if name in self._read
        ]

    def _importing(self) -> list[str]:
        by_module: dict[str, list[str]] = {}
        for name, alias in sorted(self._imports.items()):
            entry = name if name == alias else f"{name} as {alias}"
            by_module.setdefault(_MODULES.get(name, "numpy"), []).append(entry)
        return [f"from {module} import {', '.join(names)}" for module, names in by_module.items()]


def _one_line(text: str) -> str:
    """A user's text cannot leave its comment."""
    return " ".join(text.replace("\0", " ").split())
