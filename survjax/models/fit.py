"""What every fit offers, to users and to the measures."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, nan_unless
from ..base.errors import FitError, InputError, quoted, warn
from ..base.status import Status
from ..base.text import Printable, Section, Table, data_frame
from ..base.tracing import backend, is_traced
from ..base.types import (
    ByTime,
    Coefs,
    Columns,
    Count,
    Flag,
    Host,
    Matrix,
    Scalar,
    TimeLike,
    Times,
)
from ..data.causes import cause_label
from ..data.kaplan_meier import as_times
from ..data.rows import Rows, Subjects
from ..data.survival_data import (
    SurvivalData,
    require_data,
    require_first_events,
)
from ..numerics.significance import Tests
from .curves import Curves
from .newdata import predicted
from .samples import describe, require_times

T = TypeVar("T")
_USE_INCIDENCE = "Use the `incidence` of `cause_specific` or `fine_gray`."


class Fit(Printable, eqx.Module):
    """A fitted model; an immutable pytree.

    Attributes:
        data: what it was fitted to.
        status: a `Status` code.
        aliased: marks the columns that are constant or collinear, and so have no coefficient.
        diverging: marks those whose coefficients run to infinity.
    """

    data: SurvivalData
    status: Count
    aliased: Columns
    diverging: Columns
    cause: Any = eqx.field(static=True, default=None, kw_only=True)  # the one being asked about

    # What a model says of itself. The measures and reports go by these, never by its name.
    model: ClassVar[str]
    default_measures: ClassVar[tuple[str, ...]] = ("rank_r2", "concordance")
    # What it predicts: survival from `hazard_path`, from an error law or as given steps; a cause's
    # incidence; a chance at one horizon only; or nothing.
    curves: ClassVar[Literal["path", "law", "steps", "incidence", "horizon"] | None] = None
    hazards: ClassVar[Literal["proportional", "additive"] | None] = None  # with constant effects

    effects_vary: ClassVar[bool] = False  # whether `ranking` changes with time

    inputs: ClassVar[tuple[str, ...]] = ("data",)  # fields that a failure leaves as they are

    @property
    def ok(self) -> Flag:
        """Whether the results are usable. An aliased column does not stop a fit."""
        code = self.status if is_traced(self.status) else np.asarray(self.status)
        return code <= int(Status.ALIASED)  # type: ignore[return-value]

    @property
    def usable(self) -> Flag:
        """`ok`; or in a resample, separated, since most figures have a limit there."""
        worst = Status.SEPARATED if self.data.rows.resampled else Status.ALIASED
        return backend(self.status).asarray(self.status) <= int(worst)

    def finite(self, values: T) -> T:
        """Values that have no limit under separation, and so are NaN in such a resample."""
        return nan_unless(self.ok, values) if self.data.rows.resampled else values

    def refit(self, data: SurvivalData) -> Self:
        """The same model with the same options on other data, starting from this solution."""
        self.check_data(require_data(data))
        # One small fit gains less from a warm start than that program would take to compile.
        warm = data.p == self.data.p and not (data.rows.is_small and not is_traced(self))
        return self.solve(data, warm=warm).checked()

    def survival(
        self,
        times: TimeLike,
        new: Any = None,
        *,
        strata: Any = None,
        monotone: bool = True,
        missing: str = "refuse",
    ) -> ByTime:
        """S(t | x), rows x times, for new rows or the fit's own.

        Args:
            times: one time or several.
            new: a table, an array of covariates or `SurvivalData`.
            strata: each new row's stratum, if the fit has strata and `new` is an array.
            monotone: an additive model's raw curve can rise; this takes its running minimum.
            missing: rows with missing values are refused, or with "nan" give NaN.
        """
        self.check_survival()
        if len(self.data.causes) > 1:
            require_first_events(self.data, "survival")
        return self._predict(times, new, strata, missing, monotone, "survival")

    def cumulative_hazard(
        self,
        times: TimeLike,
        new: Any = None,
        *,
        strata: Any = None,
        monotone: bool = True,
        missing: str = "refuse",
    ) -> ByTime:
        """H(t | x), rows x times; the arguments are those of `survival`."""
        return self._predict(times, new, strata, missing, monotone, "hazard")

    def incidence(
        self,
        times: TimeLike,
        new: Any = None,
        *,
        cause: Any = None,
        strata: Any = None,
        missing: str = "refuse",
    ) -> ByTime:
        """The chance of the event, or of one cause, by each time. See `survival` for the rest."""
        if self.curves != "incidence" and self.data.rows.competing is not None:
            raise InputError(f"One cause's hazard does not give its risk. {_USE_INCIDENCE}")
        if self.data.causes:
            require_first_events(self.data, "incidence")
            cause_label(self.data.rows, self.cause if cause is None else cause)
        return self.for_cause(cause)._predict(times, new, strata, missing, True, "chance")

    def for_cause(self, cause: Any) -> Self:
        """The fit as its measures and reports see it when they are asked about this cause."""
        if cause is None:
            return self
        label = cause_label(self.data.rows, cause)
        return dataclasses.replace(self, cause=label) if len(self.data.causes) > 1 else self

    def to_pandas(self) -> Any:
        """A row for each coefficient, with its `estimate`, `se`, `z` and `p`."""
        names, estimate, se = self.estimates()
        with np.errstate(all="ignore"):
            z = estimate / se
        p = [math.erfc(abs(score) / 2**0.5) for score in z]
        return data_frame({"estimate": estimate, "se": se, "z": z, "p": p}, names, "term")

    # The protocol, which a new model implements. These are pure and work on sorted rows.

    @abc.abstractmethod
    def solve(self, data: SurvivalData, *, warm: bool) -> Self:
        """Fit again with the same options, reporting nothing."""

    @abc.abstractmethod
    def title(self) -> str:
        """The model and its options, in words."""

    @abc.abstractmethod
    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        """The names, estimates and standard errors that a report shows."""

    @abc.abstractmethod
    def table(self, level: float = 0.95) -> Table:
        """The coefficient table, with any limits at this level."""

    @abc.abstractmethod
    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix | None]:
        """A column of risk scores and None; or covariates, and their effects at each row's time."""

    def remarks(self) -> list[str]:
        """Lines to print under the table."""
        return []

    def check_data(self, data: SurvivalData) -> None:
        """Refuse data that the model cannot describe."""
        require_times(data)

    def check_survival(self) -> None:
        """Refuse, or warn of, survival curves that are not what they seem."""
        if self.data.rows.competing is not None:
            warn(f"Other causes compete, so one less this curve is not a risk. {_USE_INCIDENCE}")

    @property
    def ranks_hazards(self) -> bool:
        """Whether `ranking` orders those who are free of any event by their hazard."""
        return True

    @property
    def hazard_decides_risk(self) -> bool:
        """Whether `ranking` also orders the rows of a stratum by their chance of the event."""
        return True

    def hazard_models(self) -> list["Fit"]:
        """What the measures of a hazard judge: this fit, or its fit of each cause in question."""
        return [self]

    def as_seen_by(self, model: "Fit", data: SurvivalData) -> SurvivalData:
        """Other data as one of the `hazard_models` takes them."""
        return data

    def outcome(self, data: SurvivalData) -> SurvivalData:
        """The data with the cause in question as their event."""
        return data.for_cause(self.cause) if len(data.causes) > 1 else data

    def error_variance(self) -> Scalar | float | None:
        """The variance of the error that is added to the linear predictor, if the model has one."""
        return None

    def wald(self, given: tuple[int, ...] = ()) -> tuple[Scalar, Scalar] | None:
        """A χ² statistic for the columns that are not `given`, and its mean under no effect."""
        return None

    def test_assumptions(self) -> Tests | None:
        """A test of the model's form, for a report's page."""
        return None

    def interval_cautions(self) -> list[str]:
        """What a report must say of its noncentral intervals for this kind of fit."""
        return []

    def fitted_columns(self) -> Columns:
        """Marks the columns that have a coefficient."""
        return ~self.aliased

    def degrees_of_freedom(self) -> float:
        """How many coefficients a concrete fit has, in effect."""
        return int((~np.asarray(self.aliased)).sum())

    def curves_for(self, subjects: Subjects) -> Curves:
        raise NotImplementedError

    def narrowed(self, columns: Sequence[int]) -> Self:
        """A fit whose options suit a model with only these columns."""
        return self

    def reduced(self, columns: Sequence[int], data: SurvivalData | None = None) -> Self:
        """The same model with only some of the columns."""
        chosen = (self.data if data is None else data).select(list(columns))
        return self.narrowed(columns).solve(chosen, warm=False).nan_if_failed()

    def nan_if_failed(self) -> Self:
        """The fit with NaN for every result, unless it is usable."""
        results = [
            f.name
            for f in dataclasses.fields(self)
            if f.name not in self.inputs and not f.metadata.get("static")
        ]
        changes = {name: nan_unless(self.usable, getattr(self, name)) for name in results}
        return dataclasses.replace(self, **changes)

    def checked(self) -> Self:
        """Report a failure: as NaN under tracing, and otherwise by raising or warning."""
        if is_traced(self.status):
            return self.nan_if_failed()
        status = Status(int(self.status))
        if status in (Status.NO_EVENTS, Status.INVALID):
            raise InputError(status.advice())
        if status == Status.NOT_CONVERGED:
            raise FitError(status.advice())
        for problem in self.problems():
            warn(problem)
        return self

    def problems(self) -> list[str]:
        """A sentence for each thing that is wrong with a concrete fit."""
        status = Status(int(self.status))
        if status > Status.SEPARATED:
            return [status.advice()]
        marked = {Status.ALIASED: self.aliased, Status.SEPARATED: self.diverging}
        return [
            code.advice(quoted(np.array(self.data.names)[np.asarray(columns)]))
            for code, columns in marked.items()
            if np.asarray(columns).any()
        ]

    def _predict(
        self, times: TimeLike, new: Any, strata: Any, missing: str, monotone: bool, kind: str
    ) -> ByTime:
        at = as_times(times, self.data)
        return predicted(
            self.data, new, strata, missing, lambda rows: _predict(self, rows, at, monotone, kind)
        )

    def _single(self) -> bool:
        return self.status.ndim == 0

    def sections(self, level: float = 0.95) -> list[Section]:
        table = self.table(level)
        remarks = "\n".join(self.remarks() + self.problems())
        parts: list[Section] = [
            f"{self.title()}\n{describe(self.data)}",
            table if table.body else "",
            remarks,
        ]
        return [part for part in parts if part]


@compiled
def _predict(fit: Fit, subjects: Subjects, times: Times, monotone: bool, kind: str) -> ByTime:
    curves = fit.curves_for(subjects)
    if kind == "chance":
        return curves.chance(times)
    hazard = curves.hazard(times) if monotone else curves.raw_hazard(times)
    return jnp.exp(-hazard) if kind == "survival" else hazard


@compiled
def baseline(fit: Fit, times: Times) -> ByTime:
    """The raw cumulative hazard at x = 0 and no offset; with strata, a row for each."""
    count = fit.data.rows.n_strata
    subjects = Subjects(jnp.zeros((count, fit.data.p)), None, jnp.arange(count))
    curves = fit.curves_for(subjects).raw_hazard(times)
    return curves[0] if count == 1 else curves


def outcome_of(fit: Fit) -> SurvivalData:
    """A fit's data, with the cause in question as their event if there is one."""
    return fit.data if fit.cause is None else fit.outcome(fit.data)


def cause_of(fit: Fit) -> Any:
    """The one cause that a fit is about, if any."""
    return fit.data.causes[0] if len(fit.data.causes) == 1 else fit.cause
