"""What a model knows of its data once the rows are gone."""

import dataclasses
from collections.abc import Hashable, Sequence

from .causes import named_cause
from .survival_data import Labels, SurvivalData


@dataclasses.dataclass(frozen=True)
class Schema:
    """The columns, strata and causes that new rows must match.

    Attributes:
        p: the number of columns.
        causes: the labels of the causes of failure, if there are any.
        competing: whether the event is one cause among others.
        has_offset: whether each row needs an offset.
    """

    labels: Labels = dataclasses.field(default_factory=Labels)
    p: int = 0
    n_strata: int = 1
    causes: tuple[Hashable, ...] = ()
    competing: bool = False
    has_offset: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels.names

    @property
    def several_causes(self) -> bool:
        return len(self.causes) > 1

    def columns(self, names: Sequence[str | int] | str) -> tuple[int, ...]:
        """The positions of columns given by name or number; a term stands for all its columns."""
        return self.labels.columns(names, self.p)

    def cause_label(self, cause: Hashable) -> Hashable:
        """The label of the cause that a user names."""
        return named_cause(self.causes, cause)

    def anonymous(self) -> "Schema":
        """Without the names, which would make compiled code specific to them."""
        return dataclasses.replace(self, labels=Labels())


def schema_of(source: SurvivalData | Schema) -> Schema:
    if isinstance(source, Schema):
        return source
    rows = source.rows
    return Schema(
        labels=source.labels,
        p=source.p,
        n_strata=rows.n_strata,
        causes=rows.causes,
        competing=rows.competing is not None,
        has_offset=rows.offset is not None,
    )
