"""The stacked rows of a landmark model (van Houwelingen, 2007)."""

import dataclasses

import numpy as np

from ..backend.tracing import is_traced, positive
from ..base.errors import InputError, choose, listing
from ..base.inputs import Label
from ..base.types import Host, TimeLike
from .periods import varies
from .risksets import lies_past
from .schema import Schema
from .spells import Spells
from .survival_data import Landmarks, SurvivalData, require_data


def landmarks(
    data: SurvivalData, times: TimeLike, *, within: TimeLike, covariates: str = "current"
) -> SurvivalData:
    """Stack, for each landmark, those who are then at risk, with the covariates of that time.

    Each row runs from its landmark for at most `within`, on the data's own clock. Each landmark is
    a stratum, and so has its own baseline. The subject is the cluster, so errors and resamples
    allow for their several rows. A fit of these rows predicts with `start=` at any of the
    landmarks.

    Args:
        data: usually `(start, stop]` rows of repeated measurements, with the subject as `cluster`.
        times: the landmarks. An event at a landmark itself is past.
        within: the length of the window after each.
        covariates: "current", or "entry" to keep each subject's first values throughout.

    Examples:
        >>> stacked = sj.cox(sj.landmarks(data, [0, 30, 60], within=90))
        >>> risks = sj.predict(stacked, table[:3], start=30, within=90)
    """
    if is_traced(require_data(data), times, within):
        raise InputError("Stacking changes the number of rows, so do it outside `jit`.")
    if data.labels.landmarks is not None or varies(data.labels):
        raise InputError("`landmarks` takes the rows as they were before any stacking or split.")
    choose("kind of covariates", covariates, ("current", "entry"))
    at = np.unique(np.asarray(positive("times", data.as_time(times), or_zero=True), float))
    window = np.asarray(positive("within", data.as_time(within)), float)
    if window.ndim or not at.size or not np.isfinite(at.sum() + window):
        raise InputError("`landmarks` needs at least one time, and one length for `within`.")
    plan = Landmarks(tuple(at.tolist()), float(window), data.labels.strata, covariates == "current")
    stack = stacked(data, plan)
    empty = np.setdiff1d(np.arange(len(at)), np.asarray(stack.strata) % len(at))
    if empty.size:
        raise InputError(f"Nobody is at risk at the landmark {_listed(at[empty])}.")
    return stack


def _listed(times: Host | tuple[float, ...]) -> str:
    return listing((f"{time:g}" for time in times), 12)


def _stratum_labels(plan: Landmarks) -> tuple[Label, ...]:
    if plan.strata is None:
        return plan.times
    return tuple(f"{label}, from {time:.12g}" for label in plan.strata for time in plan.times)


def stacked(data: SurvivalData, plan: Landmarks) -> SurvivalData:
    """Concrete rows, stacked as a landmark model's were."""
    plan = plan._replace(strata=data.labels.strata)
    if data.rows.cluster is None and not data.rows.has_histories:
        data = data.with_rows(cluster=data.rows.order)
    spells = Spells.of(data, "landmarks")
    at_risk = [spells.in_users_order(spells.holding(time)) for time in plan.times]
    source = np.concatenate(at_risk)
    if not source.size:
        raise InputError(f"Nobody is at risk at the landmark {_listed(plan.times)}.")
    landmark = np.repeat(np.arange(len(at_risk)), list(map(len, at_risk)))
    start = np.array(plan.times)[landmark]
    end = np.asarray(spells.end(), float)[source]
    closes = start + plan.within
    seen = ~lies_past(end, closes)
    measured = source if plan.current else spells.first[source]
    rows = spells.followed(
        source,
        # An event that rounding puts just past the close must not outlast those censored there.
        np.minimum(end, closes),
        seen=seen,
        covariates=measured,
        start=start,
        stratum=np.asarray(data.rows.stratum)[source] * len(plan.times) + landmark,
        n_strata=data.rows.n_strata * len(plan.times),
    )
    # Within a stratum each subject has one row, whose covariates stay as they are.
    assert rows.entry is not None
    rows = rows.replace(entry=dataclasses.replace(rows.entry, histories=False))
    clusters = data.labels.clusters
    if clusters is not None:
        clusters = clusters[np.unique(np.asarray(data.rows.cluster)[source])]
    positions = np.asarray(data.rows.order)[measured]
    labels = dataclasses.replace(
        data.labels,
        strata=_stratum_labels(plan),
        landmarks=plan,
        dropped=(),
        clusters=clusters,
        origin=data.labels.origin.checked(data.rows).repeated(rows, positions),
    )
    return SurvivalData(rows, len(source), labels)


def unstacked(schema: Schema) -> Schema:
    """With the strata as they were before the stacking, which is how new rows have them."""
    plan = schema.labels.landmarks
    if plan is None:
        return schema
    labels = dataclasses.replace(schema.labels, strata=plan.strata, landmarks=None)
    return dataclasses.replace(schema, labels=labels, n_strata=schema.n_strata // len(plan.times))


def landmark_of(plan: Landmarks, start: Host) -> Host:
    """The place of each start among the landmarks."""
    times = np.array(plan.times)
    place = np.abs(start[:, None] - times[None]).argmin(1)
    elsewhere = lies_past(start, times[place]) | lies_past(times[place], start)
    if elsewhere.any():
        raise InputError(
            f"A landmark model predicts from its landmarks alone, which are {_listed(times)}; "
            f"got the start {start[elsewhere][0]:g}. Give one of them as `start=`."
        )
    return place


def check_window(plan: Landmarks, length: Host | float) -> None:
    if lies_past(np.nanmax(length), plan.within * (1 + 1e-6)):
        raise InputError(
            f"This landmark model follows its subjects for {plan.within:g} from each landmark, and "
            f"says nothing of the {np.nanmax(length):g} that were asked for."
        )
