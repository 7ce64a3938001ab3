"""How the models and the costliest measures grow with rows and columns."""

import dataclasses
from collections.abc import Iterator

import jax

import survjax as sj
from survjax.measures.registry import MEASURES

from .common import Figure, cohort, once

SIZES = ((10_000, 20), (100_000, 20), (100_000, 200))
_COSTLIEST = (
    "rank_r2 royston_sauerbrei kent_oquigley auc integrated_brier time_r2 schemper_henderson"
)


@dataclasses.dataclass
class Growth:
    """Warm seconds and working megabytes at each of `SIZES`; None where it is refused."""

    what: str
    cells: list[tuple[float, float] | None]


def _cost(function: object, argument: object) -> tuple[float, float]:
    program = jax.jit(function).lower(argument).compile()
    seconds = once(lambda: program(argument))[0]
    if seconds < 2:
        seconds = once(lambda: program(argument))[0]
    return seconds, program.memory_analysis().temp_size_in_bytes / 1e6


def growth() -> Iterator[Growth]:
    table: dict[str, list[tuple[float, float] | None]] = {}
    for n, p in SIZES:
        data = sj.from_arrays(*cohort(n, p))
        for model in sj.cox, sj.aft, sj.lin_ying:
            table.setdefault(model.__name__, []).append(
                _cost(lambda d, model=model: model(d).se, data)
            )
        # At p = 200 Aalen's running sums exceed the stated limit.
        table.setdefault("aalen", []).append(
            _cost(lambda d: sj.aalen(d).slope, data) if p < 200 else None
        )
        fit = sj.cox(data)
        for name in _COSTLIEST.split():
            table.setdefault(name, []).append(_cost(MEASURES[name].function, fit))
    for name, cells in table.items():
        yield Growth(name, cells)


def censoring_model() -> Iterator[Figure]:
    time, event, x = cohort(100_000, 5)
    for label, columns in ("Kaplan-Meier's weights", None), ("a censoring model", x):
        fit = sj.cox(sj.from_arrays(time, event, x, censoring_model=columns))
        for measure in sj.auc, sj.rank_r2:
            what = f"`{measure.__name__}` at n = 100,000, with {label}"
            shown = measure is sj.rank_r2 and columns is not None
            yield Figure(what, _cost(measure, fit)[0], "s", shown=shown)
