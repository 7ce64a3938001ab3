"""The fit that belongs to a model without rows, for the measures that refit a slope."""

import jax.numpy as jnp

from ..data.survival_data import SurvivalData
from .aft.fit import plain_aft
from .aft.model import AFTModel
from .cox.fit import plain_cox
from .cox.frailty.fit import plain_frailty
from .cox.frailty.model import GammaFrailtyModel
from .cox.model import CoxModel
from .linear import LinearFit
from .royston_parmar.fit import plain_spline
from .royston_parmar.model import ConstantEffectsModel
from .structure import LinearScore


def unpenalised_fit(model: LinearScore, column: SurvivalData) -> LinearFit:
    """A fit of the model's family and options to data with one column. It reports nothing."""
    match model:
        case LinearFit():
            return model.unpenalised().solve(column, warm=False)
        case CoxModel():
            # A model that suits the rows has a slope near 1.
            stable = column.rows.entry is not None
            return plain_cox(column, model.ties, stable=stable, guess=jnp.ones(1))
        case GammaFrailtyModel():
            return plain_frailty(column, model.ties)
        case AFTModel():
            return plain_aft(column, model.dist)
        case ConstantEffectsModel():
            return plain_spline(column, model.options())
    raise NotImplementedError(f"The {model.model} model has no fit of a slope.")


def slope_refitted(model: LinearScore, data: SurvivalData) -> LinearFit:
    """The same family on `data`, with the model's score as the only covariate; offsets stay."""
    if isinstance(model, LinearFit):
        return model.recalibrated(data)
    column = data.with_rows(x=model.score(data.rows.x)[:, None], resampled=False)
    return unpenalised_fit(model, column).nan_if_failed()
