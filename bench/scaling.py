"""How every model and measure grows with rows and columns."""

import dataclasses
from collections.abc import Iterator

import jax

import survjax as sj
from survjax.measures.registry import MEASURES

from .common import Figure, cohort, once

SIZES = ((10_000, 20), (100_000, 20), (10_000, 200), (100_000, 200))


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


def growth() -> Iterator[Growth | Figure]:
    table: dict[str, list[tuple[float, float] | None]] = {}
    for n, p in SIZES:
        data = sj.from_arrays(*cohort(n, p))
        for model in sj.cox, sj.aft, sj.lin_ying:
            table.setdefault(model.__name__, []).append(
                _cost(lambda d, model=model: model(d).se, data)
            )
        # At p = 200 Aalen's running sums exceed the stated limit, so it gets fewer rows below.
        table.setdefault("aalen", []).append(
            _cost(lambda d: sj.aalen(d).slope, data) if p < 200 else None
        )
        fit = sj.cox(data)
        for name, measure in MEASURES.items():
            table.setdefault(name, []).append(_cost(measure.function, fit))
    for name, cells in table.items():
        yield Growth(name, cells)
    for p in 20, 200:
        seconds, memory = _cost(lambda d: sj.aalen(d).slope, sj.from_arrays(*cohort(2000, p)))
        yield Figure(f"`aalen` at n = 2,000, p = {p}", seconds, "s")
        yield Figure("The same: working memory", memory, "MB")


def censoring_model() -> Iterator[Figure]:
    time, event, x = cohort(100_000, 5)
    for label, columns in ("Kaplan-Meier's weights", None), ("a censoring model", x):
        fit = sj.cox(sj.from_arrays(time, event, x, censoring_model=columns))
        for measure in sj.auc, sj.rank_r2:
            what = f"`{measure.__name__}` at n = 100,000, with {label}"
            yield Figure(what, _cost(measure, fit)[0], "s")
