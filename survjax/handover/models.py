"""The model behind whatever a user hands over."""

from typing import TypeAlias

from ..base.errors import InputError
from ..base.inputs import Cell
from ..models.fit import Fit
from ..models.model import Model
from ..outside.procedure import Procedure

HandedOver: TypeAlias = Fit | Procedure | Model


def fit_or_model(source: HandedOver) -> Fit | Model:
    """A selection or a tuning stands for its fit."""
    fit: object = source
    if isinstance(source, Procedure):
        # Columns without names are told by their places, so all of them must stay.
        fit = source.fit if source.chosen.data.labels.named else source.chosen
    if not isinstance(fit, Fit | Model):
        raise InputError(f"Expected a fit or a saved model; got {type(fit).__name__}.")
    return fit


def model_of(source: HandedOver, errors: bool = True) -> Model:
    """That of a fit, a selection or a tuning. Without `errors`, costly ones may be left out."""
    found = fit_or_model(source)
    return found if isinstance(found, Model) else found.without_rows(errors)


def typical_of(source: HandedOver) -> dict[str, Cell]:
    """Each variable's typical value among the subjects that it was fitted on, if that is known."""
    found = fit_or_model(source)
    if isinstance(found, Model):
        return dict(found.description.typical)
    return found.typical_to_hand_over()
