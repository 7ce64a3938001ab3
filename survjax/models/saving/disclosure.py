"""Saving a model with as little of its subjects as its risks allow, and saying what remains."""

import os
from pathlib import Path

import numpy as np

from ...base.errors import InputError, choose, note, warn
from ...base.types import Host, Numbers
from ..equations import Additive, ByCause, Equation, Varying
from ..equations.privacy import POOL, Exits, with_pooled_errors
from ..equations.steps import Stepped
from ..portable import Portable
from .format import write

_SCORES = (
    "A score is exact, so where the covariates are few and coarsely recorded, a search can find "
    "the values behind it."
)
_USE_HORIZONS = "Before it leaves your hands, save it with `horizons=` (--horizon-only)."


def _stepped(equation: Equation) -> list[Stepped]:
    if isinstance(equation, ByCause):
        return list(equation.equations)
    return [equation] if isinstance(equation, Stepped) else []


def _has_slopes(equation: Equation) -> bool:
    """Whether some baseline has errors that rest on the risk sets' covariates."""
    tables = [own.baseline for own in _stepped(equation)]
    return any(table.slopes is not None and table.slopes.size for table in tables)


def _pooled(equation: Stepped, exits: Exits | None, horizons: Host | None) -> Stepped:
    coef = np.asarray(equation.coef)
    steps = len(equation.baseline.time) - equation.baseline.n_strata
    if steps < POOL and coef.any():
        # The centre is the mean of a few events. Another with the same score serves too.
        equation = equation.recentred(coef * (coef @ equation.centre) / (coef @ coef))
    pooled = with_pooled_errors(equation.baseline, equation.clock(), exits, horizons)
    return equation.replace(baseline=pooled)


def _with_pooled_errors(model: Portable, horizons: Host | None) -> Portable:
    parts = _stepped(model.equation)
    if model.errors_pooled or not parts:
        return model
    exits = model.exits or [None] * len(parts)
    pooled = [_pooled(own, left, horizons) for own, left in zip(parts, exits, strict=True)]
    if isinstance(model.equation, ByCause):
        equation: Equation = model.equation.replace(equations=tuple(pooled))
    else:
        equation = pooled[0]
    return model.replace(equation=equation, errors_pooled=True)


def _shown_by_steps(equation: Equation) -> str:
    if isinstance(equation, Varying):
        return (
            "Aalen's steps show each event's time, and each is a linear map of the covariates of "
            "the subject who failed. They can be worked out: roughly, or without censoring exactly."
        )
    if isinstance(equation, Additive):
        return (
            "Its baseline shows when each subject left, in which stratum, whether by an event, and "
            f"their risk score, or the sum of those that tie. {_SCORES}"
        )
    return (
        "Its step baseline shows the event times in each stratum, and the summed risk of those who "
        f"left from one to the next, which is often one subject's risk score. {_SCORES}"
    )


def _shown_by_horizons(equation: Equation) -> str:
    text = (
        "Its baseline is kept at the horizons alone. Two with a single event between them show as "
        "much as that event's step."
    )
    if isinstance(equation, Additive):
        text += " It also keeps the few event times at which an additive hazard can peak."
    return text


def _say_what_remains(model: Portable, path: Path) -> None:
    equation = model.equation
    if not _stepped(equation):
        return
    if _has_slopes(equation) and not model.errors_pooled:
        warn(
            f"'{path}' has exact limits, from which subjects' covariates can be worked out. Keep "
            "it as you keep the data."
        )
        return
    opening = f"The saved model '{path}' holds no row"
    if _has_slopes(equation):
        opening += f", and its intervals rest on pools of at least {POOL} subjects"
    if model.horizons and isinstance(equation, Varying):
        warn(
            f"{opening}. {_shown_by_horizons(equation)} Where a subject's hazard had peaked at "
            "another time, the file gives a lower risk than the fit."
        )
    elif model.horizons:
        note(f"{opening}. {_shown_by_horizons(equation)}")
    elif isinstance(equation, Varying):
        warn(f"{opening}. {_shown_by_steps(equation)} {_USE_HORIZONS}")
    elif isinstance(equation, ByCause):
        note(f"{opening}. {_shown_by_steps(equation)}")
    else:
        note(f"{opening}. {_shown_by_steps(equation)} {_USE_HORIZONS}")


def save(
    model: Portable, path: str | os.PathLike[str], horizons: Numbers | None, exact_limits: bool
) -> None:
    choose("exact_limits", exact_limits, (False, True))
    file = Path(path).expanduser()
    if not file.parent.is_dir() or file.is_dir():
        raise InputError(f"Cannot write '{file}': name a file in a folder that exists.")
    times = None if horizons is None else model.checked_cut(horizons)
    if not exact_limits:
        model = _with_pooled_errors(model, times)
    if times is not None:
        model = model.only_at(times)
    write(model, file)
    _say_what_remains(model, file)


def warn_of_old_file(model: Portable, path: str | os.PathLike[str]) -> None:
    """Format 1 held exact errors. Those at a single horizon are sums over a whole stratum."""
    if _has_slopes(model.equation) and len(model.horizons or (0, 0)) > 1:
        how = "if its horizons lie close, " if model.horizons else ""
        warn(
            f"'{path}' has format version 1: {how}subjects' event times and covariates can be "
            "worked out from its baseline's errors. Load it and save it again to pool those, and "
            "replace any copy that you gave out."
        )
