"""What a model asks of its data, and what it says of them."""

from typing import Literal

import jax.numpy as jnp
import numpy as np

from ..backend.tracing import is_traced
from ..base.errors import InputError, quoted
from ..base.precision import has_fractions
from ..base.status import Status
from ..base.types import Count, Host, Mask
from ..numerics.newton import first_status
from .rows import Rows
from .survival_data import (
    Labels,
    SurvivalData,
    require_data,
    require_exact,
    require_one_cause,
)


def counts(data: SurvivalData) -> tuple[int, int, float]:
    """The rows with weight, their events, and the last event time, of concrete data."""
    present = np.asarray(data.rows.weight) > 0
    events = present & np.asarray(data.rows.event)
    last = np.asarray(data.rows.time)[events].max(initial=-np.inf)
    return int(present.sum()), int(events.sum()), float(last)


def events_observed(data: SurvivalData) -> float:
    """A frequency weight stands for that many events, but a sampling weight for one."""
    if weighting(data.rows) == "counts":
        return float(np.asarray(data.rows.weight, float) @ np.asarray(data.rows.event))
    return counts(data)[1]


def follow_up_ends(rows: Rows) -> Host:
    """The last time in each stratum of concrete rows; zero where it has none."""
    present = np.asarray(rows.weight) > 0
    time = np.asarray(rows.time)[present]
    ends = np.full(rows.n_strata, min(time.min(), 0), time.dtype)
    np.maximum.at(ends, np.asarray(rows.stratum)[present], time)
    return ends


def past_follow_up(labels: Labels, strata: Host, horizon: float) -> str:
    """The opening of a sentence on the rows whose strata have these codes."""
    rows = "1 row" if len(strata) == 1 else f"{len(strata)} rows"
    names = [labels.strata[code] for code in np.unique(strata)] if labels.strata else []
    which = f" ({quoted(names)})" if names else ""
    return f"For {rows}, the horizon {horizon:g} lies past the follow-up of their stratum{which}"


def basis_columns(labels: Labels) -> list[bool]:
    """Marks the columns that belong to a formula's spline or polynomial."""
    terms = set() if labels.design is None else labels.design.basis_terms()
    return [term in terms for term in labels.terms]


def weighting(rows: Rows) -> Literal["counts", "sampling"] | None:
    """What concrete rows' weights are, by R's rule; None if they only keep or delete rows."""
    weight = np.asarray(rows.base)
    if has_fractions(weight):
        return "sampling"
    return "counts" if np.any(weight > 1) else None


def design_in_words(data: SurvivalData) -> list[str]:
    """A sentence on the weights, if there are any."""
    weight = np.asarray(data.rows.weight, float)
    events = weight @ np.asarray(data.rows.event)
    match weighting(data.rows):
        case "sampling":
            return [
                f"The rows have sampling weights, which sum to {weight.sum():.6g}. Counts of rows "
                "and events are unweighted; all estimates are weighted."
            ]
        case "counts":
            return [
                f"The rows have frequency weights, and stand for {weight.sum():.0f} subjects with "
                f"{events:.0f} events. All estimates are weighted."
            ]
    return []


def describe(data: SurvivalData) -> str:
    """The formula, and the counts of rows, events and strata, as a summary opens."""
    n, events, _ = counts(data)
    strata = f", {data.rows.n_strata} strata" if data.rows.n_strata > 1 else ""
    count = len(data.labels.dropped)
    dropped = f" ({count} dropped for missing values)" if count else ""
    formula = f"{data.labels.design.formula}\n" if data.labels.design else ""
    sizes = f"{formula}{n} rows{dropped}, {events} events{_kinds(data)}{strata}"
    return "\n".join([sizes, *design_in_words(data)])


def _kinds(data: SurvivalData) -> str:
    """The events by cause, or by how well their times are known."""
    rows = data.rows
    present = np.asarray(rows.weight) > 0
    if rows.competing is not None:
        others = np.sum(present & np.asarray(rows.competing))
        return f" of cause {data.causes[0]}, {others} of others"
    if rows.cause is not None:
        events = np.bincount(np.asarray(rows.cause)[present], minlength=len(data.causes) + 1)[1:]
        by_cause = [f"{k} of cause {cause}" for cause, k in zip(data.causes, events, strict=True)]
        return f" ({', '.join(by_cause)})"
    if rows.lower is not None:
        inexact = np.asarray(rows.event) & (np.asarray(rows.lower) < np.asarray(rows.time))
        return f" ({np.sum(present & inexact)} left- or interval-censored)"
    return ""


def require_times(data: SurvivalData, what: str = "refit") -> None:
    """Refuse several causes, inexact times, and negative times if they can be seen."""
    require_exact(require_one_cause(data, what), what)
    if not is_traced(data.rows.time, data.rows.weight) and np.asarray(data.rows.time).min() < 0:
        cure = "For an outcome that can be negative, use `aft` with dist='gaussian' or 'logistic'."
        data.refuse(np.asarray(data.rows.time) < 0, "Negative times", cure)


def refuse_frailty(data: SurvivalData, what: str) -> None:
    if require_data(data).labels.frailty:
        raise InputError(
            f"`{what}` has no frailty, but the formula asks for one. Use `gamma_frailty`, or write "
            "cluster(id) for robust errors."
        )


def data_status(rows: Rows, impossible: Mask, otherwise: Count) -> Count:
    """The status of a fit, given the rows whose outcome the model cannot have."""
    any_impossible = jnp.where(impossible, rows.weight, 0).sum() > 0
    # One sum finds a NaN or an infinity anywhere. Bad traced input has left NaN in the weights.
    finite = jnp.isfinite(rows.weight.sum() + (rows.base @ rows.x).sum())
    invalid = any_impossible | ~finite
    return first_status(
        (invalid, Status.INVALID), (rows.deaths.sum() <= 0, Status.NO_EVENTS), (True, otherwise)
    )
