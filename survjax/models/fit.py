"""What every fit is."""

import abc
import dataclasses
import inspect
import math
from collections.abc import Hashable, Sequence
from os import PathLike
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ..backend.jit import nan_unless
from ..backend.tracing import backend, is_traced
from ..base.errors import FitError, InputError, quoted, warn
from ..base.status import Status
from ..base.text import DataFrame, Printable, Section, Table, data_frame
from ..base.types import ByTime, Columns, Count, Flag, Host, TimeLike
from ..data.samples import describe, require_times
from ..data.survival_data import SurvivalData, require_data
from . import saving
from .asked_curves import predicted_curves
from .base import Predictor
from .equations import Equation
from .portable import Portable

T = TypeVar("T")


class Fit(Printable, Predictor):
    """A fitted model; an immutable pytree.

    A new model implements `solve`, `ranking`, `estimates`, `table` and `title`. The first two are
    pure, and respect the rows' weights.

    Attributes:
        data: what it was fitted to.
        status: a `Status` code.
        aliased: marks the columns that are constant or collinear, and so have no coefficient.
        diverging: marks those whose coefficients run to infinity.
    """

    status: Count
    aliased: Columns
    diverging: Columns

    default_measures: ClassVar[tuple[str, ...]] = ("rank_r2", "concordance")
    judged_as: ClassVar[str] = ""  # what a report must say that its measures are about
    # What the manual lists, and Tab shows. Each of survjax's subclasses adds its own.
    _listed: ClassVar[str] = (
        "data status aliased diverging ok refit survival cumulative_hazard incidence to_pandas save"
    )

    @abc.abstractmethod
    def solve(self, data: SurvivalData, *, warm: bool) -> Self:
        """Fit again with the same options, reporting nothing."""

    @abc.abstractmethod
    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        """The names, estimates and standard errors that a report shows."""

    @abc.abstractmethod
    def table(self, level: float = 0.95) -> Table:
        """The coefficient table, with any limits at this level."""

    @property
    def ok(self) -> Flag:
        """Whether the results are usable. An aliased column does not stop a fit."""
        return backend(self.status).asarray(self.status) <= int(Status.ALIASED)

    def refit(self, data: SurvivalData) -> Self:
        """The same model with the same options on other data, starting from this solution."""
        self.check_data(require_data(data))
        # One small fit gains less from a warm start than that program would take to compile.
        warm = data.p == self.data.p and not (data.rows.is_small and not is_traced(self))
        return checked(self.solve(data, warm=warm))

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
        return predicted_curves(self, "survival", times, new, strata, missing, monotone)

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
        return predicted_curves(self, "hazard", times, new, strata, missing, monotone)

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
        return predicted_curves(self.for_cause(cause), "incidence", times, new, strata, missing)

    def to_pandas(self) -> DataFrame:
        """A row for each coefficient, with its `estimate`, `se`, `z` and `p`."""
        names, estimate, se = self.estimates()
        with np.errstate(all="ignore"):
            z = estimate / se
        p = [math.erfc(abs(score) / 2**0.5) for score in z]
        return data_frame({"estimate": estimate, "se": se, "z": z, "p": p}, names, "term")

    def save(
        self,
        path: str | PathLike[str],
        *,
        horizons: TimeLike | None = None,
        exact_limits: bool = False,
    ) -> None:
        """Write one JSON file that is enough to predict, and that `load` opens.

        It holds no subject's row, and its risks are exact. What its intervals need is pooled over
        at least ten subjects. A step baseline still shows event times and risk scores, and
        [a note says so](handover.md#what-a-file-reveals).

        Args:
            horizons: keep the baseline at these times alone. Give them before a file leaves your
                hands.
            exact_limits: pool nothing. Subjects' covariates can then be worked out from the file.
        """
        saving.save(self.portable(), path, self.data.as_time(horizons), exact_limits)

    def portable(self, errors: bool = True) -> Portable:
        if is_traced(self) or not self._single():
            raise InputError("This needs one concrete fit; under `jit`, use `incidence`.")
        if not self.ok:
            raise FitError(f"A fit that failed cannot be used. {' '.join(self.problems())}")
        return Portable.of(self, self.equation(errors))

    # A model overrides these where the defaults do not hold.

    def equation(self, errors: bool = True) -> Equation:
        """What it needs to predict. Without `errors`, costly ones may be left out."""
        raise InputError(f"The {self.model} model has no `equation`, so it cannot be handed over.")

    def check_data(self, data: SurvivalData) -> None:
        """Refuse data that the model cannot describe."""
        require_times(data)

    def specification(self) -> Hashable:
        """Equal for fits that differ in their columns only, and so can be nested."""
        static = (f.name for f in dataclasses.fields(self) if f.metadata.get("static"))
        return type(self), *(getattr(self, name) for name in static)

    def narrowed(self, columns: Sequence[int]) -> Self:
        """A fit whose options suit a model with only these columns."""
        return self

    def nan_if_failed(self) -> Self:
        """The fit with NaN for every result, unless it is `usable`."""
        results = [
            f.name
            for f in dataclasses.fields(self)
            if not (f.metadata.get("kept") or f.metadata.get("static"))
        ]
        changes = nan_unless(usable(self), {name: getattr(self, name) for name in results})
        return dataclasses.replace(self, **changes)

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

    def parameters(self) -> dict[str, Any]:
        """What a report's JSON holds of the model beside its coefficients."""
        return {}

    def remarks(self) -> list[str]:
        """Lines to print under the table."""
        return []

    def interval_cautions(self) -> list[str]:
        """What a report must say of its noncentral intervals for this kind of fit."""
        return []

    def sections(self, level: float = 0.95) -> list[Section]:
        table = self.table(level)
        remarks = "\n".join(self.remarks() + self.problems())
        parts: list[Section] = [
            f"{self.title()}\n{describe(self.data)}",
            table if table.body else "",
            remarks,
        ]
        return [part for part in parts if part]

    def _single(self) -> bool:
        return self.status.ndim == 0

    def __dir__(self) -> list[str]:
        names: set[str] = set()
        for kind in type(self).__mro__:
            if kind.__module__.startswith("survjax."):
                names.update(vars(kind).get("_listed", "").split())
            elif issubclass(kind, Fit):
                names.update({*vars(kind), *inspect.get_annotations(kind)} - set(dir(Fit)))
        return [name for name in names if not name.startswith("_")]


