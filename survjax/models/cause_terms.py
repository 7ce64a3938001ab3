"""Which of the data's columns each cause uses, as covariates and as strata of its own."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.tracing import backend
from ..base.errors import InputError
from ..base.types import Floats, Index, Matrix
from ..data.causes import cause_label
from ..data.groups import stratified
from ..data.rows import Subjects
from ..data.survival_data import SurvivalData


class CauseTerms(NamedTuple):
    """`indicators` are the columns of the levels that divide each shared stratum for this cause."""

    columns: tuple[int, ...]
    indicators: tuple[int, ...] = ()

    def levels(self, x: Matrix) -> Floats:
        """Each row's level as indicators; one column of ones if there are no levels."""
        xp = backend(x)
        level = self._level(x)
        return (level[:, None] == xp.arange(len(self.indicators) or 1)[None]).astype(x.dtype)

    def _level(self, x: Matrix) -> Index:
        xp = backend(x)
        marks = xp.asarray(x)[:, np.array(self.indicators, int)]
        return (marks @ xp.arange(len(self.indicators), dtype=marks.dtype)).astype(np.int32)

    def subjects(self, subjects: Subjects) -> Subjects:
        """Rows as this cause's fit takes them."""
        stratum = subjects.stratum
        if self.indicators:
            stratum = backend(stratum).asarray(stratum) * len(self.indicators) + self._level(
                subjects.x
            )
        x = backend(subjects.x).asarray(subjects.x)[:, np.array(self.columns, int)]
        return Subjects(x, subjects.offset, stratum)

    def data(self, data: SurvivalData, cause: Any) -> SurvivalData:
        """The data as this cause's fit takes them."""
        if self.indicators:
            rows = data.rows
            labels = data.labels
            count = rows.n_strata * len(self.indicators)
            rows = stratified(rows, self.subjects(rows.subjects()).stratum, count)
            data = SurvivalData(rows, data.n, labels)
            if labels.design is not None:
                design, levels = labels.design.stratified(labels.terms[self.indicators[0]])
                crossed = tuple(
                    f"{one}, {level}" for one in labels.strata or () for level in levels
                )
                data = data.relabelled(design=design, strata=crossed or levels)
        return data.select(self.columns).for_cause(cause)

    def among(self, columns: Sequence[int]) -> "CauseTerms":
        """The same terms in data that have only these columns."""
        kept = (tuple(list(columns).index(j) for j in part if j in columns) for part in self)
        return CauseTerms(*kept)


def _listed(formula: str) -> list[str] | None:
    """The terms between the + signs, unless an operator outside all brackets says more."""
    terms = [""]
    depth = 0
    for letter in formula.rpartition("~")[2]:
        depth += (letter == "(") - (letter == ")")
        if letter in ":*/^%" and not depth:
            return None
        if letter == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += letter
    return [term.strip() for term in terms if term.strip() != "1"]


def _one(data: SurvivalData, formula: str | Sequence[str]) -> tuple[SurvivalData, CauseTerms]:
    if not isinstance(formula, str):
        return data, CauseTerms(data.columns(list(formula)))
    design = data.labels.design
    listed = _listed(formula)
    if design is None:
        listed = [term.strip() for term in formula.rpartition("~")[2].split("+")]
        return data, CauseTerms(data.columns([term for term in listed if term != "1"]))
    if listed is not None and not any(term.startswith("strata(") for term in listed):
        try:
            return data, CauseTerms(data.columns(listed))
        except InputError:
            pass  # it names something that the data's formula lacks
    data, *parts = design.widened(data, formula)
    return data, CauseTerms(*parts)


def terms_by_cause(
    data: SurvivalData, formulas: Mapping[Any, str | Sequence[str]]
) -> tuple[SurvivalData, tuple[CauseTerms, ...]]:
    """The data with every column that some cause needs, and each cause's terms."""
    if not isinstance(formulas, Mapping):
        raise InputError("`formulas` must be a dict, with a formula for some of the causes.")
    found = dict.fromkeys(data.causes, CauseTerms(tuple(range(data.p))))
    for cause, formula in formulas.items():
        label = cause_label(data.rows, cause)
        data, found[label] = _one(data, formula)
    return data, tuple(found.values())
