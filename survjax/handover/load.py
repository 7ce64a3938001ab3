"""`load`: opening a saved model."""

from os import PathLike

from ..base.errors import InputError
from ..models.portable import Portable, checked_content
from ..models.saved import SavedModel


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

    content, options = checked_content(path), ReadOptions(decimal, dayfirst, encoding, sheet)
    try:
        stored = content["labels"]["design"]
        design = stored and FormulaDesign.from_state(stored, options)
        model = SavedModel(Portable.from_content(content, design))
        model.fit  # noqa: B018  (it is built now, so that a fault shows here)
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"'{path}' is damaged: survjax did not write it so ({error!r}).") from None
    return model
