"""The list of measures, and the checks at their door."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import numpy as np

from ..backend.jit import nan_unless
from ..base.errors import (
    FitError,
    InputError,
    check_options,
    choose,
    keywords,
    listing,
    note_unused,
    quoted,
)
from ..base.status import Status
from ..base.tracing import is_traced
from ..data.causes import cause_label
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.cox import cox
from ..models.fit import Fit
from ..models.newdata import aligned
from ..models.predictions import Predicted, Predictions, predictions
from ..models.procedure import Procedure, chosen_fit
from ..models.samples import counts
from .arguments import as_horizon
from .estimate import Estimate
from .steps import note_if_differentiated


def any_model(fit: Fit) -> bool:
    return fit.ranks_hazards


def not_one_of_several(fit: Fit) -> bool:
    """False for the fit of one cause's hazard among several, which does not give a risk."""
    return (
        fit.curves == "incidence" or isinstance(fit, Predictions) or fit.data.rows.competing is None
    )


def has_chances(fit: Fit) -> bool:
    """Whether the fit predicts the chance of its event by a given time."""
    return fit.curves is not None and not_one_of_several(fit)


def has_curves(fit: Fit) -> bool:
    """Whether the fit predicts the law of the time to its one kind of event."""
    return fit.curves in ("path", "law", "steps") and fit.data.rows.competing is None


def proportional_hazards(fit: Fit) -> bool:
    return fit.hazards == "proportional"


# How nested models give a partial measure: as (full - reduced)/(1 - reduced), or by `given=`.
Partial: TypeAlias = Literal["ratio", "given"]


@dataclasses.dataclass(frozen=True)
class Measure:
    """A measure's function, its name in reports, how to read it, and where it applies."""

    function: Callable[..., Estimate]
    label: str
    source: str
    reading: str
    suits: Callable[[Fit], bool]
    histories: bool  # whether it is defined when subjects have several rows
    partial: Partial | None
    null: float | None  # its value without any effect, if it rises from a fixed one to 1
    linear: bool  # whether it grows with a small effect, rather than with the effect's square
    follows_wald: bool  # whether, lacking an error of its own, it can borrow the Wald statistic's
    entry: bool  # whether it is defined under delayed entry
    inexact: bool  # whether it is defined under left and interval censoring
    incidence: bool  # whether, with competing risks, it judges a cause's risk and not its hazard
    overall: bool  # whether it has a form for all causes together
    slope: bool  # whether another model's score can enter through a Cox fit of its slope
    span: str = ""  # if it integrates the curves: up to the "horizon", or over the "follow-up"

    def judged(self, fit: Fit) -> list[Fit]:
        """The models that it is taken on."""
        models = [fit] if self.incidence else fit.hazard_models()
        if isinstance(fit, Predictions) and self.slope:
            return [cox(models[0].data.select([0]))]
        return models

    def obstacle(self, fit: Fit, rows: Rows) -> str | None:
        """Why it is not defined for this fit on these rows, if it is not."""
        if rows.lower is not None and not self.inexact:
            return "needs exact event times, but these are left- or interval-censored"
        if rows.has_histories and not self.histories:
            return (
                "is not defined for (start, stop] rows whose covariates may change in time. Use "
                "R_E (`rank_r2`), or show with `cluster=` that each subject has one row"
            )
        if rows.entry is not None and not (self.entry or self.histories):
            return "is not defined under delayed entry, where it would need weights for the entry"
        if isinstance(fit, Predictions):
            if self.span and (gap := fit.missing_span(whole=self.span == "follow-up")):
                return f"needs the curves from time zero to the end of the {self.span}. {gap[:-1]}"
            suited = self.slope or self.suits(fit)
            return None if suited else f"cannot be taken from `{fit.form}` alone"
        if self.suits(fit if self.incidence else fit.hazard_models()[0]):
            return None
        reason = f"is not defined for the {fit.model} model"
        if len(rows.causes) < 2 and rows.competing is None:
            return reason
        hint = "" if fit.curves == "incidence" else ". A risk needs the whole `cause_specific` fit"
        return f"{reason} with competing risks{hint}"

    def applies(self, fit: Fit) -> bool:
        return self.obstacle(fit, fit.data.rows) is None

    def options(self, offered: dict[str, Any]) -> dict[str, Any]:
        """Those of the offered options that are set and that this measure takes."""
        taken = inspect.signature(self.function).parameters
        return {
            name: value for name, value in offered.items() if name in taken and value is not None
        }


