"""Several models of the same rows: checking that they are, and resampling them together."""

from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError
from ..data.groups import same_groups
from ..data.periods import cuts_of
from ..data.split import split_follow_up
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..replicate.resampling import Units


def _first_difference(data: SurvivalData, reference: SurvivalData) -> str | None:
    for what in "n", "time", "start", "lower", "event", "weights":
        if not np.array_equal(getattr(data, what), getattr(reference, what)):
            return what
    return None if same_groups(data.cluster, reference.cluster) else "cluster"


def require_same_rows(outcomes: Mapping[str, SurvivalData], verb: str) -> None:
    """Each model's concrete outcomes are under its name. The `verb` is such as "fitted"."""
    (first, reference), *others = outcomes.items()
    for label, data in others:
        what = _first_difference(data, reference)
        if what:
            raise InputError(
                f"'{label}' and '{first}' are not {verb} on the same rows: they differ in "
                f"`{what}`. If missing values dropped different rows, drop them from the table "
                "first."
            )
        both_dropped = data.labels.dropped and reference.labels.dropped
        if both_dropped and data.labels.dropped != reference.labels.dropped:
            raise InputError(
                f"'{label}' and '{first}' dropped different rows for missing values; drop them "
                "from the table first."
            )


def on_the_same_pieces(fits: dict[str, Fit]) -> dict[str, Fit]:
    """Where some fits' rows were split, all are split at every cut, which changes no estimate."""
    cuts = np.unique(np.concatenate([cuts_of(fit.data.labels) for fit in fits.values()]))
    if not cuts.size or len({fit.data.n for fit in fits.values()}) == 1:
        return fits
    unsplit = {label: fit.data for label, fit in fits.items() if not fit.data.labels.periods}
    if unsplit:  # they know which of the table's rows they dropped, and the pieces do not
        require_same_rows(unsplit, "fitted")
    return {
        label: fit.refit(split_follow_up(fit.data, cuts)).for_cause(fit.cause)
        for label, fit in fits.items()
    }


def rows_to_draw(fits: list[Fit], by: str) -> SurvivalData:
    """Matched sets are drawn whole, whichever of the fits is stratified by them."""
    matched = [
        fit.data
        for fit in fits
        if fit.data.rows.n_strata > 1 and Units.of(fit.data, by).whole is not None
    ]
    return matched[0] if matched else fits[0].data


def resampled_as(shared: SurvivalData, data: SurvivalData, same_strata: bool) -> SurvivalData:
    """The data with the weights of a resample of the same rows, which may be sorted differently."""
    weight = data.sort(shared.weights) * data.rows.real
    if shared.rows.copies is None:
        return data.with_rows(weight=weight, resampled=True)
    copies = data.sort(shared.unsort(shared.rows.copies)) if same_strata else None
    return data.with_rows(weight=weight, copies=copies, resampled=True)