F = TypeVar("F", bound=Fit)


def usable(model: Predictor) -> Flag | bool:
    """Whether a fit is `ok`; or in a resample, separated, since most figures have a limit there."""
    if not isinstance(model, Fit):
        return True
    worst = Status.SEPARATED if model.data.rows.resampled else Status.ALIASED
    return backend(model.status).asarray(model.status) <= int(worst)


def finite(model: Predictor, values: T) -> T:
    """Values that have no limit under separation, and so are NaN in such a resample."""
    limited = isinstance(model, Fit) and model.data.rows.resampled
    return nan_unless(model.ok, values) if limited else values  # type: ignore[attr-defined]


def checked(fit: F) -> F:
    """Report a failure: as NaN under tracing, and otherwise by raising or warning."""
    if is_traced(fit.status):
        return fit.nan_if_failed()
    status = Status(int(fit.status))
    if status in (Status.NO_EVENTS, Status.INVALID):
        raise InputError(status.advice())
    if status == Status.NOT_CONVERGED:
        raise FitError(" ".join(fit.problems()))
    for problem in type(fit).problems(fit):  # Equinox takes 0.1 ms to bind a method
        warn(problem)
    return fit


def reduced(fit: F, columns: Sequence[int]) -> F:
    """The same model with only some of the columns."""
    return fit.narrowed(columns).solve(fit.data.select(list(columns)), warm=False).nan_if_failed()
