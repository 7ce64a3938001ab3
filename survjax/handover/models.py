"""The model behind whatever a user hands over."""

from typing import TypeAlias

from ..base.errors import InputError
from ..models.fit import Fit
from ..models.model import Model
from ..outside.procedure import Procedure

HandedOver: TypeAlias = Fit | Procedure | Model


def model_of(source: HandedOver, errors: bool = True) -> Model:
    """That of a fit, a selection or a tuning. Without `errors`, costly ones may be left out."""
    if isinstance(source, Model):
        return source
    fit: object = source
    if isinstance(source, Procedure):
        # Columns without names are told by their places, so all of them must stay.
        fit = source.fit if source.chosen.data.labels.named else source.chosen
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit or a saved model; got {type(fit).__name__}.")
    return fit.without_rows(errors)
