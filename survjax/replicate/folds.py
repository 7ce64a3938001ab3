"""Cross-validation folds, as weight masks."""

from ..base.errors import InputError, check_count
from ..base.tracing import is_traced
from ..base.types import Count, Key
from ..data.survival_data import SurvivalData, require_data
from .resampling import Units, reweighted


def fold_units(data: SurvivalData, folds: int) -> Units:
    """The units to deal into folds. Subjects and matched sets stay whole; strata are spread."""
    check_count("folds", folds, 2)
    units = Units.of(require_data(data))
    if not is_traced(units) and folds > units.count:
        raise InputError(f"There are {folds} folds but only {units.count} subjects or sets.")
    return units


def train_and_test(
    data: SurvivalData, units: Units, key: Key, folds: int, fold: Count
) -> tuple[SurvivalData, SurvivalData]:
    held = units.groups(key, folds) == fold
    return reweighted(data, ~held), reweighted(data, held)
