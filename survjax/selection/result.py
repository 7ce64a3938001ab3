"""A selection of terms: what it chose, and how to do it again."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.jit import compiled_heavy
from ..backend.tracing import is_traced
from ..base.errors import FitError, InputError
from ..base.status import Status
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal
from ..base.types import Columns
from ..data.survival_data import SurvivalData, require_data
from ..models.fit import checked, usable
from ..models.linear import TakesLasso
from ..outside.procedure import Procedure, marked

Terms = Bool[Array, " terms"]


def require_linear(fit: Any) -> TakesLasso:
    if not isinstance(fit, TakesLasso) or fit.data.p == 0:
        raise InputError(
            "This needs a Cox, AFT or Lin-Ying fit with at least one column; or a frailty or "
            "Royston-Parmar fit with constant effects."
        )
    return fit


class Outcome(NamedTuple):
    chosen: TakesLasso
    mask: Terms
    prices: Float[Array, " path"] | None = None
    gates: Float[Array, "path terms"] | None = None


class Method(eqx.Module):
    """A pure function from a model and data to the terms to keep."""

    member: Int[Array, " p"]  # each column's term
    groups: Int[Array, " p"] | None  # each column's term's first column, if any term has several
    forced: Terms

    name: ClassVar[str]

    @abc.abstractmethod
    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome: ...

    def by_term(self, marked: Columns) -> Terms:
        return jnp.zeros_like(self.forced).at[self.member].max(marked)

    def only(self, mask: Terms, data: SurvivalData) -> SurvivalData:
        """The data with the other terms' columns made zero, which keeps their shape."""
        return data.with_rows(x=data.rows.x * mask[self.member][None])

    def narrowed(self, selection: "Selection") -> TakesLasso:
        """The model to fit to the chosen columns alone."""
        return selection.source.with_lasso(None)


class Selection(Printable, Procedure):
    """Chosen terms. `optimism`, `cross_validate` and `validate` take it, and repeat the choice.

    As a statistic for `bootstrap` or `simulate`, it gives the `mask` and the slopes `coef`.

    Attributes:
        mask: whether each of `terms` is chosen.
        chosen: the resulting model with all the columns; the others' slopes are zero.
        prices: for gates, the path of prices, in log likelihood for each column.
        gates: for gates, each term's gate from 0 to 1, prices x terms.
    """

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
        model = model if columns else model.with_lasso(None)
        return marked(checked(model.solve(self.data.select(columns), warm=False)), "selection")

    def refit(self, data: SurvivalData) -> "Selection":
        """The same selection, made anew on other data."""
        self.source.check_data(require_data(data))
        if data.p != self.data.p:
            raise InputError(f"The selection has {self.data.p} columns, but `data` has {data.p}.")
        return selected(self.source, self.method, data)

    def outcome(self) -> dict[str, Any]:
        return {"mask": jnp.where(usable(self.chosen), self.mask, jnp.nan), "coef": self.slopes()}

    def to_pandas(self) -> DataFrame:
        """A row for each term: whether it is chosen, and for gates its mean gate."""
        area = None if self.gates is None else np.asarray(self.gates).mean(0)
        return data_frame({"selected": self.mask, "mean_gate": area}, self.terms, "term")

    def _single(self) -> bool:
        return self.mask.ndim == 1

    def sections(self) -> list[Section]:
        chosen = set(self.selected)
        fit = self.fit
        parts: list[Section] = [
            f"{self.method.name} selected {len(chosen)} of {len(self.terms)} terms."
        ]
        if self.gates is not None:
            area = np.asarray(self.gates).mean(0)
            terms = self.terms
            order = np.argsort(-area, kind="stable")[:30]
            body = [[terms[k], decimal(area[k]), "yes" * (terms[k] in chosen)] for k in order]
            parts.append(Table(["term", "mean gate", "selected"], body))
        caution = "Any errors and p-values above do not allow for the selection."
        return [
            *parts,
            *fit.sections(),
            *[caution] * (bool(chosen) and fit.lasso is None),
        ]


@compiled_heavy
def _choose(method: Method, fit: TakesLasso, data: SurvivalData) -> Outcome:
    found = method(fit, data)
    return found._replace(chosen=dataclasses.replace(found.chosen, data=None))  # type: ignore[arg-type]


def selected(fit: TakesLasso, method: Method, data: SurvivalData) -> Selection:
    given = jax.lax.stop_gradient((fit, data)) if is_traced(fit, data) else (fit, data)
    chosen, mask, prices, gates = _choose(method, *given)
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
