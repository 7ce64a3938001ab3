"""Cause-specific hazards without their rows."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...base.errors import InputError
from ...base.inputs import Label
from ...base.precision import root
from ...base.types import ByTime, Coefs, Floats, Host, Matrix, Scalar, Times, Vector
from ...curves import IncidenceCurves
from ...curves.baseline import Baseline
from ...curves.hazard_path import HazardPath
from ...data.course import ORIGIN, Course
from ...data.relative_risks import bounded_exp
from ...data.risksets import Knots, nudged
from ...data.rows import Rows, Subjects
from ...data.samples import require_times
from ...data.survival_data import SurvivalData
from ...saving.description import Description, FitOptions
from ...saving.disclosure import Disclosure
from ...saving.fields import check_places, require
from ...saving.file import Content
from ..base import Predictor, PredictsIncidence
from ..coefficients import Estimates
from ..cox.model import CoxModel
from ..model import NOT_STORED, Model
from ..steps.model import first_half
from ..steps.proportional import SHOWN_BY_STEPS
from .cause_terms import CauseTerms


class JointBaseline(NamedTuple):
    """All causes' baselines on shared knots, with a column for each cause and level of its own.

    `seen` marks, for each shared stratum, the columns whose level the data had there.
    """

    path: HazardPath
    seen: Bool[Array, "strata columns"] | None = None


class CauseSpecificModel(Model, PredictsIncidence):
    """A Cox model for each cause. Its own `beta`, `centre` and `extra` are empty.

    Attributes:
        hazards: each cause's model, in the order of the causes.
        terms: for each cause, its columns, and those that mark strata of its own.
        joint: the baselines as a fit makes them for its curves. Without it, the `hazards` hold
            theirs as tables.
    """

    hazards: tuple[CoxModel, ...] = eqx.field(kw_only=True, metadata=NOT_STORED)
    terms: tuple[CauseTerms, ...] = eqx.field(static=True, kw_only=True, metadata=NOT_STORED)
    joint: JointBaseline | None = eqx.field(default=None, kw_only=True, metadata=NOT_STORED)

    model = "cause-specific"
    kind = "by cause"
    ends_with_follow_up = True
    disclosure = Disclosure(SHOWN_BY_STEPS)

    def _is_counted(self, place: int) -> bool:
        """Whether that cause is the one in question. With none in question, all are."""
        return self.cause is None or self.cause == self.schema.causes[place]

    def _hazard_model(self, place: int) -> CoxModel:
        """A cause's model, with the labels of its own columns and strata."""
        schema = self.terms[place].schema(self.schema, self.schema.causes[place])
        description = Description(schema, last_time=self.description.last_time)
        return self.hazards[place].replace(description=description)

    def hazard_models(self) -> list[CoxModel]:
        places = filter(self._is_counted, range(len(self.hazards)))
        return [self._hazard_model(place) for place in places]

    def as_seen_by(self, model: Predictor, data: SurvivalData) -> SurvivalData:
        cause = model.schema.causes[0]
        return self.terms[self.schema.causes.index(cause)].data(data, cause)

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, None]:
        place = self.schema.causes.index(self.cause_label(self.cause))
        subjects = self.terms[place].subjects(rows.subjects())
        return self.hazards[place].risk(subjects)[:, None], None

    def curves_for(self, subjects: Subjects) -> IncidenceCurves:
        columns = []
        counted = []
        for place, (hazard, terms) in enumerate(zip(self.hazards, self.terms, strict=True)):
            relative_risk = bounded_exp(hazard.log_relative_risk(terms.subjects(subjects)))
            columns.append(terms.levels(subjects.x) * relative_risk[:, None])
            counted += [self._is_counted(place)] * terms.n_levels
        multipliers = jnp.hstack(columns)

        path, seen = self._joined_tables() if self.joint is None else self.joint
        if seen is not None:  # a level has no baseline in a stratum where the data lacked it
            known = seen[subjects.stratum] | (multipliers == 0)
            multipliers = jnp.where(known, multipliers, jnp.nan)
        return IncidenceCurves(path, multipliers, subjects.stratum, tuple(counted))

    def _joined_tables(self) -> JointBaseline:
        """The steps of all the tables, in order of shared stratum and time."""
        times = []
        strata = []
        columns = []
        steps = []
        width = 0
        for hazard, terms in zip(self.hazards, self.terms, strict=True):
            table = hazard.table
            shared_stratum, level = jnp.divmod(table.stratum, terms.n_levels)
            times.append(table.time)
            strata.append(shared_stratum)
            columns.append(width + level)
            steps.append(table.gains(table.value)[:, 0])
            width += terms.n_levels
        order = jnp.lexsort((jnp.concatenate(times), jnp.concatenate(strata)))
        time, stratum, column, step = (
            jnp.concatenate(parts)[order] for parts in (times, strata, columns, steps)
        )

        # Causes that step at the same time must share a knot, or one would take its share first.
        index = jnp.arange(len(time))
        is_new = (time != jnp.roll(time, 1)) | (stratum != jnp.roll(stratum, 1))
        first_of_tie = lax.cummax(jnp.where(is_new, index, 0))
        jump = jnp.zeros((len(time), width), step.dtype).at[first_of_tie, column].add(step)
        knots = Knots(time, index, jnp.ones_like(index), stratum, self.schema.n_strata)
        return JointBaseline(HazardPath(knots, jump))

    def step_times(self) -> Times:
        return jnp.sort(jnp.concatenate([hazard.table.time for hazard in self.hazards]))

    @property
    def has_errors(self) -> bool:
        return all(hazard.has_errors for hazard in self.hazards)

    def hazard_after(self, course: Course, start: Vector, times: ByTime) -> ByTime:
        incidence = self.curves_for(course.flat()).along(course, start, times)
        return -jnp.log1p(-jnp.minimum(incidence, 1))

    def hazard_along(self, course: Course, times: ByTime) -> ByTime:
        return self.replace(cause=None).hazard_after(course, jnp.full(len(times), ORIGIN), times)

    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        n = len(subjects.x)
        course = Course.constant(subjects)
        return self.error_after(course, jnp.full(n, ORIGIN), jnp.full(n, horizon))

    def error_after(self, course: Course, start: Vector, stop: Vector) -> Vector:
        """The causes, and the steps of each one's baseline, are taken as independent."""
        times = self.step_times()

        def transformed_risk(steps: list[Floats]) -> Scalar:
            """-log(1 - incidence), from one subject's hazard steps for each cause."""
            on_grid = []
            for hazard, step in zip(self.hazards, steps, strict=True):
                places = jnp.searchsorted(times, hazard.table.time)
                on_grid.append(jnp.zeros_like(times).at[places].add(step))
            of_any = sum(on_grid)
            of_cause = sum(step for k, step in enumerate(on_grid) if self._is_counted(k))
            event_free = jnp.exp(jnp.cumsum(jnp.log(jnp.maximum(1 - of_any, 1e-30))))
            incidence = jnp.append(1, event_free[:-1]) @ (of_cause / jnp.maximum(of_any, 1))
            return -jnp.log1p(-incidence)

        def error_of(subject: tuple[Course, Scalar, Scalar]) -> Scalar:
            course, start, stop = subject
            by_cause = [terms.subjects(course.pieces) for terms in self.terms]
            factors = []  # for each cause, pieces x steps: the relative risk, where the piece holds
            steps = []
            for hazard, pieces in zip(self.hazards, by_cause, strict=True):
                table = hazard.table
                time = jnp.asarray(table.time)
                holds = course.piece_at(time)[None] == jnp.arange(course.n_pieces)[:, None]
                holds &= table.stratum[None] == pieces.stratum[:, None]
                holds &= ((time > nudged(start)) & (time <= nudged(stop)))[None]
                factors.append(jnp.exp(hazard.risk(pieces))[:, None] * holds)
                steps.append(factors[-1].sum(0) * table.gains(table.value)[:, 0])
            gradients = jax.grad(transformed_risk)(steps)

            variance = jnp.zeros((), times.dtype)
            for k, hazard in enumerate(self.hazards):
                table = hazard.table
                assert table.slopes is not None and table.variance is not None
                by_baseline = gradients[k] * factors[k].sum(0)
                by_score = factors[k] @ (gradients[k] * table.gains(table.value)[:, 0])
                by_beta = by_score @ (by_cause[k].x - hazard.centre[None])
                by_beta += by_baseline @ table.gains(table.slopes)[:, 0]
                of_baseline = by_baseline**2 @ table.gains(table.variance)[:, 0, 0]
                variance += of_baseline + by_beta @ hazard.cov @ by_beta
            return root(variance)

        return lax.map(error_of, (course, start, stop), batch_size=16)

    def median(self, subjects: Subjects) -> Vector:
        return first_half(self, subjects, self.step_times(), smooth=False)

    def followed_until(self, subjects: Subjects) -> Host:
        pairs = zip(self.hazards, self.terms, strict=True)
        return np.min(
            [hazard.followed_until(terms.subjects(subjects)) for hazard, terms in pairs], 0
        )

    def check_data(self, data: SurvivalData) -> None:
        for cause in self.schema.causes:
            require_times(data.for_cause(cause))

    def estimates(self) -> Estimates:
        return estimates_by_cause(
            {hazard.schema.causes[0]: hazard.estimates() for hazard in self.hazard_models()},
            named=self.cause is None,
        )

    @classmethod
    def pooled(cls, models: Sequence[Self]) -> Self:
        """The spread between the tables makes the steps dependent, so the errors are dropped."""
        hazards = []
        for of_cause in zip(*(model.hazards for model in models), strict=True):
            centre = np.asarray(of_cause[0].centre)
            hazard = CoxModel.pooled([model.recentred(centre) for model in of_cause])
            hazards.append(hazard.with_table(hazard.table.replace(slopes=None, variance=None)))
        return models[0].replace(hazards=tuple(hazards))

    def baselines(self) -> list[Baseline]:
        return [hazard.table for hazard in self.hazards]

    def with_pooled_errors(self, horizons: Host | None) -> Self:
        exits = self.description.exits or [None] * len(self.hazards)
        pairs = zip(self.hazards, exits, strict=True)
        late = self.description.first_entry is not None
        return self.replace(
            hazards=tuple(hazard.pooled_over(exits, horizons, late) for hazard, exits in pairs)
        )

    def only_at(self, horizons: Host) -> Self:
        raise InputError(
            "A cause's incidence rests on every cause's hazard at all earlier times, so this model "
            "cannot be cut to some horizons. A `fine_gray` fit can."
        )

    def fit_options(self) -> FitOptions:
        return self.hazards[0].fit_options()

    def with_fit_options(self, options: FitOptions) -> Self:
        return self.replace(
            hazards=tuple(hazard.with_fit_options(options) for hazard in self.hazards)
        )

    def written_fields(self) -> Content:
        return super().written_fields() | {
            "equations": [hazard.written_fields() for hazard in self.hazards],
            "terms": self.terms,
            "cause": None,
        }

    @classmethod
    def read_fields(cls, equation: Content, widened: bool) -> Content:
        rest = dict(equation)
        require(rest.pop("cause", None) is None, "cause")
        of_each_cause = rest.pop("equations")
        hazards = [CoxModel(**CoxModel.read_fields(stored, widened)) for stored in of_each_cause]
        terms = [CauseTerms(*map(tuple, places)) for places in rest.pop("terms")]
        by_cause = {"hazards": tuple(hazards), "terms": tuple(terms)}
        return super().read_fields(rest, widened) | by_cause

    def check_fields(self) -> None:
        self.check_parameters(slopes=0, extra=0)
        require(len(self.hazards) == len(self.terms) == len(self.schema.causes) > 0, "equations")
        for place, terms in enumerate(self.terms):
            check_places(terms.columns + terms.indicators, self.schema.p, "terms")
            self._hazard_model(place).check_fields()


def estimates_by_cause(parts: dict[Label, Estimates], named: bool) -> Estimates:
    """One cause's coefficients after another's; if `named`, each name opens with its cause."""
    names: list[str] = []
    for cause, part in parts.items():
        names += [f"{cause}: {name}" if named else name for name in part.names]
    values = np.concatenate([part.values for part in parts.values()])
    errors = np.concatenate([part.errors for part in parts.values()])
    return Estimates(tuple(names), values, errors)
