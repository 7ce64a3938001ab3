"""A Cox model for each cause's hazard, and the incidences that they give together."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...backend.tracing import as_float, backend, is_traced
from ...base.choices import TIES
from ...base.errors import FitError, InputError, choose
from ...base.inputs import Label
from ...base.text import Table
from ...base.types import Array, Columns, Host, Numbers, Scalar
from ...curves.hazard_path import HazardPath
from ...data.causes import cause_label
from ...data.risksets import Knots, tie_sum
from ...data.rows import Subjects
from ...data.samples import basis_columns, refuse_frailty, require_times
from ...data.survival_data import SurvivalData, require_data
from ...new_rows.subjects import aligned
from ...saving.description import Description
from ...saving.privacy import Exits
from ..base import Predictor, PredictsIncidence
from ..coefficients import Estimates, hazard_ratio_table
from ..cox.fit import CoxFit, cox
from ..fit import HoldsModel, checked
from ..held import Coefficients, in_order
from ..penalties import checked_penalty, of_columns
from ..steps.tabulation import has_independent_rows
from ..wald import HasWaldTest
from .cause_specific_model import CauseSpecificModel, JointBaseline, estimates_by_cause
from .cause_terms import CauseTerms, terms_by_cause


class CauseSpecificFit(HasWaldTest, HoldsModel, PredictsIncidence):
    """A Cox fit for each cause, with the other causes as censoring.

    `incidence` gives a cause's risk, and `survival` the chance of no event at all.

    Attributes:
        fits: each cause's `CoxFit`, under its label.
    """

    fits: dict[Label, CoxFit]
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
        return tuple(terms.columns for terms in self.terms)

    def refit(self, data: SurvivalData) -> "CauseSpecificFit":
        if require_data(data).p < self.data.p:
            if is_traced(data):
                raise InputError("The causes' formulas added columns, so resample `fit.data`.")
            data = aligned(self.data, data)
        if not self.held:
            return super().refit(data)
        self.check_data(data)
        fits = {cause: fit.held_on(self.as_seen_by(fit, data)) for cause, fit in self.fits.items()}
        return checked(self._with_fits(data, fits))

    def hazard_models(self) -> list[Predictor]:
        return [*self._focused()]

    def _focused(self) -> list[CoxFit]:
        return [self.fits[cause] for cause in self._in_focus()]

    def specification(self) -> Hashable:
        strata = tuple(len(terms.indicators) for terms in self.terms)
        return type(self), strata, *(fit.specification() for fit in self._focused())

    def _in_focus(self) -> tuple[Label, ...]:
        return self.data.causes if self.cause is None else (self.cause,)

    def as_seen_by(self, model: Predictor, data: SurvivalData) -> SurvivalData:
        cause = model.schema.causes[0]
        return self.terms[self.data.causes.index(cause)].data(data, cause)

    def check_data(self, data: SurvivalData) -> None:
        for cause in self.data.causes:
            require_times(data.for_cause(cause))

    def solve(self, data: SurvivalData, *, warm: bool) -> "CauseSpecificFit":
        fits = {
            cause: fit.solve(self.as_seen_by(fit, data), warm=warm)
            for cause, fit in self.fits.items()
        }
        return self._with_fits(data, fits)

    def _with_fits(self, data: SurvivalData, fits: dict[Label, CoxFit]) -> "CauseSpecificFit":
        return dataclasses.replace(_joined(data, fits, self.terms), cause=self.cause)

    @property
    def held(self) -> bool:
        return any(fit.held for fit in self.fits.values())

    def at_coefficients(
        self, coef: Coefficients | Mapping[Label, Coefficients]
    ) -> "CauseSpecificFit":
        """`coef` is a dict by cause, or has a value for each of all the `names`."""
        causes = self.data.causes
        by_cause: Mapping[Label, Coefficients]
        if isinstance(coef, Mapping) and set(coef) == set(causes):
            by_cause = cast(Mapping[Label, Coefficients], coef)
        else:
            names = dataclasses.replace(self, cause=None).names
            edges = np.cumsum([fit.data.p for fit in self._each()])[:-1]
            parts = jnp.split(in_order(cast(Coefficients, coef), names), edges)
            by_cause = dict(zip(causes, parts, strict=True))
        fits = {cause: self.fits[cause].with_coef(by_cause[cause]) for cause in causes}
        return self._with_fits(self.data, fits)

    def nan_if_failed(self) -> "CauseSpecificFit":
        fits = {cause: fit.nan_if_failed() for cause, fit in self.fits.items()}
        return dataclasses.replace(self, fits=fits)

    def narrowed(self, columns: Sequence[int]) -> "CauseSpecificFit":
        fits = {}
        for cause, its_columns in zip(self.data.causes, self.columns, strict=True):
            kept = [place for place, column in enumerate(its_columns) if column in columns]
            fits[cause] = self.fits[cause].narrowed(kept)
        narrow = tuple(terms.among(columns) for terms in self.terms)
        return dataclasses.replace(self, fits=fits, terms=narrow)

    def _each(self) -> list[CoxFit]:
        """In the order of the causes, which a dict that went through JAX need not keep."""
        return [self.fits[cause] for cause in self.data.causes]

    def fitted_model(self) -> CauseSpecificModel:
        nothing = as_float(np.zeros(0))
        return CauseSpecificModel(
            beta=nothing,
            centre=nothing,
            extra=nothing,
            hazards=tuple(fit.fitted_model() for fit in self._each()),
            terms=self.terms,
            cause=self.cause,
            description=Description(self.schema),
        )

    def model_with_baseline(self) -> CauseSpecificModel:
        """Each cause's steps move to the shared rows, so that all causes have the same knots."""
        rows = self.data.rows
        hazards = []
        jumps = []
        seen = []
        for fit, terms in zip(self._each(), self.terms, strict=True):
            hazard = fit.model_with_baseline()
            hazards.append(hazard)
            levels = terms.levels(rows.x)
            # Each cause sorts its ties and its own strata in its own way.
            steps = hazard.path.jump[fit.data.rows.place[rows.order]] * rows.real[:, None]
            leads_its_tie = jnp.arange(rows.size) == rows.tie_start
            jumps.append(leads_its_tie[:, None] * tie_sum(rows, steps * levels))
            if terms.indicators:
                seen.append(rows.stratum_sum(rows.base[:, None] * levels) > 0)
            else:
                seen.append(jnp.ones((rows.n_strata, 1), bool))
        path = HazardPath(Knots.at_exits(rows), jnp.hstack(jumps))
        has_own_strata = any(terms.indicators for terms in self.terms)
        joint = JointBaseline(path, jnp.hstack(seen) if has_own_strata else None)
        return self.fitted_model().replace(hazards=tuple(hazards), joint=joint)

    def followed_until(self, subjects: Subjects) -> Host:
        pairs = zip(self._each(), self.terms, strict=True)
        return np.min([fit.followed_until(terms.subjects(subjects)) for fit, terms in pairs], 0)

    def model_with_errors(self, errors: bool) -> CauseSpecificModel:
        """The causes' estimates are independent only for independent, unpenalised rows."""
        fits = self._each()
        errors = errors and has_independent_rows(self.data.rows) and fits[0].penalty is None
        hazards = tuple(fit.model_with_errors(errors) for fit in fits)
        return self.fitted_model().replace(hazards=hazards)

    def exits(self) -> tuple[Exits, ...]:
        return tuple(exits for fit in self._each() for exits in fit.exits())

    def wald(self, given: tuple[int, ...] = ()) -> tuple[Scalar, Scalar] | None:
        """The causes' statistics add up, as do their degrees of freedom."""
        of_each_cause = [fit.wald(given) for fit in self._focused()]
        tests = [test for test in of_each_cause if test is not None]
        if not tests:
            return None
        xp = backend(tests)
        statistic = sum(xp.asarray(statistic) for statistic, _ in tests)
        df = sum(xp.asarray(df) for _, df in tests)
        return jax.device_put((statistic, df))

    def degrees_of_freedom(self) -> float:
        return sum(fit.degrees_of_freedom() for fit in self._focused())

    def title(self) -> str:
        return f"Cause-specific {self._focused()[0].title()}"

    def title_in_a_sentence(self) -> str:
        return f"Cause-specific {self._focused()[0].title_in_a_sentence()}"

    def estimates(self) -> Estimates:
        parts = {cause: Estimates(*self.fits[cause].estimates()) for cause in self._in_focus()}
        return estimates_by_cause(parts, named=self.cause is None)

    def remarks(self) -> list[str]:
        return [
            f"Cause {cause} has {self.data.labels.terms[terms.indicators[0]]}."
            for cause, terms in zip(self.data.causes, self.terms, strict=True)
            if terms.indicators and cause in self._in_focus()
        ]

    def table(self, level: float = 0.95) -> Table:
        in_basis = [flag for fit in self._focused() for flag in basis_columns(fit.data.labels)]
        return hazard_ratio_table(*self.estimates(), level, in_basis)

    def problems(self) -> list[str]:
        return [
            f"Cause {cause}: {line}" for cause, fit in self.fits.items() for line in fit.problems()
        ]


