"""Cross-validation folds, as weight masks."""

import numpy as np

from ..backend.tracing import is_traced
from ..base.errors import InputError, check_count, warn
from ..base.inputs import Column
from ..base.types import Count, Index, Key
from ..data.groups import grouping
from ..data.survival_data import SurvivalData, require_data
from .resampling import Units, reweighted


def fold_units(data: SurvivalData, folds: int) -> Units:
    """The units to deal into folds. Subjects and matched sets stay whole; strata are spread."""
    check_count("folds", folds, 2)
    units = Units.of(require_data(data))
    if not is_traced(units) and folds > units.count:
        raise InputError(f"There are {folds} folds but only {units.count} subjects or sets.")
    return units


def given_folds(data: SurvivalData, labels: str | Column) -> tuple[Index, int]:
    """Each sorted row's fold, from a column or from labels, and the number of folds."""
    codes, levels = grouping(require_data(data), "folds", labels)
    if len(levels) < 2:
        raise InputError("`folds` must hold two labels or more.")
    fold = data.sort(codes.astype(np.int32))
    if not is_traced(data):
        data.refuse(np.asarray(fold) < 0, "`folds` has missing values")
        if data.cluster is not None:
            pairs = np.unique(np.column_stack([data.cluster, codes]), axis=0)
            if len(pairs) > len(np.unique(pairs[:, 0])):
                warn("Some clusters lie in several folds, so the held-out rows are not new ones.")
    return fold, len(levels)


def train_and_test(
    data: SurvivalData, units: Units, key: Key, folds: int, fold: Count
) -> tuple[SurvivalData, SurvivalData]:
    held = units.groups(key, folds) == fold
    return reweighted(data, ~held), reweighted(data, held)
