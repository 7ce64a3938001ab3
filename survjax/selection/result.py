"""A selection of terms: what it chose, and how to do it again."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..backend.jit import compiled_heavy
from ..backend.modules import replaced
from ..backend.tracing import is_traced
from ..base import frames
from ..base.errors import FitError, InputError, listing
from ..base.status import Status
from ..base.text import Answer, Layout, Section, Table, decimal
from ..base.types import Columns, Floats, Host
from ..data.survival_data import SurvivalData, require_data
from ..models.fit import checked, usable
from ..models.linear import TakesLasso
from ..outside.procedure import Procedure, marked
from .coding import Precedence, coding_cautions

Terms = Bool[Array, " terms"]
PerTerm = Shaped[Array, " terms"]
_TERMS_SHOWN = 30


def require_linear(fit: object) -> TakesLasso:
    if not isinstance(fit, TakesLasso) or fit.data.p == 0:
        raise InputError(
            "This needs a Cox, AFT or Lin-Ying fit with at least one column; or a frailty or "
            "Royston-Parmar fit with constant effects."
        )
    fit.require_estimated("A selection or a tuning")
    return fit


class Outcome(NamedTuple):
    """What a method returns; `Selection` describes the fields."""

    chosen: TakesLasso
    mask: Terms
    prices: Float[Array, " path"] | None = None
    gates: Float[Array, "path terms"] | None = None


class Method(eqx.Module):
    """A pure function from a model and data to the terms to keep."""

    member: Int[Array, " p"]  # each column's term
    groups: Int[Array, " p"] | None  # each column's term's first column, if any term has several
    forced: Terms
    precedence: Precedence | None

    name: ClassVar[str]
    shrinks: ClassVar[bool] = False  # whether it is a lasso on the columns as they are coded

    @abc.abstractmethod
    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome: ...

    def by_term(self, columns: Columns) -> Terms:
        """Marks the terms that have any of these columns."""
        return jnp.zeros_like(self.forced).at[self.member].max(columns)

    def of_containing(self, values: PerTerm) -> PerTerm:
        """For each term, the largest value of those that it precedes; zero if there are none."""
        nothing = jnp.zeros_like(values)
        if self.precedence is None:
            return nothing
        return nothing.at[self.precedence.earlier].max(values[self.precedence.later])

    def penalises(self, fit: TakesLasso) -> bool:
        """Whether a penalty ties its choice to the columns' coding."""
        return self.shrinks or fit.penalty is not None

    def only(self, mask: Terms, data: SurvivalData) -> SurvivalData:
        """The data with the other terms' columns made zero, which keeps their shape."""
        return data.with_rows(x=data.rows.x * mask[self.member][None])

    def narrowed(self, selection: "Selection") -> TakesLasso:
        """The model to fit to the chosen columns alone."""
        return selection.source.with_lasso(None)


