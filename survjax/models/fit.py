"""What every fit is."""

import abc
import dataclasses
import inspect
from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import ClassVar, Self, TypeVar

import jax
import numpy as np

from ..backend.jit import nan_unless
from ..backend.tracing import backend, is_traced
from ..base.errors import FitError, InputError, quoted, warn
from ..base.frames import Columns as Frame
from ..base.frames import Tabular
from ..base.inputs import Cell
from ..base.status import Status, in_a_run
from ..base.text import Section, Table
from ..base.types import (
    ByTime,
    Coefs,
    Columns,
    Count,
    Flag,
    Host,
    Matrix,
    Numbers,
    TimeLike,
    Vector,
)
from ..curves import Curves
from ..data.course import Course
from ..data.rows import Rows, Subjects
from ..data.samples import counts, describe, follow_up_ends, require_times
from ..data.survival_data import SurvivalData, require_data
from ..new_rows.typical import typical_values
from ..saving.description import Description
from ..saving.privacy import POOL, Exits
from .asked_curves import AskedForCurves
from .base import Predictor, PredictsCurves, WithRows
from .coefficients import wald_tests
from .margins import with_margins_noted
from .model import Model

T = TypeVar("T")


class Fit(Tabular, WithRows, AskedForCurves):
    """A model, the data that gave it, and diagnostics; an immutable pytree.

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
    strata_have_baselines: ClassVar[bool] = True  # which absorb what is constant in a stratum
    # What the manual lists, and Tab shows. Each of survjax's subclasses adds its own.
    _listed: ClassVar[str] = (
        "data status aliased diverging ok refit with_coef survival cumulative_hazard incidence "
        "to_pandas save"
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
        one_small_fit = data.rows.is_small and not is_traced(self)
        warm = data.p == self.data.p and not one_small_fit
        return checked(self.solve(data, warm=warm))

    def with_coef(self, coef: Numbers | Mapping[str, Numbers]) -> Self:
        """The same model and data at other coefficients, with the baseline refitted.

        It puts posterior draws, a published model or a shrunken one through every measure, also
        under `vmap` and `grad`. The result has no standard errors, and its `refit`, and so any
        resample, keeps these coefficients.

        Args:
            coef: shaped as the fit's own, or a dict by name or by cause. If an AFT model's
                intercept is left out, that is refitted too.
        """
        return self.at_coefficients(coef)

    def at_coefficients(self, coef: Numbers | Mapping[str, Numbers]) -> Self:
        """`with_coef`, which a family that has one implements."""
        raise InputError(
            f"`with_coef` needs constant coefficients, which this {self.model} model lacks."
        )

    @property
    def held(self) -> bool:
        """Whether its coefficients were given, and not estimated."""
        return False

    def require_estimated(self, what: str) -> None:
        if self.held:
            raise InputError(
                f"{what} estimates the coefficients anew, so it takes no fit from `with_coef`."
            )

    def _frame(self) -> Frame:
        """A row for each coefficient."""
        names, estimate, se = self.estimates()
        z, p = wald_tests(estimate, se)
        return Frame({"estimate": estimate, "se": se, "z": z, "p": p}, names, "term")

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
            exact_limits: pool and round nothing. Subjects' covariates can then be worked out from
                the file.
        """
        model = self.without_rows().described(typical=self.typical_to_hand_over())
        model.save(path, horizons=horizons, exact_limits=exact_limits)

    def typical_to_hand_over(self) -> dict[str, Cell]:
        """The typical values of the variables. Those of a few subjects would show them."""
        if counts(self.data)[0] < POOL:
            return {}
        return typical_values(self.data)

    def without_rows(self, errors: bool = True) -> Model:
        """Its whole `Model`, with its labels. Without `errors`, costly ones may be left out."""
        if is_traced(self) or not self._single():
            raise InputError("This needs one concrete fit; under `jit`, use `incidence`.")
        if not self.ok:
            raise FitError(f"A fit that failed cannot be used. {' '.join(self.problems())}")
        if not isinstance(self, HoldsModel):
            raise InputError(
                f"The {self.model} model has no `fitted_model`, so it cannot be handed over."
            )
        title = dataclasses.replace(self, cause=None).title()
        description = Description.of(self.data, title, self.exits())
        model: Model = jax.device_get(self.model_with_errors(errors))
        ends = follow_up_ends(self.data.rows)
        return model.replace(ends=ends, description=description, cause=None)

    # A model overrides these where the defaults do not hold.

    def check_data(self, data: SurvivalData) -> None:
        """Refuse data that the model cannot describe."""
        require_times(data)

    def title_in_a_sentence(self) -> str:
        """The `title` after "the". Most start with a person's name, and so keep their capital."""
        return self.title()

    def specification(self) -> Hashable:
        """Equal for fits that differ in their columns only, and so can be nested."""
        static = (f.name for f in dataclasses.fields(self) if f.metadata.get("static"))
        return type(self), *(getattr(self, name) for name in static)

    def form(self) -> Hashable:
        """The `specification`, apart from any penalty and from which effects vary in time."""
        return self.specification()

    def is_penalised(self) -> bool:
        """Whether a concrete fit shrinks any coefficient."""
        return False

    def narrowed(self, columns: Sequence[int]) -> Self:
        """A fit whose options suit a model with only these columns."""
        return self

    def nan_if_failed(self) -> Self:
        """The fit with NaN for every result, unless it is `usable`."""
        results = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if not (field.metadata.get("kept") or field.metadata.get("static"))
        }
        return dataclasses.replace(self, **nan_unless(usable(self), results))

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

    def parameters(self) -> dict[str, object]:
        """What a report's JSON holds of the model beside its coefficients."""
        return {}

    def remarks(self) -> list[str]:
        """Lines to print under the table."""
        return []

    def interval_cautions(self) -> list[str]:
        """What a report must say of its noncentral intervals for this kind of fit."""
        return []

    def sections(self, level: float = 0.95) -> list[Section]:
        sections: list[Section] = [f"{self.title()}\n{describe(self.data)}"]
        table = with_margins_noted(self.table(level), self)
        if table.body:
            sections.append(table)
        lines = self.problems() + self.remarks()
        if lines:
            sections.append("\n".join(lines))
        return sections

    def _single(self) -> bool:
        return self.status.ndim == 0

    def __dir__(self) -> list[str]:
        """What the manual lists; for a user's subclass, also whatever it adds."""
        names: set[str] = set()
        for kind in type(self).__mro__:
            if kind.__module__.startswith("survjax."):
                names.update(vars(kind).get("_listed", "").split())
            elif issubclass(kind, Fit):
                names.update({*vars(kind), *inspect.get_annotations(kind)} - set(dir(HoldsModel)))
        return [name for name in names if not name.startswith("_")]


