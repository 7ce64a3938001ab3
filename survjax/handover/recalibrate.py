"""`recalibrate`: a model's score, with a baseline and perhaps a slope from other subjects."""

import dataclasses
from typing import Any

import numpy as np

from ..backend.tracing import as_float
from ..base.errors import InputError, choose
from ..base.text import number
from ..data.samples import counts
from ..models.aft import aft
from ..models.competing import fine_gray
from ..models.cox import cox
from ..models.equations import Accelerated, Spline
from ..models.lin_ying import lin_ying
from ..models.portable import Portable
from ..models.royston_parmar import royston_parmar
from ..models.saved import SavedModel, portable_of
from ..new_rows.subjects import aligned


def _same_kind(old: Portable, data: Any) -> Any:
    equation = old.equation
    if isinstance(equation, Accelerated):
        return aft(data, dist=equation.dist)
    if isinstance(equation, Spline):
        return royston_parmar(data, knots=len(equation.knots) - 2, scale=equation.scale)
    if old.model == "cox":
        return cox(data, ties=old.options["ties"])
    return lin_ying(data) if old.model == "lin-ying" else fine_gray(data)


def recalibrate(model: Any, data: Any, *, slope: bool = False) -> SavedModel:
    """A new model that keeps the score, and takes its baseline from other subjects.

    The score counts as known, so the new intervals allow for the recalibration alone. To judge the
    result, use subjects that it has not seen.

    Args:
        model: a fit or a saved model: Cox, Fine-Gray, Lin-Ying, AFT, or Royston-Parmar with
            constant effects.
        data: the other subjects, as a table or `SurvivalData`. Their strata may be new ones.
        slope: also multiply all the coefficients by one fitted factor.

    Examples:
        >>> local = sj.recalibrate(fit, table[::2], slope=True)
    """
    choose("slope", slope, (False, True))
    old = portable_of(model, errors=False)
    varies = isinstance(old.equation, Spline) and old.equation.varying
    if varies or old.model in ("aalen", "cause-specific", "gamma-frailty"):
        raise InputError(
            "`recalibrate` needs one score with a constant effect: a Cox, Fine-Gray, Lin-Ying, AFT "
            "or Royston-Parmar model."
        )
    data = aligned(SavedModel(old).data, data).relabelled(frailty=False, chosen_by="")
    coef = np.asarray(old.equation.coef)
    x = np.asarray(data.x)
    centre = np.average(x, 0, np.asarray(data.weights))
    score = (x - centre[None]) @ coef
    if slope:
        alone = data.with_x(score, ["score"])
    else:
        known = score if data.offset is None else score + np.asarray(data.offset)
        alone = data.select([]).with_rows(offset=as_float(data.sort(known))).relabelled(design=None)
    new = _same_kind(old, alone).portable()
    (n, events, _) = counts(data)
    what = f"baseline and slope ({number(new.equation.coef[0])}) were" if slope else "baseline was"
    labels = dataclasses.replace(old.labels, strata=data.labels.strata)
    return SavedModel(
        new.replace(
            title=old.title,
            equation=new.equation.spread_over(coef, centre, not slope),
            labels=labels,
            history=(*old.history, f"Its {what} fitted anew to {n} rows with {events} events."),
            offset=old.offset,
            ranges=old.ranges,  # the coefficients are still those of the first subjects
        )
    )
