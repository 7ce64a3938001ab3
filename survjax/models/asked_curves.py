"""A fit's curves, as a user asks for them."""

from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.jit import compiled
from ..base.errors import InputError, warn
from ..base.types import ByTime, Floats, TimeLike, Times
from ..data.causes import cause_label
from ..data.kaplan_meier import as_times
from ..data.rows import Subjects
from ..data.survival_data import require_first_events
from ..new_rows.subjects import predicted
from .base import Predictor, PredictsCurves, PredictsIncidence

Kind: TypeAlias = Literal["survival", "hazard", "incidence"]
_USE_INCIDENCE = "Use the `incidence` of `cause_specific` or `fine_gray`."


def check_causes(model: PredictsCurves, kind: Kind) -> None:
    """Refuse, or warn of, curves that are not what they seem among competing risks."""
    data = model.data
    if kind == "hazard" or not data.causes:
        return
    if data.rows.competing is not None and isinstance(model, PredictsIncidence):
        if kind == "survival":
            raise InputError(
                "A Fine-Gray fit gives one cause's `incidence`, and no survival. For the chance of "
                "no event, use `cause_specific`."
            )
    elif data.rows.competing is not None:
        if kind == "incidence":
            raise InputError(f"One cause's hazard does not give its risk. {_USE_INCIDENCE}")
        warn(f"Other causes compete, so one less this curve is not a risk. {_USE_INCIDENCE}")
    if kind == "incidence":
        cause_label(data.rows, model.cause)
    if kind == "incidence" or len(data.causes) > 1:
        require_first_events(data, kind)


def predicted_curves(
    model: Predictor,
    kind: Kind,
    times: TimeLike,
    new: Any,
    strata: Any,
    missing: str,
    monotone: bool = True,
    shift: Floats | None = None,
) -> ByTime:
    """`shift` adds to the offset: one number, or one for each row."""
    if not isinstance(model, PredictsCurves):
        raise InputError(f"The {model.model} model gives risk scores, and no curves.")
    check_causes(model, kind)
    at = as_times(times, model.data)

    def predict(subjects: Subjects) -> ByTime:
        if shift is not None:
            if len(shift) not in (1, count := len(subjects.x)):
                raise InputError(f"There are {len(shift)} labels for {count} rows.")
            known = jnp.zeros(count) if subjects.offset is None else subjects.offset
            subjects = subjects._replace(offset=known + shift)
        return _predict(model, subjects, at, monotone, kind)

    return predicted(model.data, new, strata, missing, predict)


@compiled
def _predict(
    model: PredictsCurves, subjects: Subjects, times: Times, monotone: bool, kind: Kind
) -> ByTime:
    curves = model.curves_for(subjects)
    if kind == "incidence":
        return curves.chance(times)
    hazard = curves.hazard(times) if monotone else curves.raw_hazard(times)
    return jnp.exp(-hazard) if kind == "survival" else hazard


@compiled
def baseline(model: PredictsCurves, times: Times) -> Float[Array, "*strata t"]:
    """The raw cumulative hazard at x = 0 and no offset; with strata, a row for each."""
    count = model.data.rows.n_strata
    subjects = Subjects(jnp.zeros((count, model.data.p)), None, jnp.arange(count))
    curves = model.curves_for(subjects).raw_hazard(times)
    return curves[0] if count == 1 else curves