class HoldsModel(Fit, PredictsCurves):
    """A fit that ranks and predicts through its `Model`, and so can be saved and handed over."""

    @abc.abstractmethod
    def fitted_model(self) -> Model:
        """The estimates as a model of the family. It is pure, and leaves out a costly baseline."""

    def model_with_baseline(self) -> Model:
        """The same with any such baseline, so that it gives curves. It is pure too."""
        return self.fitted_model()

    def model_with_errors(self, errors: bool) -> Model:
        """That of a concrete fit, with what its intervals need."""
        return self.model_with_baseline()

    def exits(self) -> tuple[Exits, ...]:
        """Who left the risk sets of each step baseline when."""
        return ()

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix | None]:
        return self.fitted_model().ranking(rows, bandwidth)

    def curves_for(self, subjects: Subjects) -> Curves:
        return self.model_with_baseline().curves_for(subjects)

    def hazard_along(self, course: Course, times: ByTime) -> ByTime:
        return self.model_with_baseline().hazard_along(course, times)

    def hazard_after(self, course: Course, start: Vector, times: ByTime) -> ByTime:
        return self.model_with_baseline().hazard_after(course, start, times)


F = TypeVar("F", bound=Fit)


def usable(model: Predictor) -> Flag | bool:
    """Whether a fit is `ok`; or in a resample, separated, since most figures have a limit there."""
    if not isinstance(model, Fit):
        return True
    worst = Status.SEPARATED if model.data.rows.resampled else Status.ALIASED
    return backend(model.status).asarray(model.status) <= int(worst)


def finite(model: Predictor, values: T) -> T:
    """Values that have no limit under separation, and so are NaN in such a resample."""
    if isinstance(model, Fit) and model.data.rows.resampled:
        return nan_unless(model.ok, values)
    return values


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
    if status == Status.SEPARATED and in_a_run.get():
        return fit.nan_if_failed()
    return fit


def reduced(fit: F, columns: Sequence[int]) -> F:
    """The same model with only some of the columns."""
    narrow = fit.data.select(list(columns))
    return fit.narrowed(columns).solve(narrow, warm=False).nan_if_failed()
