"""The equation of cause-specific hazards."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base.errors import InputError
from ...base.precision import root
from ...base.types import Floats, Host, Scalar, Times, Vector
from ...curves import IncidenceCurves
from ...curves.hazard_path import HazardPath
from ...data.risksets import Knots, nudged
from ...data.rows import Subjects
from ..cause_terms import CauseTerms
from .base import Equation
from .steps import Proportional, first_half


class ByCause(Equation):
    """A proportional equation for each cause. Its own `coef`, `centre` and `extra` are empty.

    Attributes:
        terms: for each cause, its columns, and those that mark strata of its own.
        cause: the place of the cause whose incidence is wanted; None for any event.
    """

    equations: tuple[Proportional, ...]
    terms: tuple[CauseTerms, ...] = eqx.field(static=True)
    cause: int | None = eqx.field(static=True, default=None)

    kind = "by cause"

    @property
    def has_errors(self) -> bool:
        return all(own.baseline.variance is not None for own in self.equations)

    def for_cause(self, place: int | None) -> Self:
        return self.replace(cause=place)

    def followed_until(self, subjects: Subjects) -> Host:
        pairs = zip(self.equations, self.terms, strict=True)
        return np.min([own.followed_until(terms.subjects(subjects)) for own, terms in pairs], 0)

    def only_at(self, horizons: Host) -> Self:
        raise InputError(
            "A cause's incidence rests on every cause's hazard at all earlier times, so this model "
            "cannot be cut to some horizons. A `fine_gray` fit can."
        )

    def _times(self) -> Times:
        return jnp.sort(jnp.concatenate([own.baseline.time for own in self.equations]))

    def _counted(self, place: int) -> bool:
        return self.cause in (None, place)

    def curves(self, subjects: Subjects) -> IncidenceCurves:
        times = self._times()
        jumps = []
        risks = []
        counted = []
        for place, (own, terms) in enumerate(zip(self.equations, self.terms, strict=True)):
            table = own.baseline
            theirs = terms.subjects(subjects)
            steps = jnp.zeros((len(times), table.n_strata))
            at = jnp.searchsorted(times, table.time), table.stratum
            jumps.append(steps.at[at].add(table.gains(table.value)[:, 0]))
            member = theirs.stratum[:, None] == jnp.arange(table.n_strata)[None]
            risks.append(member * (curves := own.curves(theirs)).multipliers(curves.score))
            counted += [self._counted(place)] * table.n_strata
        index = jnp.arange(len(times))
        path = HazardPath(
            Knots(times, index, jnp.ones_like(index), 0 * index, 1), jnp.hstack(jumps)
        )
        return IncidenceCurves(path, jnp.hstack(risks), 0 * subjects.stratum, tuple(counted))

    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        """The causes, and the steps of each one's baseline, are taken as independent."""
        times = self._times()

        def hazard(steps: list[Floats]) -> Scalar:
            each = [
                jnp.zeros_like(times).at[jnp.searchsorted(times, own.baseline.time)].add(part)
                * (times <= nudged(horizon))
                for own, part in zip(self.equations, steps, strict=True)
            ]  # fmt: skip
            total = sum(each)
            mine = sum(part for k, part in enumerate(each) if self._counted(k))
            free = jnp.exp(jnp.cumsum(jnp.log(jnp.maximum(1 - total, 1e-30))))
            return -jnp.log1p(-jnp.append(1, free[:-1]) @ (mine / jnp.maximum(total, 1)))

        def one(subject: Subjects) -> Scalar:
            alone = jax.tree.map(lambda part: part[None], subject)
            parts = []
            for own, terms in zip(self.equations, self.terms, strict=True):
                theirs = terms.subjects(alone)
                table = own.baseline
                factor = jnp.exp(own.score(theirs)) * (table.stratum == theirs.stratum)
                parts.append((own, theirs.x[0], factor, factor * table.gains(table.value)[:, 0]))
            total: Any = 0.0
            pulls = jax.grad(hazard)([part[3] for part in parts])
            for (own, x, factor, steps), pull in zip(parts, pulls, strict=True):
                table = own.baseline
                weight = pull * factor
                shared = (pull @ steps) * (x - own.centre) + weight @ table.gains(table.slopes)[
                    :, 0
                ]
                total += (
                    weight**2 @ table.gains(table.variance)[:, 0, 0] + shared @ own.cov @ shared
                )
            return root(total)

        return jax.lax.map(one, subjects, batch_size=16)

    def median(self, subjects: Subjects) -> Vector:
        return first_half(self, subjects, self._times(), False)

    def recentred(self, centre: Host) -> Self:
        return self

    @classmethod
    def pooled(cls, equations: Sequence[Self]) -> Self:
        """The spread between the tables makes the steps dependent, so the errors are dropped."""
        found = []
        for each in zip(*(one.equations for one in equations), strict=True):
            own = Proportional.pooled([one.recentred(np.asarray(each[0].centre)) for one in each])
            found.append(own.replace(baseline=own.baseline.replace(slopes=None, variance=None)))
        return equations[0].replace(equations=tuple(found))