def _joined(
    data: SurvivalData, fits: dict[Label, CoxFit], terms: tuple[CauseTerms, ...]
) -> CauseSpecificFit:
    xp = backend(fits)

    def by_column(flags_of: Callable[[CoxFit], Columns], absent: bool) -> Bool[Array, "causes p"]:
        """A flag of each cause's fit, causes x all the columns; `absent` where it lacks one."""
        rows = []
        for cause, cause_terms in zip(data.causes, terms, strict=True):
            flags = xp.append(xp.asarray(flags_of(fits[cause])), absent)
            places = np.full(data.p, -1)  # which reads the appended flag
            places[list(cause_terms.columns)] = np.arange(len(cause_terms.columns))
            rows.append(flags[places])
        return xp.stack(rows)

    status = functools.reduce(xp.maximum, [xp.asarray(fit.status) for fit in fits.values()])
    aliased = by_column(lambda fit: fit.aliased, absent=True).all(0)
    diverging = by_column(lambda fit: fit.diverging, absent=False).any(0)
    status, aliased, diverging = jax.device_put((status, aliased, diverging))
    return CauseSpecificFit(data, status, aliased, diverging, fits, terms)


def cause_specific(
    data: SurvivalData,
    *,
    formulas: Mapping[Label, str | Sequence[str]] | None = None,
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
    for cause, cause_terms in zip(data.causes, terms, strict=True):
        its_penalty = of_columns(penalty, np.array(cause_terms.columns, int))
        try:
            its_data = cause_terms.data(data, cause)
            fits[cause] = cox(its_data, ties=ties, robust=robust, penalty=its_penalty)
        except (InputError, FitError) as error:
            raise type(error)(f"Cause {cause}: {error}") from None
    return _joined(data, fits, terms)
