"""Which of the data's columns each cause uses, as covariates and as strata of its own."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...backend.tracing import backend
from ...base.errors import InputError
from ...base.inputs import Label
from ...base.types import Floats, Index, Matrix
from ...data.causes import cause_label
from ...data.groups import stratified
from ...data.rows import Subjects
from ...data.schema import Schema
from ...data.survival_data import Labels, SurvivalData


class CauseTerms(NamedTuple):
    """`indicators` are the columns of the levels that divide each shared stratum for this cause."""

    columns: tuple[int, ...]
    indicators: tuple[int, ...] = ()

    @property
    def n_levels(self) -> int:
        return len(self.indicators) or 1

    def levels(self, x: Matrix) -> Floats:
        """Each row's level as indicators; one column of ones if there are no levels."""
        xp = backend(x)
        level = self._level(x)
        return (level[:, None] == xp.arange(self.n_levels)[None]).astype(x.dtype)

    def _level(self, x: Matrix) -> Index:
        xp = backend(x)
        marks = xp.asarray(x)[:, np.array(self.indicators, int)]
        return (marks @ xp.arange(len(self.indicators), dtype=marks.dtype)).astype(np.int32)

    def subjects(self, subjects: Subjects) -> Subjects:
        """Rows as this cause's fit takes them."""
        stratum = subjects.stratum
        if self.indicators:
            shared = backend(stratum).asarray(stratum)
            stratum = shared * self.n_levels + self._level(subjects.x)
        x = backend(subjects.x).asarray(subjects.x)[:, np.array(self.columns, int)]
        return Subjects(x, subjects.offset, stratum)

    def _with_own_strata(self, labels: Labels) -> Labels:
        """The labels with each shared stratum crossed with this cause's levels."""
        if not self.indicators or labels.design is None:
            return labels
        design, levels = labels.design.stratified(labels.terms[self.indicators[0]])
        crossed = tuple(f"{shared}, {level}" for shared in labels.strata or () for level in levels)
        return dataclasses.replace(labels, design=design, strata=crossed or levels)

    def data(self, data: SurvivalData, cause: Label) -> SurvivalData:
        """The data as this cause's fit takes them."""
        if self.indicators:
            stratum = self.subjects(data.rows.subjects()).stratum
            rows = stratified(data.rows, stratum, data.rows.n_strata * self.n_levels)
            data = SurvivalData(rows, data.n, self._with_own_strata(data.labels))
        return data.select(self.columns).for_cause(cause)

    def schema(self, schema: Schema, cause: Label) -> Schema:
        """The schema of those data."""
        return Schema(
            labels=self._with_own_strata(schema.labels).of_columns(sorted(self.columns)),
            p=len(self.columns),
            n_strata=schema.n_strata * self.n_levels,
            causes=(cause,),
            competing=schema.competing or schema.several_causes,
            has_offset=schema.has_offset,
        )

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


def _terms_of(data: SurvivalData, formula: str | Sequence[str]) -> tuple[SurvivalData, CauseTerms]:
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
    data: SurvivalData, formulas: Mapping[Label, str | Sequence[str]]
) -> tuple[SurvivalData, tuple[CauseTerms, ...]]:
    """The data with every column that some cause needs, and each cause's terms."""
    if not isinstance(formulas, Mapping):
        raise InputError("`formulas` must be a dict, with a formula for some of the causes.")
    by_cause = dict.fromkeys(data.causes, CauseTerms(tuple(range(data.p))))
    for cause, formula in formulas.items():
        label = cause_label(data.rows, cause)
        data, by_cause[label] = _terms_of(data, formula)
    return data, tuple(by_cause.values())
