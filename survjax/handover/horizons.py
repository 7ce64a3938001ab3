"""The times and the cause that a model is asked about, and those of which it knows nothing."""

import numpy as np

from ..base.errors import InputError, note, warn
from ..base.inputs import Label
from ..base.types import Host, TimeLike
from ..base.units import unit_hint
from ..data.risksets import lies_past
from ..data.samples import past_follow_up
from ..models.asked_curves import check_causes
from ..models.model import Model
from .asked import Asked

FROM_ZERO = (
    "This model was fitted with late entry, but the risk is that from time zero, which on the "
    "scale of age is birth. For a subject who is event-free at a later time, give `predict` that "
    "time as `start=`, or use `within=`."
)


def checked_horizons(
    model: Model, horizon: TimeLike, name: str = "horizon", figures: str = "risks"
) -> Host:
    """The horizons in the data's unit, if the model can predict then. The rest words a message."""
    try:
        times = np.asarray(model.schema.labels.as_time(horizon), float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be a time.") from None
    possible = np.isfinite(times) & (model.takes_negative_times() | (times >= 0))
    if times.ndim > 1 or not times.size or not possible.all():
        raise InputError(f"`{name}` must be one time or several, from zero on; got {horizon!r}.")
    model.check_times(times)

    latest = float(times.max())
    end = model.follow_up_end()
    hint = unit_hint(latest, end)
    if lies_past(latest, end):
        past = f"The horizon {latest:g} lies past the model's follow-up of {end:g}"
        if model.ends_with_follow_up:
            raise InputError(f"{past}, and it says nothing of later times. {hint}".strip())
        warn(
            f"{past}, so the {figures} rest on the shape of its distribution alone. {hint}".strip()
        )
    elif hint:
        note(f"The horizon {latest:g} is early in a follow-up of {end:g}. {hint}")
    return times


def for_risk_of(model: Model, cause: Label) -> Model:
    """The model of the risk that is asked about, if it has one."""
    model = model.for_cause(cause)
    check_causes(model, "incidence")
    return model


def _rows(marked: Host) -> str:
    count = int(marked.sum())
    return "1 row" if count == 1 else f"{count} rows"


def before_their_start(asked: Asked, stop: Host) -> Host:
    """Marks the rows x horizons that lie before the row's start."""
    if asked.start is None:
        return np.zeros(stop.shape, bool)
    early = lies_past(asked.start[:, None], stop) & asked.known[:, None]
    if early.all(0).any():
        raise InputError(
            f"The horizon {stop[0, early.all(0).argmax()]:g} lies before the start. It is a time "
            "on the model's clock; for a length of time after the start, use `within=`."
        )
    if early.any():
        note(f"For {_rows(early.any(1))} the horizon lies before the start, so the risk is NaN.")
    return early


def warn_of_early_starts(model: Model, asked: Asked) -> None:
    """Nobody was observed before the first entry, so the hazard there is unknown."""
    first = model.description.first_entry
    if first is None:
        return
    if asked.start is None:
        warn(FROM_ZERO)
        return
    early = lies_past(first, np.maximum(asked.start, 0)) & asked.known
    if early.any():
        taken = "is taken as zero" if model.ends_with_follow_up else "rests on the model's shape"
        warn(
            f"For {_rows(early)} the start lies before {first:g}, when the first of the model's "
            f"subjects entered. The hazard until then {taken}."
        )


def past_their_follow_up(model: Model, asked: Asked, stop: Host, *, shared: bool) -> Host:
    """Marks the rows x horizons without a risk, as the row's stratum was not followed so long.

    `checked_horizons` has spoken of horizons that are `shared` by all rows and lie past all strata.
    """
    course = asked.course
    ends = model.followed_until(course.flat()).reshape(-1, course.n_pieces)
    ends = np.minimum(ends, model.follow_up_end())
    edges = np.pad(np.asarray(course.changes, float), ((0, 0), (1, 1)), constant_values=np.inf)
    edges[:, 0] = -np.inf
    # Rows x pieces x horizons: the time up to which each piece is needed, if it is at all.
    reached = np.minimum(edges[:, 1:, None], stop[:, None])
    needed = edges[:, :-1, None] < reached
    by_piece = needed & lies_past(reached, ends[..., None]) & asked.known[:, None, None]
    if shared:
        by_piece &= ~lies_past(stop, model.follow_up_end())[:, None]
    past = by_piece.any(1)
    if not past.any():
        return past
    rows = past.any(1)
    if shared:
        strata = np.asarray(course.pieces.stratum)[rows, by_piece.any(2).argmax(1)[rows]]
        opening = past_follow_up(model.schema.labels, strata, stop[past].min())
    else:
        whose = "that of their stratum" if model.schema.n_strata > 1 else "the model's"
        opening = (
            f"For {_rows(rows)}, the window runs past the end of the follow-up ({whose}, at "
            f"{ends[by_piece.any(2)].max():g} or before)"
        )
    if not model.ends_with_follow_up:
        warn(f"{opening}, so their risks rest on the shape of the model's distribution alone.")
        return np.zeros_like(past)
    note(f"{opening}. The model says nothing of later times there, so those risks are NaN.")
    return past
