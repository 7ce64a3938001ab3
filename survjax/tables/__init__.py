"""Files, data frames and formulas, turned into `SurvivalData`."""

from collections.abc import Sequence

from ..base.inputs import Column, Label, OneOrMoreLabels, TableLike
from ..data.causes import one_or_more
from ..data.layout import TIE_TOLERANCE
from ..data.survival_data import SurvivalData


def from_formula(
    formula: str,
    table: TableLike,
    *,
    weights: str | Column | None = None,
    cluster: str | Column | None = None,
    censored: OneOrMoreLabels = None,
    causes: Sequence[Label] | None = None,
    censoring_model: str | None = None,
    weight_type: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    tie_tolerance: float = TIE_TOLERANCE,
) -> SurvivalData:
    """Survival data from a table and a formula in R's spelling.

    Rows in which a term is missing are dropped, with a note.

    Args:
        formula: such as `Surv(time, status == 2) ~ age + log(bili) + strata(centre)`.
        table: a path, a dict of columns, or a pandas, polars or Arrow table.
        weights: the column of case weights.
        cluster: the column of subject ids.
        censored: says that the status holds causes of failure, and which value or values mean
            censored.
        causes: the causes to expect; any other status is then refused.
        censoring_model: the terms of a Cox model for the censoring, such as `~ age + bili`. It
            replaces Kaplan-Meier's censoring weights, and is refitted to new rows and resamples.
        weight_type: as in `from_arrays`.
        decimal: "." or ",", where a file leaves that ambiguous.
        dayfirst: whether 01/02/2024 is in February, where the dates leave that ambiguous.
        encoding: a text file's code page, if it is neither Unicode nor Windows-1252.
        sheet: which sheet of a workbook, or which data frame of an R file.
        tie_tolerance: as in `from_arrays`.

    Examples:
        >>> made = sj.from_formula("Surv(time, status) ~ age + log(karno) + celltype", table)
    """
    # pandas takes longer to import than most fits take to run.
    from .files.table import ReadOptions
    from .formula.build import build
    from .formula.settings import Settings

    settings = Settings(
        options=ReadOptions(decimal, dayfirst, encoding, sheet),
        weights=None,
        cluster=None,
        weight_type=weight_type,
        tolerance=tie_tolerance,
        censored=censored,
        causes=None if causes is None else tuple(one_or_more(causes)),
        censoring_model=censoring_model,
    )
    return build(formula, table, weights, cluster, settings)
