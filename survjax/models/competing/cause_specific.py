"""A Cox model for each cause's hazard, and the incidences that they give together."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.tracing import as_float, backend, is_traced, take
from ...base.choices import TIES
from ...base.errors import FitError, InputError, choose
from ...base.text import Table
from ...base.types import Coefs, Floats, Host, Matrix, Numbers, Scalar
from ...curves import IncidenceCurves
from ...curves.hazard_path import HazardPath
from ...data.causes import cause_label
from ...data.risksets import Knots, tie_sum
from ...data.rows import Rows, Subjects
from ...data.samples import refuse_frailty, require_times
from ...data.survival_data import SurvivalData, require_data
from ...new_rows.subjects import aligned
from ..base import Predictor, PredictsIncidence
from ..cause_terms import CauseTerms, terms_by_cause
from ..cox.fit import CoxFit, cox
from ..equations import ByCause
from ..equations.estimation import has_independent_rows
from ..linear import checked_penalty, hazard_ratio_table
from ..wald import HasWaldTest


class CauseSpecificFit(HasWaldTest, PredictsIncidence):
    """A Cox fit for each cause, with the other causes as censoring.

    `incidence` gives a cause's risk, and `survival` the chance of no event at all.

    Attributes:
        fits: each cause's `CoxFit`, under its label.
    """

    fits: dict[Any, CoxFit]
    terms: tuple[CauseTerms, ...] = eqx.field(static=True)

    model = "cause-specific"
    ends_with_follow_up = True
    default_measures = ("kent_oquigley", "rank_r2", "concordance", "auc", "ipa")
    _listed = "names fits"

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient, after its cause."""
        return tuple(
            name if self.cause is not None else f"{cause}: {name}"
            for cause in self._in_focus()
            for name in self.fits[cause].names
        )

    @property
    def columns(self) -> tuple[tuple[int, ...], ...]:
        return tuple(own.columns for own in self.terms)

    def refit(self, data: SurvivalData) -> "CauseSpecificFit":
        if require_data(data).p < self.data.p:
            if is_traced(data):
                raise InputError("The causes' formulas added columns, so resample `fit.data`.")
            data = aligned(self.data, data)
        return super().refit(data)

    def hazard_models(self) -> list[Predictor]:
        return [*self._focused()]

    def _focused(self) -> list[CoxFit]:
        return [self.fits[cause] for cause in self._in_focus()]

    def specification(self) -> Hashable:
        strata = tuple(len(own.indicators) for own in self.terms)
        return type(self), strata, *(fit.specification() for fit in self._focused())

    def _in_focus(self) -> tuple[Any, ...]:
        return self.data.causes if self.cause is None else (self.cause,)

    def as_seen_by(self, model: Predictor, data: SurvivalData) -> SurvivalData:
        cause = model.data.causes[0]
        return self.terms[self.data.causes.index(cause)].data(data, cause)

    def check_data(self, data: SurvivalData) -> None:
        for cause in self.data.causes:
            require_times(data.for_cause(cause))

    def solve(self, data: SurvivalData, *, warm: bool) -> "CauseSpecificFit":
        fits = {c: f.solve(self.as_seen_by(f, data), warm=warm) for c, f in self.fits.items()}
        return dataclasses.replace(_joined(data, fits, self.terms), cause=self.cause)

    def nan_if_failed(self) -> "CauseSpecificFit":
        return dataclasses.replace(self, fits={c: f.nan_if_failed() for c, f in self.fits.items()})

    def narrowed(self, columns: Sequence[int]) -> "CauseSpecificFit":
        places = [[k for k, j in enumerate(own) if j in columns] for own in self.columns]
        pairs = zip(self.data.causes, places, strict=True)
        return dataclasses.replace(
            self,
            fits={cause: self.fits[cause].narrowed(kept) for cause, kept in pairs},
            terms=tuple(own.among(columns) for own in self.terms),
        )

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, None]:
        place = self.data.causes.index(cause_label(self.data.rows, self.cause))
        own = self.terms[place].subjects(rows.subjects())
        return self.fits[self.data.causes[place]].risk(own)[:, None], None

    def curves_for(self, subjects: Subjects) -> IncidenceCurves:
        parts = {cause: self._steps(cause, subjects) for cause in self.data.causes}
        jumps, risks = (jnp.hstack(each) for each in zip(*parts.values(), strict=True))
        counted = tuple(
            c in self._in_focus() for c, (jump, _) in parts.items() for _ in range(jump.shape[1])
        )
        path = HazardPath(Knots.at_exits(self.data.rows), jumps)
        return IncidenceCurves(path, risks, subjects.stratum, counted)

    def followed_until(self, subjects: Subjects) -> Host:
        pairs = zip(self.data.causes, self.terms, strict=True)
        return np.min([self.fits[c].followed_until(own.subjects(subjects)) for c, own in pairs], 0)

    def _steps(self, cause: Any, subjects: Subjects) -> tuple[Floats, Floats]:
        """A cause's baseline steps and the subjects' multipliers; a column for each level."""
        rows = self.data.rows
        own = self.terms[self.data.causes.index(cause)]
        fit = self.fits[cause]
        curves = fit.curves_for(own.subjects(subjects))
        levels = own.levels(rows.x)
        jump = curves.path.jump[fit.data.rows.place[rows.order]] * rows.real[:, None]
        jumps = (jnp.arange(rows.size) == rows.tie_start)[:, None] * tie_sum(rows, jump * levels)
        member = own.levels(subjects.x)
        if own.indicators:  # a level has no baseline in a stratum where the data lack it
            seen = rows.stratum_sum(rows.base[:, None] * levels)[subjects.stratum] > 0
            member = jnp.where(seen | (member == 0), member, jnp.nan)
        return jumps, member * curves.multipliers(curves.score)

    def equation(self, errors: bool = True) -> ByCause:
        fits = [self.fits[cause] for cause in self.data.causes]
        errors &= has_independent_rows(self.data.rows) and fits[0].penalty is None
        each = tuple(fit.equation(errors) for fit in fits)
        return ByCause(nothing := as_float(np.zeros(0)), nothing, nothing, None, each, self.terms)

    def wald(self, given: tuple[int, ...] = ()) -> tuple[Scalar, Scalar] | None:
        tests: Any = [fit.wald(given) for fit in self._focused()]
        xp = backend(tests)
        statistic, df = (sum(map(xp.asarray, parts)) for parts in zip(*tests, strict=True))
        return jax.device_put((statistic, df))

    def degrees_of_freedom(self) -> float:
        return sum(fit.degrees_of_freedom() for fit in self._focused())

    def title(self) -> str:
        return f"Cause-specific {self._focused()[0].title()}"

    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        parts = {cause: self.fits[cause].estimates() for cause in self._in_focus()}

        coef, se = (np.concatenate([part[k] for part in parts.values()]) for k in (1, 2))
        return self.names, coef, se

    def remarks(self) -> list[str]:
        return [
            f"Cause {cause} has {self.data.labels.terms[own.indicators[0]]}."
            for cause, own in zip(self.data.causes, self.terms, strict=True)
            if own.indicators and cause in self._in_focus()
        ]

    def table(self, level: float = 0.95) -> Table:
        return hazard_ratio_table(*self.estimates(), level)

    def problems(self) -> list[str]:
        return [f"Cause {c}: {line}" for c, fit in self.fits.items() for line in fit.problems()]


