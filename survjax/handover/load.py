"""`load`: opening a saved model."""

from os import PathLike

from ..base.errors import InputError
from ..models import saving
from ..models.saved import SavedModel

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
) -> SavedModel:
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

    content = saving.checked_content(path)
    options = ReadOptions(decimal, dayfirst, encoding, sheet)
    try:
        stored = content["labels"]["design"]
        design = None if stored is None else FormulaDesign.from_state(stored, options)
        model = SavedModel(saving.from_content(content, design))
        if design is not None:
            design.check_gives(model.portable.labels, model.portable.offset)
        model.fit  # noqa: B018  (it is built now, so that a fault shows here)
    except _OF_WRONG_FIELDS as error:
        cause = str(error) if str(error).startswith("`") else "a field is missing or wrong"
        raise InputError(
            f"'{path}' is damaged: survjax did not write it so ({cause.rstrip('.')})."
        ) from None
    if content["version"] == 1:
        saving.warn_of_old_file(model.portable, path)
    return model
