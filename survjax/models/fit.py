"""What every fit offers, to users and to the measures."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.jit import blank_unless, compiled
from ..base.errors import FitError, InputError, quoted, warn
from ..base.status import Status
from ..base.text import Printable, Section, Table
from ..base.tracing import is_traced
from ..base.types import Coefs, Columns, Count, Curves, Flag, Host, Index, Matrix, Times
from ..data.kaplan_meier import as_times
from ..data.rows import Rows
from ..data.survival_data import SurvivalData, require_data
from ..numerics.newton import first_status
from .newdata import covariates, strata_of
from .path import HazardPath


class Fit(Printable, eqx.Module):
    """A fitted model; an immutable pytree."""

    data: SurvivalData
    status: Count
    aliased: Columns
    diverging: Columns

    model: ClassVar[str]
    inputs: ClassVar[tuple[str, ...]] = ("data",)  # fields that a failure leaves as they are
    can_fall: ClassVar[bool] = False  # whether a cumulative hazard can decrease

    @property
    def ok(self) -> Flag:
        """Whether the results are usable. An aliased column does not stop a fit."""
        code = self.status if is_traced(self.status) else np.asarray(self.status)
        return code <= int(Status.ALIASED)  # type: ignore[return-value]

    def refit(self, data: SurvivalData) -> Self:
        """The same model with the same options on other data, starting from this solution."""
        self.check_data(require_data(data))
        return self.solve(data, warm=data.p == self.data.p).checked()

    def survival(
        self, times: Any, new: Any = None, *, strata: Any = None, monotone: bool = True
    ) -> Curves:
        """S(t | x), rows x times, for new rows or the fit's own.

        `new` is a table, an array of covariates or `SurvivalData`; an array needs `strata` if the
        fit has them. An additive model's raw curve can rise; `monotone` takes its running minimum.
        """
        return self._predict(times, new, strata, monotone, True)

    def cumulative_hazard(
        self, times: Any, new: Any = None, *, strata: Any = None, monotone: bool = True
    ) -> Curves:
        """H(t | x), rows x times; the arguments are those of `survival`."""
        return self._predict(times, new, strata, monotone, False)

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
    def table(self) -> Table:
        """The coefficient table."""

    @abc.abstractmethod
    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix | None]:
        """A column of risk scores and None; or covariates, and their effects at each row's time."""

    def remarks(self) -> list[str]:
        """Lines to print under the table."""
        return []

    def check_data(self, data: SurvivalData) -> None:
        """Refuse data that the model cannot describe."""
        require_times(data)

    def hazard_path(self) -> HazardPath:
        raise NotImplementedError

    def loading(self, x: Matrix, home: Index) -> Matrix:
        """The numbers by which each subject multiplies the hazard path."""
        raise NotImplementedError

    def hazard_at(self, x: Matrix, home: Index, times: Times, monotone: bool = True) -> Curves:
        path = self.hazard_path()
        return path.cumulative(self.loading(x, home), home, times, monotone and self.can_fall)

    def narrowed(self, columns: Sequence[int]) -> Self:
        """A fit whose options suit a model with only these columns."""
        return self

    def reduced(self, columns: Sequence[int], data: SurvivalData | None = None) -> Self:
        """The same model with only some of the columns."""
        chosen = (self.data if data is None else data).select(list(columns))
        return self.narrowed(columns).solve(chosen, warm=False).blanked()

    def blanked(self) -> Self:
        """The fit with NaN for every result, unless it is usable."""
        results = [
            f.name
            for f in dataclasses.fields(self)
            if f.name not in self.inputs and not f.metadata.get("static")
        ]
        changes = {name: blank_unless(self.ok, getattr(self, name)) for name in results}
        return dataclasses.replace(self, **changes)

    def checked(self) -> Self:
        """Report a failure: as NaN under tracing, and otherwise by raising or warning."""
        if is_traced(self.status):
            return self.blanked()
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

    def _predict(self, times: Any, new: Any, strata: Any, monotone: bool, survival: bool) -> Curves:
        x = covariates(self.data, new)
        home = strata_of(self.data, new, strata, len(x))
        return _predict(self, x, home, as_times(times), monotone, survival)

    def _single(self) -> bool:
        return self.status.ndim == 0

    def sections(self) -> list[Section]:
        table = self.table()
        remarks = "\n".join(self.remarks() + self.problems())
        parts: list[Section] = [
            f"{self.title()}\n{describe(self.data)}",
            table if table.body else "",
            remarks,
        ]
        return [part for part in parts if part]


@compiled
def _predict(
    fit: Fit, x: Matrix, home: Index, times: Times, monotone: bool, survival: bool
) -> Curves:
    hazard = fit.hazard_at(x, home, times, monotone)
    return jnp.exp(-hazard) if survival else hazard


@compiled
def baseline(fit: Fit, times: Times) -> Curves:
    """The raw cumulative hazard at x = 0; a row for each stratum if there are strata."""
    count = fit.data.rows.n_strata
    curves = fit.hazard_at(jnp.zeros((count, fit.data.p)), jnp.arange(count), times, False)
    return curves[0] if count == 1 else curves


def counts(data: SurvivalData) -> tuple[int, int, float]:
    """The rows with weight, their events, and the last event time, of concrete data."""
    present = np.asarray(data.rows.weight) > 0
    events = present & np.asarray(data.rows.event)
    last = np.asarray(data.rows.time)[events].max(initial=-np.inf)
    return int(present.sum()), int(events.sum()), float(last)


def describe(data: SurvivalData) -> str:
    n, events, _ = counts(data)
    strata = f", {data.rows.n_strata} strata" * (data.rows.n_strata > 1)
    dropped = f" ({len(data.labels.dropped)} dropped for missing values)" * bool(
        data.labels.dropped
    )
    formula = f"{data.labels.design.formula}\n" if data.labels.design else ""
    return f"{formula}{n} rows{dropped}, {events} events{strata}"


def require_times(data: SurvivalData) -> None:
    """Refuse negative times, if they can be seen."""
    if not is_traced(data.rows.time, data.rows.weight):
        cure = "For an outcome that can be negative, use `aft` with dist='gaussian' or 'logistic'."
        data.refuse(np.asarray(data.rows.time) < 0, "Negative times", cure)


def data_status(rows: Rows, impossible: Any, otherwise: Count) -> Count:
    """The status of a fit, given the rows whose outcome the model cannot have."""
    invalid = (rows.weight @ impossible.astype(rows.weight.dtype) > 0) | ~jnp.isfinite(
        rows.weight.sum() + (rows.base @ rows.x).sum()
    )
    return first_status(
        (invalid, Status.INVALID), (rows.deaths.sum() <= 0, Status.NO_EVENTS), (True, otherwise)
    )