def _joined(
    data: SurvivalData, fits: dict[Any, CoxFit], terms: tuple[CauseTerms, ...]
) -> CauseSpecificFit:
    xp = backend(fits)
    columns = [own.columns for own in terms]

    def by_column(name: str, absent: bool) -> Any:
        """A flag of each cause's fit, causes x all the columns."""
        padded = [xp.append(xp.asarray(getattr(fits[c], name)), absent) for c in data.causes]
        places = [[own.index(j) if j in own else -1 for j in range(data.p)] for own in columns]
        return xp.stack([flags[np.array(k, int)] for flags, k in zip(padded, places, strict=True)])

    status = functools.reduce(xp.maximum, [xp.asarray(fit.status) for fit in fits.values()])
    flags = status, by_column("aliased", True).all(0), by_column("diverging", False).any(0)
    status, aliased, diverging = jax.device_put(flags)
    return CauseSpecificFit(data, status, aliased, diverging, fits, terms)


def cause_specific(
    data: SurvivalData,
    *,
    formulas: Mapping[Any, str | Sequence[str]] | None = None,
    ties: str = "efron",
    robust: bool | None = None,
    penalty: Numbers | None = None,
) -> CauseSpecificFit:
    """Fit a Cox model to each cause's hazard, as R's `riskRegression::CSC` does.

    Args:
        data: outcomes with causes, read with `censored=`. Its formula is each cause's by default.
        formulas: for some causes, a right-hand side of their own, such as `{2: "age * sex"}`, or a
            list of the data's columns. It may add `strata()`. All causes share the data's rows,
            strata, clusters and offset.
        ties: as in `cox`.
        robust: as in `cox`.
        penalty: as in `cox`; one for each column means each of `fit.data`'s.

    Examples:
        >>> both = sj.cause_specific(causes, formulas={"death": "age"})
        >>> risks = both.incidence([120], {"age": [70], "mspike": [1.5]}, cause="progression")
    """
    choose("ties", ties, TIES)
    refuse_frailty(data, "cause_specific")
    rows = require_data(data).rows
    cause_label(rows, rows.causes[0] if rows.causes else None)
    data, terms = terms_by_cause(data, formulas or {})
    penalty = checked_penalty(penalty, data)
    fits = {}
    for cause, own in zip(data.causes, terms, strict=True):
        each = take(penalty, np.array(own.columns, int)) if np.ndim(penalty) else penalty  # type: ignore[arg-type]
        try:
            fits[cause] = cox(own.data(data, cause), ties=ties, robust=robust, penalty=each)
        except (InputError, FitError) as error:
            raise type(error)(f"Cause {cause}: {error}") from None
    return _joined(data, fits, terms)
