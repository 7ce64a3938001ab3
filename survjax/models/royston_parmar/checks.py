"""Whether data can carry a spline, and whether the fitted one is a survival curve."""

from typing import Any

import numpy as np

from ...backend.jit import compiled
from ...backend.tracing import as_float, backend, is_staging, is_traced, positive
from ...base.errors import InputError, check_count, listing
from ...base.types import Floats
from ...curves.spline import basis, placed
from ...data.samples import require_times
from ...data.survival_data import SurvivalData
from .estimation import Options
from .likelihood import HIGHEST_AT_ENTRY
from .solution import SplineSolution

MAX_KNOTS = 12
MAX_STRATA = 100


def inner_knots(knots: Any, data: SurvivalData) -> tuple[Floats | None, int]:
    """The logs of the inner knots if their times are given, and their number."""
    if not np.ndim(knots):
        if isinstance(knots, float):
            raise InputError(f"`knots` is a count, or a list of times such as [{knots:g}].")
        check_count("knots", knots, 0)
        inner = None
        count = int(knots)
    else:
        times = positive("knots", data.as_time(knots)).reshape(-1)
        xp = backend(times)
        inner = as_float(xp.sort(xp.log(xp.asarray(times))))
        count = len(times)
    if count > MAX_KNOTS:
        raise InputError(f"A spline may have {MAX_KNOTS} inner knots; got {count}.")
    return inner, count


def check_data(data: SurvivalData, options: Options) -> None:
    require_times(data, "royston_parmar")
    rows = data.rows
    if rows.n_strata > MAX_STRATA:
        raise InputError(
            f"`royston_parmar` fits a spline in each stratum, and takes {MAX_STRATA} of them. Use "
            "`cox`; under `jit`, give their number with `n_strata=`."
        )
    if is_traced(rows.time, rows.weight, rows.event, rows.stratum, options) or is_staging():
        return
    time = np.asarray(rows.time)
    stratum = np.asarray(rows.stratum)
    data.refuse(time <= 0, "Zero times", "The spline is in log time.")
    present = np.asarray(rows.weight) > 0
    events = np.asarray(rows.event) & present
    needed = options.count + 2
    strata = np.unique(stratum[present]) if events.any() else ()
    for k in strata:
        distinct = len(np.unique(time[events & (stratum == k)]))
        if distinct < needed:
            where = f" in stratum '{data.labels.strata[k]}'" if data.labels.strata else ""
            raise InputError(
                f"Too few events for the knots: a spline with {options.count} inner ones needs "
                f"{needed} distinct event times, and there are {distinct}{where}. "
                "Use fewer `knots`."
            )
    knots = np.asarray(_placed(rows, options.count, options.inner))
    if events.any() and np.any(np.diff(knots) < 1e-7):
        shown = listing((f"{t:.4g}" for t in np.exp(knots)), MAX_KNOTS + 2)
        raise InputError(
            f"The knots are tied or out of order, at the times {shown}. The inner ones must "
            "differ, and lie between the first and the last event: use fewer `knots`, or list "
            "their times."
        )


_placed = compiled(placed)


def rising_curves(fit: SplineSolution) -> list[str]:
    """A sentence if any fitted subject's survival rises. Past the outer knots none turns."""
    knots = np.asarray(fit.knots)
    rows = fit.data.rows
    grid = np.linspace(knots[:-1], knots[1:], 25).T.ravel()
    varying = np.array(fit.options.varying, int)
    splines = np.asarray(fit.level)  # a constant effect changes no slope
    if len(varying):
        present = np.asarray(rows.weight) > 0
        x = (np.asarray(rows.x) - np.asarray(fit.centre))[present][:, varying]
        splines = splines[np.asarray(rows.stratum)[present]] + x @ np.asarray(fit.effects)[varying]
    _, slopes = basis(grid, knots, np)
    falling = [(splines @ slope < -1e-8).any() for slope in slopes]
    if not any(falling):
        return []
    first, last = np.exp(grid[falling][[0, -1]])
    whose = " for some subjects" if len(varying) else ""
    return [
        f"The fitted curve is not monotone: survival rises, and the hazard is negative, between "
        f"the times {first:.4g} and {last:.4g}{whose}. Use fewer knots."
    ]


def unknown_before_entry(fit: SplineSolution) -> list[str]:
    """A sentence if the baseline at some stratum's first entry had to be held at its ceiling."""
    rows = fit.data.rows
    if rows.entry is None:
        return []
    present = np.asarray(rows.weight) > 0
    first = np.full(rows.n_strata, np.inf)
    np.minimum.at(first, np.asarray(rows.stratum)[present], np.asarray(rows.entry.start)[present])
    late = np.isfinite(first) & (first > 0)
    values, _ = basis(np.log(first[late]), np.asarray(fit.knots), np)
    held = (values * np.asarray(fit.level)[late]).sum(1) > HIGHEST_AT_ENTRY[fit.options.scale]
    if not held.any():
        return []
    # On the other scales, what a covariate does to the hazard depends on how high the curve lies.
    sound = "The coefficients and the" if fit.options.scale == "hazard" else "Only the"
    return [
        f"The hazard before the first entry, at {first[late][held].min():.4g}, cannot be known: "
        "the likelihood keeps rising as that grows, so `gamma` and the curves from time zero mean "
        f"nothing. {sound} risks from `predict` with `start=` do not depend on it."
    ]
