"""A model without rows. It ranks, predicts and is saved; each family has a subclass."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from os import PathLike
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..backend.jit import Labelled, compiled
from ..backend.modules import replaced
from ..base.errors import InputError, choose
from ..base.frames import Columns, Tabular
from ..base.text import Section
from ..base.types import Array, Coefs, Floats, Host, Numbers, Scalar, TimeLike, Vector
from ..curves.baseline import Baseline, between_imputations
from ..data.course import Course
from ..data.periods import cuts_of
from ..data.risksets import lies_past
from ..data.rows import Subjects
from ..data.samples import require_times
from ..data.schema import Schema
from ..data.survival_data import SurvivalData
from ..new_rows.subjects import predicted
from ..new_rows.typical import rounded_medians
from ..saving import fields, file
from ..saving.description import Description, FitOptions
from ..saving.disclosure import Disclosure, say_what_remains
from ..saving.file import Content
from .asked_curves import AskedForCurves
from .base import PredictsCurves
from .coefficients import Estimates, wald_table
from .margins import with_margins_noted
from .slopes import Slopes
from .structure import LinearScore

# The metadata of a field that a file's `equation` does not hold.
NOT_STORED = {"stored": False}

_LISTED = (
    "model names coef se horizons survival cumulative_hazard incidence linear_predictor save "
    "to_pandas"
)

FAMILIES: dict[str, type["Model"]] = {}  # every class that a file can name


class Model(Tabular, Labelled, AskedForCurves, PredictsCurves):
    """A model without the rows that it came from. It predicts, and is evaluated with `data=`.

    `load`, `recalibrate` and `pool` give one. A frailty model's curves are for a new cluster.
    """

    beta: Coefs  # the columns' coefficients, zero where they have none
    centre: Coefs  # the columns' values at which the baseline is given
    extra: Floats  # the other parameters that do not change in time
    cov: Floats | None = None  # of `beta` and then `extra`
    # When each stratum's follow-up ends. A file of format 1 does not say.
    ends: Float[Array, " strata"] | None = eqx.field(default=None, kw_only=True)
    description: Description = eqx.field(
        static=True, default=Description(), kw_only=True, metadata=NOT_STORED
    )

    kind: ClassVar[str]  # the form of its `equation` in a file
    disclosure: ClassVar[Disclosure | None] = None  # what such a file shows of the subjects

    def __init_subclass__(cls) -> None:
        """A subclass that names its `model` can be loaded. It cannot take a name of survjax's."""
        if "model" not in vars(cls):
            return
        holder = FAMILIES.get(cls.model)
        if holder is None or not holder.__module__.startswith("survjax."):
            FAMILIES[cls.model] = cls
        elif holder.__module__ != cls.__module__:
            raise TypeError(f"'{cls.model}' names one of survjax's own models; choose another.")

    # What each family says, beside `ranking` and `curves_for`.

    @abc.abstractmethod
    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        """The standard error of -log(1 - risk), by the delta method."""

    @abc.abstractmethod
    def median(self, subjects: Subjects) -> Vector:
        """When the risk reaches a half; NaN if it does not."""

    # From a later start, or with covariates that change.

    def error_after(self, course: Course, start: Vector, stop: Vector) -> Vector:
        """The standard error of `hazard_after`, by one time for each subject."""
        raise InputError(f"The {self.model} model gives no interval from a later start.")

    def step_times(self) -> Floats | None:
        """Those at which its curves can jump, in order; None if they are smooth."""
        return None

    def recentred(self, centre: Host) -> Self:
        """The same curves, from a baseline at another centre."""
        if not np.array_equal(centre, self.centre):
            raise InputError(f"The {self.model} model cannot move its baseline to another centre.")
        return self

    def ratio_name(self) -> str | None:
        """What the exponential of a difference in its linear predictor is, if it is a ratio."""
        return None

    def effect_name(self) -> str:
        """What its linear predictor measures."""
        ratio = self.ratio_name()
        return "effect" if ratio is None else f"log {ratio}"

    # What users see.

    @property
    def horizons(self) -> tuple[float, ...] | None:
        """The only times at which it predicts, if it was saved for some."""
        return self.description.horizons

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return tuple(self.estimates().names)

    @property
    def coef(self) -> Host:
        """The coefficients, with zero for a column that has none."""
        return self.estimates().values

    @property
    def se(self) -> Host:
        """Their standard errors."""
        return self.estimates().errors

    def linear_predictor(self, new: object = None, *, missing: str = "refuse") -> Vector:
        """Xβ plus any offset, for new rows, with no centring."""
        if not isinstance(self, LinearScore):
            raise InputError(f"This {self.model} model has no single linear predictor.")
        intercept = np.asarray(self.intercept(), self.beta.dtype)

        def predict(subjects: Subjects) -> Vector:
            return _linear_predictor(intercept, self.beta, subjects)

        return predicted(self.schema, new, ..., missing, predict)

    def save(
        self,
        path: str | PathLike[str],
        *,
        horizons: TimeLike | None = None,
        exact_limits: bool = False,
    ) -> None:
        """As a fit's. Saving a model from a file of format 1 pools its errors."""
        choose("exact_limits", exact_limits, (False, True))
        target = file.writable(path)
        times = None
        if horizons is not None:
            times = self.description.checked_cut(self.schema.labels.as_time(horizons))

        needed = times
        if times is not None:  # the hazard up to a horizon is added up period by period
            cuts = cuts_of(self.schema.labels)
            needed = np.union1d(times, cuts[lies_past(times[-1], cuts)])

        model = self
        if self.baselines() and not exact_limits and not self.description.errors_pooled:
            model = model.with_pooled_errors(needed).described(errors_pooled=True)
        if not exact_limits:
            medians = rounded_medians(self.description.typical, self.description.ranges)
            model = model.described(typical=medians)
        if times is not None and needed is not None:
            kept = tuple(times.tolist())
            model = model.only_at(needed).described(horizons=kept, last_time=kept[-1])

        content = {
            "model": model.model,
            "equation": model.written_fields(),
            "options": model.fit_options()._asdict(),
        }
        file.write(content | model.description.content(), target)
        if model.disclosure is not None:
            say_what_remains(model.disclosure, model.baselines(), model.description, target)

    def estimates(self) -> Estimates:
        count = len(self.beta)
        errors = np.full(count, np.nan)
        if self.cov is not None:
            errors = np.sqrt(np.diag(np.asarray(self.cov))[:count])
        # A column without a coefficient has a variance of zero.
        errors = np.where(errors > 0, errors, np.nan)
        return Estimates(self.schema.names[:count], np.asarray(self.beta), errors)

    def title(self) -> str:
        return self.description.title

    def sections(self) -> list[Section]:
        lines = [self.title()]
        design = self.schema.labels.design or self.schema.labels.undivided
        if design is not None:
            lines.append(design.formula)
        lines += self.description.history
        if self.horizons:
            lines.append(f"It predicts at the horizons {list(self.horizons)} only.")
        sections: list[Section] = ["\n".join(lines)]
        if self.names:
            sections.append(with_margins_noted(wald_table(*self.estimates()), self))
        if self.names and np.isnan(self.se).all():
            sections.append(
                "The coefficients have no standard errors: they come from a lasso, or a "
                "recalibration took them as known."
            )
        return sections

    def _frame(self) -> Columns:
        return Columns({"estimate": self.coef, "se": self.se}, self.names, "term")

    def _single(self) -> bool:
        """A model that a fit makes on the way to its curves has no names to show."""
        return self.beta.ndim == 1 and len(self.schema.names) >= len(self.beta)

    def __dir__(self) -> list[str]:
        """What the manual lists."""
        return _LISTED.split()

    # Arrays cannot be hashed, and users keep models in sets and dicts.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    # What it knows of its rows.

    @property
    def schema(self) -> Schema:
        return self.description.schema

    def anonymous(self) -> Self:
        return replaced(self, description=self.description.anonymous())

    def described(self, **changes: object) -> Self:
        return replaced(self, description=replaced(self.description, **changes))

    def kept_horizons(self) -> tuple[float, ...]:
        return self.horizons or ()

    def check_times(self, times: Numbers) -> None:
        self.description.check_times(times)

    def check_data(self, data: SurvivalData) -> None:
        require_times(data)

    def follow_up_end(self) -> float:
        return self.description.last_time

    def followed_until(self, subjects: Subjects) -> Host:
        """Infinite if the file did not say."""
        if self.ends is None:
            return np.full(len(subjects.x), np.inf)
        return np.asarray(self.ends, float)[np.asarray(subjects.stratum)]

    # Its parameters.

    @property
    def has_errors(self) -> bool:
        return self.cov is not None

    def replace(self, **changes: object) -> Self:
        return replaced(self, **changes)

    def intercept(self) -> Scalar | float:
        return 0.0

    def parameters(self) -> Host:
        return np.concatenate([self.beta, self.extra])

    def column_of_parameters(self) -> Host:
        """The column whose effect each of the `parameters` is, or -1."""
        return np.append(np.arange(len(self.beta)), np.full(len(self.extra), -1))

    def slopes_with_errors(self) -> Slopes | None:
        if self.cov is None:
            return None
        every = Slopes(self.parameters(), np.asarray(self.cov), self.column_of_parameters())
        return every.of_columns(range(len(self.beta)))

    def with_parameters(self, values: Floats | Host) -> Self:
        count = len(self.beta)
        return self.replace(beta=values[:count], extra=values[count:])

    def mapped(self, change: Callable[[Host], Host]) -> Self:
        """The model after a linear change of its parameters."""
        old = self.parameters()
        # A linear map's columns are the images of the unit vectors.
        images = [change(unit) for unit in np.eye(len(old))]
        matrix = np.array(images).reshape(len(old), -1).T
        return self.with_parameters(change(old)).with_errors_mapped(matrix)

    def with_errors_mapped(self, matrix: Host) -> Self:
        """Its errors, once the parameters are this matrix times the present ones."""
        if self.cov is None:
            return self
        return self.replace(cov=matrix @ np.asarray(self.cov) @ matrix.T)

    def spread_over(self, beta: Host, centre: Host, fixed: bool) -> Self:
        """From a model of the score (x - centre) beta, the same in terms of x.

        The score was its only column, or if `fixed` an offset.
        """
        width = len(self.beta)
        at_zero = self.recentred(np.zeros(width))
        matrix = np.zeros((len(beta) + len(self.extra), width + len(self.extra)))
        matrix[: len(beta), :width] = beta[:, None]
        matrix[len(beta) :, width:] = np.eye(len(self.extra))
        slopes = beta if fixed else at_zero.beta[0] * beta
        return at_zero.with_errors_mapped(matrix).replace(beta=slopes, centre=centre)

    def check_poolable(self, other: Self) -> None:
        if other.schema.labels.strata != self.schema.labels.strata:
            raise InputError(
                "The tables have different strata, so their baselines cannot be pooled."
            )

    @classmethod
    def pooled(cls, models: Sequence[Self]) -> Self:
        """By Rubin's rules, for models of one shape and centre."""
        values = np.array([model.parameters() for model in models])
        cov = None
        if all(model.cov is not None for model in models):
            within = np.mean([np.asarray(model.cov) for model in models], 0)
            cov = within + between_imputations(values, values)
        ends = np.min([np.asarray(model.ends) for model in models], 0)
        return models[0].with_parameters(values.mean(0)).replace(cov=cov, ends=ends)

    # Its file.

    def baselines(self) -> list[Baseline]:
        """Its step baselines, which rest on single subjects."""
        return []

    def with_pooled_errors(self, horizons: Host | None) -> Self:
        """The same risks, with errors of those baselines that hold no subject's covariates."""
        return self

    def only_at(self, horizons: Host) -> Self:
        """The model without the times that these horizons do not need."""
        if self.ends is None:
            return self
        reached = ~lies_past(horizons[None], np.asarray(self.ends)[:, None])
        ends = np.where(reached, horizons[None], 0).max(1)
        return self.replace(ends=ends.astype(self.ends.dtype))

    def fit_options(self) -> FitOptions:
        return FitOptions()

    def with_fit_options(self, options: FitOptions) -> Self:
        return self

    @classmethod
    def stored_fields(cls) -> dict[str, dataclasses.Field[object]]:
        """By their keys in a file's `equation`, where `beta` is called "coef"."""
        stored = {}
        for field in dataclasses.fields(cls):
            # The cause in question is the choice of whoever asks, and no part of the model.
            if field.metadata.get("stored", True) and field.name != "cause":
                key = "coef" if field.name == "beta" else field.name
                stored[key] = field
        return stored

    def written_fields(self) -> Content:
        """Its numbers, as a file holds them."""
        stored = self.stored_fields().items()
        values = {key: fields.written(getattr(self, field.name)) for key, field in stored}
        return {"kind": self.kind} | values

    @classmethod
    def read_fields(cls, equation: Content, widened: bool) -> Content:
        """The fields that `written_fields` gave; `widened` is as in `fields.read`."""
        fields.require(equation["kind"] == cls.kind, "equation")
        stored = cls.stored_fields()
        values = {}
        for key in equation.keys() - {"kind"}:
            field = stored[key]
            if field.metadata.get("static") and isinstance(equation[key], dict):
                raise ValueError(f"`{key}` cannot be an array")
            values[field.name] = fields.read(equation[key], key, widened)
        return values

    @classmethod
    def class_for(cls, equation: Content) -> type["Model"]:
        """The class that reads a file of this family."""
        return cls

    def check_fields(self) -> None:
        """Raise a `ValueError` that names the first field which survjax cannot have written."""
        self.check_parameters(self.schema.p, np.size(self.extra))

    def check_parameters(self, slopes: int, extra: int) -> None:
        fields.check_array(self.beta, "coef", (slopes,))
        fields.check_array(self.centre, "centre", (slopes,))
        fields.check_array(self.extra, "extra", (extra,))
        fields.check_array(self.ends, "ends", (self.schema.n_strata,), optional=True)
        fields.check_array(self.cov, "cov", (slopes + extra,) * 2, optional=True)
        if self.cov is not None:
            variances = np.diag(self.cov)
            rounding = 1e-6 * np.abs(variances).max(initial=0)
            fields.require(np.all(variances >= -rounding), "cov")


@compiled
def _linear_predictor(intercept: Scalar | Host, beta: Coefs, subjects: Subjects) -> Vector:
    offset = 0.0 if subjects.offset is None else subjects.offset
    return intercept + subjects.x @ beta + offset
