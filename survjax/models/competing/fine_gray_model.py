"""Fine and Gray's model without its rows."""

from ...base.errors import InputError
from ...data.samples import require_times
from ...data.schema import Schema
from ...data.survival_data import SurvivalData
from ..base import Predictor, PredictsIncidence
from ..steps.proportional import ProportionalModel


class FineGrayModel(ProportionalModel, PredictsIncidence):
    """Its baseline is that of one cause's subdistribution hazard."""

    model = "fine-gray"

    def hazard_models(self) -> list[Predictor]:
        """Without competing events, the subdistribution hazard is the hazard."""
        return [] if self.schema.competing else [self]

    def ratio_name(self) -> str:
        return "subhazard ratio"

    def check_data(self, data: SurvivalData) -> None:
        check_right_censored(with_modelled_cause(self.schema, data))


def with_modelled_cause(schema: Schema, data: SurvivalData) -> SurvivalData:
    """The data with a model's one cause as their event."""
    return data.for_cause(schema.causes[0]) if schema.causes else data


def check_right_censored(data: SurvivalData) -> None:
    require_times(data)
    if data.rows.entry is not None:
        raise InputError("`fine_gray` takes no (start, stop] rows; `cause_specific` does.")
