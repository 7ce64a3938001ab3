"""Which terms of a model precede which.

A term precedes another if its variables are among the other's, as `age` precedes `trt:age`. Of two
with the same variables, such as `age` and `I(age^2)`, the earlier precedes. A sub-model that holds
a term only with all that precede it does not depend on a variable's zero or a factor's reference.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

from .schema import Schema, schema_of
from .survival_data import SurvivalData


class Term(NamedTuple):
    """`variables` are the table's. Without a formula, each column is a variable of its own."""

    name: str
    variables: tuple[str, ...]
    columns: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    """A model's terms by name, in the order of their columns."""

    terms: dict[str, Term]

    @staticmethod
    def of(source: SurvivalData | Schema) -> "Hierarchy":
        schema = schema_of(source)
        # Compiled code has no names.
        names = schema.labels.terms or tuple(f"x{j}" for j in range(schema.p))
        columns: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            columns.setdefault(name, []).append(j)
        made_of = dict(schema.labels.made_of)
        terms = [Term(name, made_of.get(name, (name,)), tuple(js)) for name, js in columns.items()]
        return Hierarchy({term.name: term for term in terms})

    @functools.cached_property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """Each variable, with the terms that hold it."""
        holders: dict[str, list[str]] = {}
        for term in self.terms.values():
            for variable in term.variables:
                holders.setdefault(variable, []).append(term.name)
        return {variable: tuple(names) for variable, names in holders.items()}

    def precedes(self, first: str, second: str) -> bool:
        """Whether no sub-model may hold `second` without `first`. No term precedes itself."""
        a = self.terms[first]
        b = self.terms[second]
        if set(a.variables) == set(b.variables):
            return a.columns[0] < b.columns[0]
        return set(a.variables) < set(b.variables)

    def before(self, term: str) -> tuple[str, ...]:
        """The terms that precede this one."""
        return tuple(other for other in self._related(term) if self.precedes(other, term))

    def after(self, term: str) -> tuple[str, ...]:
        """The terms that this one precedes."""
        return tuple(other for other in self._related(term) if self.precedes(term, other))

    def with_after(self, term: str) -> tuple[str, ...]:
        """A term with all that it precedes: what goes when it is dropped, or is tested with it."""
        return (term, *self.after(term))

    def columns(self, terms: Iterable[str]) -> tuple[int, ...]:
        """The columns of these terms, in order."""
        return tuple(sorted({j for name in terms for j in self.terms[name].columns}))

    def _related(self, term: str) -> list[str]:
        """The terms that share a variable with this one. The rest of a wide model is not read."""
        related = {name for v in self.terms[term].variables for name in self.variables[v]}
        return sorted(related, key=lambda name: self.terms[name].columns)
