"""`recalibrate`: a model's score, with a baseline and perhaps a slope from other subjects."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..backend.tracing import as_float
from ..base.errors import InputError, choose
from ..base.inputs import TableLike
from ..base.text import number
from ..data.samples import counts
from ..data.survival_data import SurvivalData
from ..models.aft import aft
from ..models.aft.model import AFTModel
from ..models.competing import fine_gray
from ..models.competing.fine_gray_model import FineGrayModel
from ..models.cox import cox
from ..models.cox.model import CoxModel
from ..models.fit import Fit
from ..models.lin_ying import lin_ying
from ..models.lin_ying.model import LinYingModel
from ..models.model import Model
from ..models.royston_parmar import royston_parmar
from ..models.royston_parmar.model import ConstantEffectsModel
from ..new_rows.subjects import aligned
from .models import HandedOver, model_of, typical_of


def _fitter_for(model: Model) -> Callable[[SurvivalData], Fit]:
    """The function that fits the model's family, with its options."""
    match model:
        case CoxModel():
            return functools.partial(cox, ties=model.ties)
        case FineGrayModel():
            return fine_gray
        case LinYingModel():
            return lin_ying
        case AFTModel():
            return functools.partial(aft, dist=model.dist)
        case ConstantEffectsModel():
            return functools.partial(royston_parmar, knots=len(model.knots) - 2, scale=model.scale)
    raise InputError(
        "`recalibrate` needs one score with a constant effect: a Cox, Fine-Gray, Lin-Ying, AFT "
        "or Royston-Parmar model."
    )


def recalibrate(model: HandedOver, data: TableLike | SurvivalData, *, slope: bool = False) -> Model:
    """A new model that keeps the score, and takes its baseline from other subjects.

    The score counts as known, so the new intervals allow for the recalibration alone. To evaluate
    the result, use subjects that it has not seen.

    Args:
        model: a fit or a saved model: Cox, Fine-Gray, Lin-Ying, AFT, or Royston-Parmar with
            constant effects.
        data: the other subjects, as a table or `SurvivalData`. Their strata may be new ones.
        slope: also multiply all the coefficients by one fitted factor.

    Examples:
        >>> local = sj.recalibrate(fit, table[::2], slope=True)
    """
    choose("slope", slope, (False, True))
    old = model_of(model, errors=False)
    fit_family = _fitter_for(old)
    data = aligned(old.schema, data).relabelled(frailty=False, chosen_by="")

    beta = np.asarray(old.beta)
    x = np.asarray(data.x)
    centre = np.average(x, 0, np.asarray(data.weights))
    score = (x - centre[None]) @ beta
    if slope:
        with_score = data.with_x(score, ["score"])
    else:
        offset = score if data.offset is None else score + np.asarray(data.offset)
        with_score = data.select([]).with_rows(offset=as_float(data.sort(offset)))
        with_score = with_score.relabelled(design=None)
    new = fit_family(with_score).without_rows()

    n, events, _ = counts(data)
    refitted = f"baseline and slope ({number(new.beta[0])}) were" if slope else "baseline was"
    line = f"Its {refitted} fitted anew to {n} rows with {events} events."
    schema = dataclasses.replace(
        new.schema,
        labels=dataclasses.replace(old.schema.labels, strata=data.labels.strata),
        p=old.schema.p,
        has_offset=old.schema.has_offset,
    )
    return new.spread_over(beta, centre, fixed=not slope).described(
        schema=schema,
        title=old.title(),
        history=(*old.description.history, line),
        typical=typical_of(model),
        ranges=old.description.ranges,  # the coefficients are still those of the first subjects
    )
