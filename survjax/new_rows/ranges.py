"""The ranges of the values that a model was fitted on, and new values far outside them."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ..base.errors import listing
from ..base.types import Host
from ..data.survival_data import SurvivalData

Ranges: TypeAlias = Mapping[str, tuple[float, ...]]  # for each name, the lower and the upper end


def _rounded_outwards(values: Host) -> tuple[float, float]:
    """To between two and five round steps, so that no subject's own extreme shows."""
    low = float(values.min())
    high = float(values.max())
    width = high - low or abs(high) or 1.0
    power = 10.0 ** np.floor(np.log10(width / 5))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= width / 5)
    lower = np.floor(low / step + 1e-6) * step
    upper = np.ceil(high / step - 1e-6) * step
    return float(f"{lower:z.12g}"), float(f"{upper:z.12g}")


def measured(data: SurvivalData) -> dict[str, Host]:
    """The values of the table's numeric variables, or without a formula those of the columns."""
    present = np.asarray(data.weights) > 0
    design = data.labels.design or data.labels.undivided
    if design is None:
        return dict(zip(data.names, np.asarray(data.x)[present].T, strict=True))
    found = design.measured(data.labels.terms)
    # Some rows of a table keep the whole table's design.
    return {name: own[present] if len(own) == data.n else own for name, own in found.items()}


def ranges_of(data: SurvivalData) -> dict[str, tuple[float, float]]:
    known = {name: values[np.isfinite(values)] for name, values in measured(data).items()}
    return {name: _rounded_outwards(values) for name, values in known.items() if values.size}


def far_outside(ranges: Ranges, new: Mapping[str, Host]) -> list[str]:
    """A sentence that names the variables with values far outside their ranges, if any has."""
    found = []
    for name in filter(new.__contains__, ranges):
        low, high = ranges[name]
        # Another cohort passes the ends by a little; another unit passes them by a factor.
        margin = (high - low) / 2
        least = max(low - margin, low / 2) if low > 0 else low - margin
        excess = np.nan_to_num(np.maximum(least - new[name], new[name] - high - margin))
        count = int(np.sum(excess > 0))
        if count:
            worst = new[name][np.argmax(excess)]
            rows = "1 row" if count == 1 else f"{count} rows"
            found.append(f"'{name}' in {rows} (as far as {worst:g}, against {low:g} to {high:g})")
    if not found:
        return []
    return [
        f"Some values lie far outside those that the model was fitted on: {listing(found)}. Check "
        "their units and codes; the model knows nothing of such subjects."
    ]
