"""Where each cell of a grid keeps its checkpoint, whichever other cells there are."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

from ..base.errors import InputError
from ..base.files import write_text
from ..replicate.checkpoint import same_data, stored_identity
from ..scenarios.grid import Cell, as_python, levels_of
from .runs import Run

_CLAIM = "cell.json"


def _spelled(level: object) -> object:
    """A level as it reads in any process."""
    level = as_python(level)
    if isinstance(level, list | tuple):
        return list(map(_spelled, level))
    if isinstance(level, int | float):
        return float(level)  # so that 1 and 1.0 name one folder
    return re.sub(r" at 0x[0-9a-f]+", "", str(getattr(level, "__name__", level)))


def _names(factors: tuple[str, ...], cells: list[Cell]) -> list[str]:
    names = []
    for cell in cells:
        levels = {name: _spelled(level) for name, level in levels_of(factors, cell).items()}
        name = json.dumps(levels, sort_keys=True)
        while name in names:  # labels that read alike are told apart by their order
            name += " "
        names.append(name)
    return names


class Folders:
    """A cell's folder is named by its levels.

    One that is numbered by its place in some grid goes to the cell whose data it holds, which
    then writes its levels there.
    """

    def __init__(self, root: Path, factors: tuple[str, ...], tasks: Mapping[Cell, Run]) -> None:
        self.names = dict(zip(tasks, _names(factors, list(tasks)), strict=True))
        self.paths = {
            cell: root / f"cell_{hashlib.sha256(name.encode()).hexdigest()[:16]}"
            for cell, name in self.names.items()
        }
        numbered = [path for path in root.glob("cell-*") if path.name[5:].isdigit()]
        claims = {self._claim(path): path for path in numbered}
        self.paths |= {cell: claims[n] for cell, n in self.names.items() if n in claims}
        free = [path for path in numbered if not self._claim(path)]
        if free:
            self._adopt(free, tasks)

    @staticmethod
    def _claim(path: Path) -> str:
        return (path / _CLAIM).read_text("utf-8") if (path / _CLAIM).exists() else ""

    def _adopt(self, free: list[Path], tasks: Mapping[Cell, Run]) -> None:
        homeless = {
            cell: t.identity() for cell, t in tasks.items() if not self.paths[cell].exists()
        }
        places = {cell: f"cell-{k}" for k, cell in enumerate(tasks)}
        identities = {path: stored_identity(path) for path in free}
        stored = {path: identity for path, identity in identities.items() if identity}
        fitting = [
            (cell, path)
            for cell, identity in homeless.items()
            for path in stored
            if same_data(stored[path], identity)
        ]
        if homeless and stored and not fitting and len(homeless) == len(tasks):
            raise InputError(
                f"The checkpoint '{free[0].parent}' belongs to another study: its key or its data "
                "differ in every cell. Nothing was changed; use another folder."
            )
        # Cells can draw the same data, and then only its place in the grid tells a folder's own.
        for cell, path in fitting:
            rivals = [pair for pair in fitting if pair[0] == cell or pair[1] == path]
            if len(rivals) == 1 or places[cell] == path.name:
                self.paths[cell] = path

    def claim(self, cell: Cell) -> None:
        if not self._claim(self.paths[cell]):
            write_text(self.paths[cell] / _CLAIM, self.names[cell])