MEASURES: dict[str, Measure] = {}
E = TypeVar("E", bound=Estimate)


def applicable(fit: Fit) -> list[str]:
    """The names of the measures that are defined for a fit."""
    return [name for name, entry in MEASURES.items() if entry.applies(fit)]


def _is_batch(fit: object) -> bool:
    return isinstance(fit, Fit) and np.ndim(fit.status) > 0


def require_fit(fit: object) -> Fit:
    if _is_batch(fit):
        raise InputError(
            "This is a batch of fits. Call this inside the `vmap`, or take one fit with "
            "`jax.tree.map(lambda part: part[0], fits)`."
        )
    if not isinstance(fit, Fit):
        hint = " Pass its `.fit`." if isinstance(fit, Procedure) else ""
        raise InputError(f"Expected a fit, such as `cox(data)`; got {type(fit).__name__}.{hint}")
    return fit


def check_applies(name: str, fit: Fit, data: SurvivalData | None = None, called: str = "") -> None:
    choose("measure", name, MEASURES)
    for sample in (require_fit(fit).data, data):
        if sample is not None and (reason := MEASURES[name].obstacle(fit, sample.rows)):
            others = listing(applicable(fit), 20) or "none"
            raise InputError(f"`{called or name}` {reason}. These apply: {others}.")


def scored_data(fit: Fit, data: Any) -> SurvivalData:
    """Other data for a fit to be scored on, checked."""
    data = aligned(fit.data, data)
    if (len(data.causes) > 1) != (len(fit.data.causes) > 1) or (data.rows.competing is None) != (
        fit.data.rows.competing is None
    ):
        raise InputError("The fit and `data` must both have competing risks, or neither.")
    if not is_traced(data) and counts(data)[1] == 0:
        raise InputError(Status.NO_EVENTS.advice())
    return data


def in_question(fit: Any, data: Any, options: dict[str, Any]) -> Fit:
    """The fit that a call is about. Its cause and any predictions are taken out of `options`."""
    fit, cause = chosen_fit(fit), options.pop("cause", None)
    given: Any = {name: options.pop(name) for name in Predicted.__annotations__ if name in options}
    outside = isinstance(fit, SurvivalData)
    for option in {"horizon", "bandwidth"} & set(options):
        options[option] = (fit if outside else require_fit(fit).data).as_time(options[option])
    if outside and data is None:
        as_horizon(options.get("horizon"))
        return predictions(fit, options.get("horizon"), cause, **given)
    if outside or any(value is not None for value in given.values()):
        raise InputError(
            "Scores go with data, not with a fit, and data come first: `auc(data, risk=scores)`."
        )
    return require_fit(fit).for_cause(cause)


def admitted(
    name: str, fit: Any, data: Any, options: dict[str, Any], called: str = "", several: bool = False
) -> tuple[list[Fit], list[SurvivalData | None]]:
    """The checks at a measure's door. They give the models to judge, each with its other data.

    There is one model, unless `several` allows one for each cause.
    """
    fit, entry = in_question(fit, data, options), MEASURES[name]
    data = None if data is None else scored_data(fit, data)
    check_applies(name, fit, data, called)
    if len(fit.data.causes) > 1 and (isinstance(fit, Predictions) or not several):
        cause_label(fit.data.rows, fit.cause)
    models = entry.judged(fit)
    if options.get("given") and any(model.data.p != fit.data.p for model in models):
        raise InputError(
            "The causes have different terms; take a partial measure on `.fits[cause]`."
        )
    return models, [data if data is None or m is fit else fit.as_seen_by(m, data) for m in models]


