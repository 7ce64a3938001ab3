"""Curves without a model: Kaplan-Meier, Nelson-Aalen and Aalen-Johansen."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ..backend.tracing import backend
from ..base.errors import InputError, note, quoted
from ..base.inputs import Column, Label
from ..base.types import TimeLike
from .groups import grouping, stratified
from .kaplan_meier import CurveKind, marginal_curves
from .survival_data import SurvivalData, require_exact, require_first_events


def in_groups(data: SurvivalData, by: str | Column | None, what: str) -> SurvivalData:
    """The data with the levels of `by` as their strata; without it, as they are."""
    if require_exact(data, what).rows.censoring_x is not None:
        note(f"`{what}` cannot use the censoring model: it takes censoring as independent.")
    if by is None:
        if data.p and data.labels.design is not None:
            note(
                f"`{what}` does not use the formula's terms, {quoted(data.terms())}. For a curve "
                "in each level of a column, name it with `by=`."
            )
        return data
    codes, levels = grouping(data, "by", by)
    gaps = int((codes < 0).sum())
    if gaps:
        note(f"Dropped {gaps} of {data.n} rows for missing values in `by`.")
    xp = backend(data.rows.order, data.rows.weight)
    codes = xp.asarray(data.sort(codes))
    # A row without a group goes into the first one, with no weight.
    weight = jax.device_put(xp.asarray(data.rows.weight) * (codes >= 0))
    rows = stratified(data.rows.replace(weight=weight), xp.maximum(codes, 0), len(levels))
    return SurvivalData(rows, data.n, data.labels).relabelled(strata=levels, design=None)


def _curves(
    data: SurvivalData, times: TimeLike, by: str | Column | None, kind: CurveKind, what: str
) -> Float[Array, "*groups t"]:
    curves = marginal_curves(in_groups(data, by, what), times, kind)
    return curves if by is None else curves.reshape(-1, np.shape(curves)[-1])


def kaplan_meier(
    data: SurvivalData, times: TimeLike, *, by: str | Column | None = None
) -> Float[Array, "*groups t"]:
    """The Kaplan-Meier curve. With competing risks it is the chance of no event of any cause.

    Args:
        data: the outcomes. If they have strata there is a row for each, by their sorted labels.
        times: one time or several.
        by: a column of the table, or a label for each row. There is then a row for each level, in
            a factor's own order or else sorted, and any strata are pooled.

    Examples:
        >>> survival = sj.kaplan_meier(data, [30, 180], by="celltype")
    """
    if require_first_events(data, "kaplan_meier").rows.competing is not None:
        raise InputError(
            "Other causes compete here, so one less Kaplan-Meier would overstate this cause's "
            "risk. Use `aalen_johansen`."
        )
    return _curves(data, times, by, "survival", "kaplan_meier")


def nelson_aalen(
    data: SurvivalData, times: TimeLike, *, by: str | Column | None = None
) -> Float[Array, "*groups t"]:
    """The Nelson-Aalen cumulative hazard. The arguments are those of `kaplan_meier`.

    Examples:
        >>> hazard = sj.nelson_aalen(data, [30, 180], by="trt")
    """
    return _curves(data, times, by, "hazard", "nelson_aalen")


def aalen_johansen(
    data: SurvivalData, times: TimeLike, *, cause: Label = None, by: str | Column | None = None
) -> Float[Array, "*groups t"]:
    """A cause's cumulative incidence. The other arguments are those of `kaplan_meier`.

    Without competing risks it is one less Kaplan-Meier.

    Examples:
        >>> risk = sj.aalen_johansen(causes, [60, 120], cause="progression", by="sex")
    """
    require_first_events(data, "aalen_johansen")
    if data.causes or (cause is not None and not is_all_censored(data)):
        data = data.for_cause(cause)
    return _curves(data, times, by, "incidence", "aalen_johansen")


def is_all_censored(data: SurvivalData) -> bool:
    """Whether concrete data were read for causes, and showed none."""
    return data.rows.cause is not None and not data.causes