class Selection(frames.Tabular, Procedure):
    """Chosen terms. `optimism`, `cross_validate` and `validate` take it, and repeat the choice.

    As a statistic for `bootstrap` or `simulate`, it gives the `mask` and the slopes `coef`.

    Attributes:
        mask: whether each of `terms` is chosen.
        chosen: the resulting model with all the columns; the others' slopes are zero.
        prices: for gates, the path of penalties, in log likelihood for each column.
        gates: for gates, each term's gate from 0 to 1, penalties x terms.
    """

    chosen: TakesLasso
    mask: Terms
    prices: Float[Array, " path"] | None
    gates: Float[Array, "path terms"] | None
    source: TakesLasso
    method: Method

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of all the terms."""
        return tuple(self.data.terms())

    @property
    def selected(self) -> tuple[str, ...]:
        """The names of the chosen terms."""
        return tuple(t for t, kept in zip(self.terms, np.asarray(self.mask), strict=True) if kept)

    @property
    def fit(self) -> TakesLasso:
        """The model of the chosen terms alone. Its errors do not allow for the selection."""
        columns = np.flatnonzero(np.asarray(self.mask)[np.asarray(self.method.member)]).tolist()
        model = self.method.narrowed(self).narrowed(columns)
        if not columns:
            model = model.with_lasso(None)
        fit = checked(model.solve(self.data.select(columns), warm=False))
        return marked(fit, "selection")

    def refit(self, data: SurvivalData) -> "Selection":
        """The same selection, made anew on other data."""
        self.source.check_data(require_data(data))
        if data.p != self.data.p:
            raise InputError(f"The selection has {self.data.p} columns, but `data` has {data.p}.")
        return selected(self.source, self.method, data)

    def outcome(self) -> dict[str, Floats]:
        return {"mask": jnp.where(usable(self.chosen), self.mask, jnp.nan), "coef": self.slopes()}

    def cautions(self) -> list[str]:
        """Where the choice depends on a variable's zero or a factor's reference."""
        if not self.method.penalises(self.source):
            return []
        return coding_cautions(self.data, lasso=self.method.shrinks)

    def _mean_gates(self) -> Host | None:
        """Over the path. The stronger a term, the higher the penalty at which its gate opens."""
        return None if self.gates is None else np.asarray(self.gates).mean(0)

    def _frame(self) -> frames.Columns:
        columns = {"selected": self.mask, "mean_gate": self._mean_gates()}
        return frames.Columns(columns, self.terms, "term")

    def _single(self) -> bool:
        return self.mask.ndim == 1

    def layout(self) -> Layout:
        """The chosen terms, what their errors leave out, and then the model and any gates."""
        selected = self.selected
        fit = self.fit
        count = f"{self.method.name} selected {len(selected)} of {len(self.terms)} terms"
        answer = f"{count}: {listing(selected)}." if selected else f"{count}."
        warnings = self.cautions()
        if selected and fit.lasso is None:  # a lasso has no errors
            warnings.append(
                "The model's errors, tests and confidence limits do not allow for the selection."
            )
        body = [*fit.sections(), *self._gate_tables()]
        return Layout(answer=Answer([answer]), warnings=warnings, body=body)

    def _gate_tables(self) -> list[Table]:
        mean_gates = self._mean_gates()
        if mean_gates is None:
            return []
        terms = self.terms
        selected = set(self.selected)
        order = np.argsort(-mean_gates, kind="stable")[:_TERMS_SHOWN]
        rows = [
            [terms[k], decimal(mean_gates[k]), "yes" if terms[k] in selected else ""] for k in order
        ]
        return [Table(["term", "mean gate", "selected"], rows)]

    def sections(self) -> list[Section]:
        return self.layout().sections()


@compiled_heavy
def _choose(method: Method, fit: TakesLasso, data: SurvivalData) -> Outcome:
    outcome = method(fit, data)
    # The caller has the data, so the program need not return a copy.
    without_data = replaced(outcome.chosen, data=None)
    return outcome._replace(chosen=without_data)


def selected(fit: TakesLasso, method: Method, data: SurvivalData) -> Selection:
    """Run a method. Inside `jit` a failure is NaN, and outside it is an error."""
    # A choice of terms has no derivative.
    inputs = jax.lax.stop_gradient((fit, data)) if is_traced(fit, data) else (fit, data)
    chosen, mask, prices, gates = _choose(method, *inputs)
    chosen = marked(dataclasses.replace(chosen, data=data), "selection")
    if is_traced(chosen.status):
        chosen = chosen.nan_if_failed()
    elif int(chosen.status) in (Status.NO_EVENTS, Status.INVALID):
        raise InputError(Status(int(chosen.status)).advice())
    elif not chosen.ok:
        raise FitError(
            f"{method.name} found no model: a fit that it needs separates or does not converge, or "
            "a fold has too few events. Use fewer folds or columns, or the lasso."
        )
    return Selection(chosen, mask, prices, gates, fit, method)