def _require_finite(name: str, fit: Fit) -> None:
    if not is_traced(fit.status) and np.asarray(fit.diverging).any():
        raise FitError(
            f"`{name}` has no value under separation: it rests on the size of the "
            f"coefficient of {quoted(np.array(fit.data.names)[np.asarray(fit.diverging)])}"
            ", which runs to infinity. Rank and likelihood measures still apply."
        )


def _with_shared_options(function: Callable[..., Any]) -> inspect.Signature:
    """A measure's signature with the options that its door adds."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    more = [
        inspect.Parameter(n, keyword, default=None) for n in ("cause", *Predicted.__annotations__)
    ]
    return signature.replace(parameters=[*signature.parameters.values(), *more])


def measure(
    label: str,
    source: str,
    reading: str,
    *,
    suits: Callable[[Fit], bool] = proportional_hazards,
    partial: Partial | None = "ratio",
    null: float | None = 0.0,
    linear: bool = False,
    follows_wald: bool = False,
    histories: bool = False,
    entry: bool = False,
    inexact: bool = False,
    incidence: bool = False,
    overall: Callable[..., Any] | None = None,
    slope: bool = False,
    ranks: bool = False,
    needs_finite: bool = False,
    has_limit: bool = False,
    span: str = "",
) -> Callable[[Callable[..., E]], Callable[..., E]]:
    """Register a measure, which then also takes `cause=`, and data with predictions for a fit.

    `overall` takes it over several causes, from lists of their fits and data. One that uses only
    `ranks` needs no outcome that the model could fit. One that `needs_finite` coefficients rests on
    their size, and so has no value under separation, unless in a resample it `has_limit`. `Measure`
    explains the rest.
    """

    def register(function: Callable[..., E]) -> Callable[..., E]:
        name = function.__name__

        @functools.wraps(function)
        def checked(fit: Any, *, data: Any = None, **options: Any) -> E:
            scored_at = ["horizon"] * isinstance(fit, SurvivalData)
            check_options(options, keywords(checked) + scored_at)
            if "horizon" not in keywords(function) and options.get("survival") is None:
                note_unused(
                    f"by `{name}`",
                    horizon=None if "probability" in options else options.get("horizon"),
                )
            if _is_batch(chosen_fit(fit)):
                return jax.vmap(lambda one: checked(one, data=data, **options))(fit)
            models, samples = admitted(name, fit, data, options, several=overall is not None)
            if samples[0] is not None and not ranks:
                models[0].check_data(samples[0])
            if needs_finite:
                _require_finite(name, models[0])
            if "horizon" not in keywords(function):
                options.pop("horizon", None)  # it has chosen the score
            if overall is not None and len(models) > 1:
                result = overall(models, samples, **options)
            else:
                result = function(models[0], data=samples[0], **options)
            if ranks and options.get("temperature") is None:
                note_if_differentiated(name, models[0], samples[0])
            if is_traced(result):
                sound = (m.ok if needs_finite and not has_limit else m.usable for m in models)
                return nan_unless(functools.reduce(operator.and_, sound), result)
            if np.isnan(result.value):
                raise FitError(
                    f"`{name}` has no value on these data: a fit that it needs failed, or too few "
                    "events fall within the horizon."
                )
            return result

        checked.__signature__ = _with_shared_options(function)  # type: ignore[attr-defined]
        MEASURES[name] = Measure(
            checked, label, source, reading, suits, histories, partial, null, linear, follows_wald,
            entry, inexact, incidence, overall is not None, slope or suits is proportional_hazards,
            span,
        )  # fmt: skip
        return checked

    return register
