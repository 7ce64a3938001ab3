"""Pooling a step baseline's errors over subjects, so that a saved file gives nobody away.

A baseline's `slopes` are running sums of the risk sets' mean covariates. Two successive means
differ by whoever left in between, so exact slopes spell out those subjects' covariates. A file
therefore holds a smooth curve through them, with one free number for each pool of ten subjects.
"""

from typing import NamedTuple

import numpy as np

from ..base.types import Host
from ..curves.baseline import Baseline
from ..data.risksets import nudged_on_host
from ..data.rows import Rows

POOL = 10  # the fewest subjects behind any free number
_MOST_POOLS = 100  # for each stratum; more would not move a limit visibly
_VARIANCE_DIGITS = 3


class Exits(NamedTuple):
    """When subjects leave the risk sets of a baseline, in order of time. No file holds this."""

    time: Host
    stratum: Host
    subject: Host

    @staticmethod
    def of(rows: Rows, competitors_stay: bool) -> "Exits":
        """With `competitors_stay`, as in Fine and Gray's model, another cause is no exit."""
        time = np.array(rows.time, float)
        if competitors_stay and rows.competing is not None:
            time[np.asarray(rows.competing)] = np.inf
        subject = np.arange(rows.size)
        counted = np.asarray(rows.weight) > 0
        if rows.entry is not None and rows.has_histories:
            # A row that only hands over to the subject's next one is no exit. Without ids, any
            # censored row may be such a one.
            subject = np.asarray(rows.entry.subject)
            last = np.full(subject.max() + 1, -np.inf)
            np.maximum.at(last, subject[counted], time[counted])
            final = (time == last[subject]) & (rows.cluster is not None)
            counted &= np.asarray(rows.event) | final
        order = np.flatnonzero(counted)[np.argsort(time[counted], kind="stable")]
        return Exits(time[order], np.asarray(rows.stratum)[order], subject[order])

    @staticmethod
    def implied_by(baseline: Baseline) -> "Exits":
        """As many as a baseline itself proves, for a file that came without its rows.

        Steps h₁, h₂, ... add Σh to the hazard and Σh² to its variance, and there are at least
        (Σh)²/Σh² of them.
        """
        assert baseline.variance is not None
        jumps = baseline.value if baseline.stepped is None else baseline.stepped
        rise = np.diff(np.asarray(jumps)[:, 0], prepend=0)
        spread = np.diff(np.asarray(baseline.variance)[:, 0, 0], prepend=0)
        events = rise**2 / np.where(spread > 0, spread, np.inf)
        counts = np.clip(np.round(events), 1, POOL).astype(int)
        stratum = np.asarray(baseline.stratum)
        counts[np.diff(stratum, prepend=-1) > 0] = 0  # each stratum opens at time zero
        places = np.repeat(np.arange(len(counts)), counts)
        return Exits(np.asarray(baseline.time)[places], stratum[places], np.arange(len(places)))

    def by_stratum(self, count: int) -> list["Exits"]:
        order = np.argsort(self.stratum, kind="stable")
        parts = np.split(order, np.searchsorted(self.stratum[order], np.arange(1, count)))
        return [Exits(self.time[part], self.stratum[part], self.subject[part]) for part in parts]


def _pools(times: Host, exits: Exits, size: int) -> Host:
    """The place of each pool's first step, and then the number of steps.

    A pool has the subjects who leave from its first step until the next pool's. Any who are too few
    for a pool of their own join the last one.
    """
    edges = np.append(np.searchsorted(exits.time, times), len(exits.time))
    starts = [0]
    members: set[int] = set()
    for step in range(len(times)):
        members.update(exits.subject[edges[step] : edges[step + 1]].tolist())
        if len(members) >= size:
            starts.append(step + 1)
            members = set()
    return np.array([*starts[:-1], len(times)])


def _smoothed(slopes: Host, clock: Host, variance: Host, pools: Host) -> Host:
    """The clock times a cubic spline over the pools, by weighted least squares."""
    from scipy.interpolate import BSpline  # it is slow to import

    count = len(pools) - 1
    if count == 0:  # too few subjects to say anything of their covariates
        return np.zeros_like(slopes)
    degree = min(3, count - 1)
    knots = np.pad(np.linspace(0, count, count - degree + 1), degree, mode="edge")
    position = np.interp(np.arange(len(clock)) + 0.5, pools, np.arange(count + 1))
    basis = BSpline.design_matrix(position, knots, degree)
    # A step counts by the precision of the log hazard, on which the limits are set.
    floor = 1e-3 * np.abs(variance).max() / len(variance) + np.finfo(float).tiny
    weight = (clock**2 / (np.maximum(variance, 0) + floor))[:, None]
    means = slopes.reshape(len(clock), -1) / np.where(clock > 0, clock, np.inf)[:, None]
    normal = (basis.T @ basis.multiply(weight)).toarray()
    coefficients = np.linalg.lstsq(normal, basis.T @ (weight * means), rcond=None)[0]
    return (clock[:, None] * (basis @ coefficients)).reshape(slopes.shape)


def _are_apart(times: Host, horizons: Host, exits: Exits) -> bool:
    """Whether the steps up to each horizon, since the one before, make a pool by themselves."""
    passed = np.unique(np.searchsorted(times, nudged_on_host(horizons), "right"))
    firsts = np.append(0, passed[passed > 0])[:-1]
    return len(_pools(times[firsts], exits, POOL)) == len(firsts) + 1


def _last_digit(values: Host, digits: int) -> Host:
    size = np.where(values == 0, 1, np.abs(values))
    return np.asarray(10.0 ** (np.floor(np.log10(size)) + 1 - digits))


def _rounded(variance: Host, pools: Host, late: bool) -> Host:
    """Under `late` entry a few early subjects can give most of the variance.

    What a later span adds to it must not be lost, so the digits are then those of each pool's gain.
    """
    unit = _last_digit(variance, _VARIANCE_DIGITS)
    if late and len(pools) > 1:
        gains = np.diff(variance[pools[1:] - 1], axis=0, prepend=0)
        unit = np.minimum(unit, _last_digit(gains, 2).repeat(np.diff(pools), 0))
    return np.round(variance / unit) * unit


def with_pooled_errors(
    baseline: Baseline, clock: Host, exits: Exits | None, horizons: Host | None, *, late: bool
) -> Baseline:
    """The same values, with errors that hold no subject's covariates.

    Args:
        clock: at each time, what the slopes grow with while the risk set's mean stands still.
        horizons: the only times that will be kept. Their errors stay exact if they lie far enough
            apart.
        late: whether subjects entered late.
    """
    if baseline.slopes is None or baseline.variance is None or not baseline.slopes.size:
        return baseline
    exits = Exits.implied_by(baseline) if exits is None else exits
    time = np.asarray(baseline.time, float)
    slopes = np.array(baseline.slopes, float)
    variance = np.array(baseline.variance, float)
    for steps, leaving in zip(baseline.steps(), exits.by_stratum(baseline.n_strata), strict=True):
        if horizons is not None and _are_apart(time[steps], horizons, leaving):
            continue
        pools = _pools(time[steps], leaving, max(POOL, len(leaving.time) // _MOST_POOLS))
        if len(pools) <= len(time[steps]):  # or else each step is a pool already
            slopes[steps] = _smoothed(slopes[steps], clock[steps], variance[steps, 0, 0], pools)
            # The jackknife's variance has a trace of each subject in its last digits.
            variance[steps] = _rounded(variance[steps], pools, late)
    dtype = baseline.value.dtype
    return baseline.replace(slopes=slopes.astype(dtype), variance=variance.astype(dtype))
