"""Following each subject on from one of their rows, through any later ones."""

from typing import NamedTuple

import jax
import numpy as np

from ..backend.tracing import backend, is_traced
from ..base.errors import InputError
from ..base.precision import epsilon
from ..base.types import AnyArray
from .causes import narrowed
from .layout import TIE_TOLERANCE, arrange, codes_of, moved_and_masked, moved_to
from .rows import Rows
from .survival_data import SurvivalData, require_exact


def _just_after(time: AnyArray | float) -> AnyArray | float:
    """Of a time from zero on, so that whatever is tied with it counts as past."""
    return time * (1 + max(TIE_TOLERANCE, epsilon()))


class Spells(NamedTuple):
    """For each sorted row, its place in its subject's follow-up.

    Attributes:
        first: the subject's first row.
        last: the row in which the follow-up from this one ends: by an event, a gap or censoring.
        start: when this row comes into risk.
    """

    rows: Rows
    first: AnyArray
    last: AnyArray
    start: AnyArray

    @staticmethod
    def of(data: SurvivalData, what: str) -> "Spells":
        rows = require_exact(data, what).rows
        xp = backend(rows)
        own = xp.arange(rows.size)
        if rows.entry is None:
            return Spells(rows, own, own, xp.zeros_like(xp.asarray(rows.time)))
        start = xp.asarray(rows.entry.start)
        if not rows.has_histories:
            return Spells(rows, own, own, start)
        if rows.cluster is None:
            raise InputError(
                f"`{what}` follows each subject through their rows, so name the subject id with "
                "`cluster=`."
            )

        # A row without weight is a deleted one, so it joins nobody.
        subject = xp.where(xp.asarray(rows.base) > 0, xp.asarray(rows.cluster), rows.size + own)
        order = xp.lexsort((start, subject))
        subject = subject[order]
        same_subject = subject[1:] == subject[:-1]
        gap = start[order][1:] - xp.asarray(rows.time)[order][:-1]
        if xp is np and np.any(same_subject & (gap < 0)):
            raise InputError(
                f"`{what}` needs one row for each moment of a subject's follow-up, but some lie in "
                "several strata at once."
            )
        continues = same_subject & (gap == 0) & xp.asarray(rows.censored)[order][:-1]
        spell = xp.pad(xp.cumsum(~continues), (1, 0))
        place = xp.argsort(order)
        first = order[xp.searchsorted(subject, subject)][place]
        last = order[xp.searchsorted(spell, spell, side="right") - 1][place]
        return Spells(rows, first, last, start)

    def entering(self) -> AnyArray:
        """Marks each subject's first row."""
        xp = backend(self)
        return (self.first == xp.arange(len(self.first))) & (xp.asarray(self.rows.base) > 0)

    def holding(self, time: AnyArray | float) -> AnyArray:
        """Marks the rows that are at risk just after a time, with the covariates of that moment."""
        xp = backend(self, time)
        after = _just_after(time)
        inside = (self.start <= after) & (after < xp.asarray(self.rows.time))
        return inside & (xp.asarray(self.rows.base) > 0)

    def end(self) -> AnyArray:
        """When the follow-up from each row ends."""
        return backend(self).asarray(self.rows.time)[self.last]

    def followed(
        self,
        source: AnyArray,
        stop: AnyArray,
        *,
        seen: AnyArray | bool = True,
        counted: AnyArray | bool = True,
        covariates: AnyArray | None = None,
        start: AnyArray | None = None,
        stratum: AnyArray | None = None,
        n_strata: int = 1,
    ) -> Rows:
        """A new row for each `source` row, which ends at `stop` as the follow-up from that does.

        Args:
            seen: marks those whose outcome is reached. The others are censored.
            counted: marks those that keep their weight.
            covariates: the rows to take those from, if not the `source`.
        """
        rows = self.rows
        xp = backend(self, source, stop)
        last = self.last[source]
        measured = source if covariates is None else covariates

        def at(values: AnyArray, places: AnyArray = source) -> AnyArray:
            return xp.asarray(values)[places]

        new = arrange(
            stop,
            ~at(rows.censored, last) & seen,
            at(rows.x, measured),
            at(rows.weight) * counted,
            start=start,
            stratum=stratum,
            n_strata=n_strata,
            cluster=None if rows.cluster is None else codes_of(at(rows.cluster), xp),
            offset=None if rows.offset is None else at(rows.offset, measured),
        )
        cause = None if rows.cause is None else at(rows.cause, last) * seen
        new = new.replace(
            base=moved_and_masked(new, at(rows.base) * counted),
            cause=None if cause is None else moved_and_masked(new, cause),
            causes=rows.causes,
            censoring_x=None if rows.censoring_x is None else moved_to(new, at(rows.censoring_x)),
            replicate=rows.replicate,
            resampled=rows.resampled,
        )
        if rows.competing is not None:
            new = narrowed(new, moved_and_masked(new, at(rows.event, last) & seen))
        return jax.device_put(new)

    def in_users_order(self, marked: AnyArray) -> AnyArray:
        """The marked rows of concrete data, as the user's table has them."""
        rows = np.flatnonzero(marked)
        return rows[np.argsort(np.asarray(self.rows.order)[rows])]


def first_entry(data: SurvivalData) -> float | None:
    """When the first of some concrete subjects came into risk; None unless any came late."""
    rows = data.rows
    if rows.entry is None or is_traced(rows):
        return None
    present = np.asarray(rows.weight) > 0
    start = np.asarray(rows.entry.start, float)[present]
    if rows.has_histories and rows.cluster is not None:
        subject = np.asarray(rows.cluster)[present]
        earliest = np.full(subject.max() + 1, np.inf)
        np.minimum.at(earliest, subject, start)
        start = earliest[subject]
    elif rows.has_histories:  # without ids, only the earliest start is surely an entry
        start = start.min(keepdims=True)
    return max(float(start.min()), 0.0) if start.max() > 0 else None
