"""What a finished study keeps beside its values."""

import dataclasses
from collections.abc import Mapping
from typing import TypeAlias

from ..backend.tracing import is_traced
from ..report.study_design import Design
from ..scenarios.grid import Cell, Factors
from .computing import Finished
from .described import design_of
from .runs import Run

Method: TypeAlias = str | None  # a statistic's name, if the study has a dict of them


@dataclasses.dataclass(frozen=True)
class Replay:
    """What can repeat any run. It plays no part in comparing studies.

    A pickle loses the tasks, which hold the user's functions, and keeps their design in words.
    """

    tasks: dict[Method, dict[Cell, Run]] = dataclasses.field(default_factory=dict, compare=False)
    factors: Factors = dataclasses.field(default_factory=dict, compare=False)
    reasons: dict[tuple[Method, Cell, int], str] = dataclasses.field(
        default_factory=dict, compare=False
    )
    methods: tuple[Method, ...] = dataclasses.field(default=(None,), compare=False)
    looped: tuple[Method, ...] = dataclasses.field(default=(), compare=False)
    pickled_design: Design | None = dataclasses.field(default=None, compare=False)

    @staticmethod
    def of(
        tasks: dict[Method, dict[Cell, Run]],
        finished: Mapping[Method, Mapping[Cell, Finished]],
        factors: Factors,
    ) -> "Replay":
        reasons: dict[tuple[Method, Cell, int], str] = {}
        looped = []
        for method, cells in finished.items():
            for cell, runs in cells.items():
                reasons |= {(method, cell, run): why for run, why in runs.reasons.items()}
            if any(runs.looped for runs in cells.values()):
                looped.append(method)
        is_concrete = not is_traced([list(cells.values()) for cells in tasks.values()])
        return Replay(tasks if is_concrete else {}, factors, reasons, tuple(tasks), tuple(looped))

    @property
    def design(self) -> Design | None:
        return design_of(self.tasks, self.looped) if self.tasks else self.pickled_design

    def __reduce__(self) -> tuple[type["Replay"], tuple[object, ...]]:
        return Replay, ({}, {}, self.reasons, self.methods, self.looped, self.design)
