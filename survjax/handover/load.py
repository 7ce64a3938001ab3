"""`load`: opening a saved model."""

from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from ..base.precision import float_type
from ..data.periods import named_periods, undivided
from ..data.survival_data import Design
from ..models.model import FAMILIES, Model
from ..saving.description import Description, FitOptions
from ..saving.disclosure import warn_of_old_file
from ..saving.fields import is_single_precision
from ..saving.file import Content, checked_content, migrated

if TYPE_CHECKING:
    from ..tables.formula.design import FormulaDesign

# What reading a field of the wrong type or shape can raise.
_OF_WRONG_FIELDS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    RecursionError,
)


def load(
    path: str | PathLike[str],
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Model:
    """Open a model that `save` wrote. The file is plain data, and nothing in it is run.

    The options are those of `from_formula`, for the tables that the model will be given as files.

    Examples:
        >>> fit.save("model.json")
        >>> saved = sj.load("model.json")
        >>> c = sj.concordance(saved, data=table)
    """
    # pandas takes longer to import than most fits take to run.
    from ..tables.files.table import ReadOptions
    from ..tables.formula.design import FormulaDesign

    content = checked_content(path)
    options = ReadOptions(decimal, dayfirst, encoding, sheet)
    family = content.get("model")
    if isinstance(family, str) and family not in FAMILIES:
        raise InputError(
            f"'{path}' holds a '{family}' model, which is not one of survjax's own. Import the "
            "module that defines it, and load it again."
        )
    try:
        stored = content["labels"]["design"]
        design = None if stored is None else FormulaDesign.from_state(stored, options)
        model = _model_in(_with_clock(_with_variables(migrated(content), design), design), design)
        if design is not None:
            design.check_gives(undivided(model.schema).labels, model.schema.has_offset)
    except _OF_WRONG_FIELDS as error:
        # Our own checks start with the field's name. Other errors would tell a user nothing.
        cause = str(error) if str(error).startswith("`") else "a field is missing or wrong"
        raise InputError(
            f"'{path}' is damaged: survjax did not write it so ({cause.rstrip('.')})."
        ) from None
    if content["version"] == 1:
        warn_of_old_file(model.baselines(), model.description, path)
    return model


def _with_variables(content: Content, design: Design | None) -> Content:
    """Earlier files do not list each term's variables. Their design tells, or else their names."""
    from ..tables.formula.term_names import made_of_by_names

    labels = content["labels"]
    if "made_of" in labels:
        return content
    made_of = made_of_by_names(labels["terms"]) if design is None else design.made_of()
    listed = [[term, list(variables)] for term, variables in made_of]
    return content | {"labels": labels | {"made_of": listed}}


def _with_clock(content: Content, design: "FormulaDesign | None") -> Content:
    """Earlier files say nothing of late entry or of a split. Their formula and names do."""
    if "first_entry" in content:
        return content
    labels = content["labels"]
    if design is None and "periods" not in labels:
        labels = labels | {"periods": named_periods(labels["names"])}
    late = design is not None and design.has_start()
    return content | {"labels": labels, "first_entry": 0.0 if late else None}


def _model_in(content: Content, design: Design | None) -> Model:
    equation = content["equation"]
    widened = float_type() == np.float64 and is_single_precision(equation)
    family = FAMILIES[content["model"]].class_for(equation)
    description = Description.from_content(content, design, widened)
    model = family(**family.read_fields(equation, widened), description=description)
    model = model.with_fit_options(FitOptions.from_content(content["options"]))
    model.check_fields()
    return model
