"""New rows for a model whose own were split, given in the user's columns."""

from collections.abc import Mapping

import numpy as np

from ..backend.tracing import as_float
from ..base.types import Mask
from ..data.periods import in_every_period, rejoined, undivided, varies
from ..data.rows import Subjects
from ..data.schema import Schema, schema_of
from ..data.survival_data import SurvivalData
from .subjects import Fitted, is_table, own_rows, subjects_of


def _has_periods_columns(schema: Schema, new: object) -> bool:
    """Whether the user has spelt out the column of each period."""
    if not is_table(new):
        width = np.shape(new)[-1:]  # type: ignore[call-overload]
        return width == (schema.p,) != (undivided(schema).p,)
    names = new.keys() if isinstance(new, Mapping) else getattr(new, "columns", ())
    return set(schema.names) <= set(map(str, getattr(new, "column_names", names)))


def whole_subjects(
    fitted: Fitted, new: object, strata: object, missing: str
) -> tuple[Subjects, Mask | None]:
    """As `subjects_of`. After a split, each period's column has the value that holds in it."""
    schema = schema_of(fitted)
    if not varies(schema.labels):
        return subjects_of(fitted, new, strata, missing)
    new = own_rows(fitted) if new is None else new
    if isinstance(new, SurvivalData):
        new = rejoined(new)
    elif _has_periods_columns(schema, new):
        return subjects_of(schema, new, strata, missing)
    subjects, known = subjects_of(undivided(schema), new, strata, missing)
    return subjects._replace(x=as_float(in_every_period(subjects.x, schema.labels))), known
