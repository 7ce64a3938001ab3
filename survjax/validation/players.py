"""What a measure is shared among, or loses in turn: a model's terms, or groups of its variables."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..base.errors import InputError, listing, quoted, unknown
from ..base.types import Host
from ..data.hierarchy import Hierarchy
from ..data.schema import Schema, schema_of
from ..data.survival_data import SurvivalData

# From a name to variables of the table; for arrays, to columns by name or position.
Groups: TypeAlias = Mapping[str, Iterable[str | int] | str | int]


@dataclasses.dataclass(frozen=True)
class Players:
    """Game theory's word. A sub-model holds a term if it has every player that the term needs.

    Attributes:
        kind: what one of them is called.
        terms: each player, with the terms that need it.
        variables: each group's variables. Terms have none.
    """

    kind: str
    hierarchy: Hierarchy
    terms: dict[str, tuple[str, ...]]
    variables: dict[str, tuple[str, ...]]

    @staticmethod
    def of(source: SurvivalData | Schema, groups: Groups | None) -> "Players":
        """The groups, or without any the terms."""
        hierarchy = _hierarchy(source)
        if groups is None:
            terms = {term: hierarchy.with_after(term) for term in hierarchy.terms}
            return Players("term", hierarchy, terms, {})
        return _grouped("group", hierarchy, _checked(groups, hierarchy, schema_of(source)))

    @staticmethod
    def each_variable(source: SurvivalData | Schema) -> "Players":
        hierarchy = _hierarchy(source)
        return _grouped("variable", hierarchy, {name: (name,) for name in hierarchy.variables})

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.terms)

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """The variables in no group, which every sub-model has."""
        if not self.variables:
            return ()
        grouped = set(itertools.chain.from_iterable(self.variables.values()))
        return tuple(name for name in self.hierarchy.variables if name not in grouped)

    def precedence(self) -> Host:
        """Players x players: whether the first must enter before the second."""
        place = {name: j for j, name in enumerate(self.names)}
        precedes = np.zeros((len(place), len(place)), bool)
        if not self.variables:  # groups may enter in any order
            for name, j in place.items():
                precedes[j, [place[later] for later in self.hierarchy.after(name)]] = True
        return precedes

    def columns(self, subsets: Host) -> Host:
        """Subsets x columns: those of the sub-model that each subset of the players has."""
        count = len(self.hierarchy.columns(self.hierarchy.terms))
        kept = np.ones((len(subsets), count), bool)
        for present, terms in zip(subsets.T, self.terms.values(), strict=True):
            kept[np.ix_(~present, self.hierarchy.columns(terms))] = False
        return kept

    def each_left_out(self) -> Host:
        """The `columns` of the whole model, and then of that without each player in turn."""
        count = len(self.terms)
        return self.columns(~np.eye(count + 1, count, -1, bool))

    def coding_cautions(self) -> list[str]:
        """Where the formula leaves a sub-model to depend on a zero or a reference after all."""
        terms = self.hierarchy.terms
        lines = []
        for variable, holders in self.hierarchy.variables.items():
            alone = [name for name in holders if terms[name].variables == (variable,)]
            if not alone and len(holders) > 1 and not self._has_first(holders):
                lines.append(
                    f"'{variable}' is in {quoted(holders)}, but has no term of its own. What each "
                    "adds can then depend on how their variables are coded."
                )
            if variable in alone[1:] and not self.variables:
                lines.append(
                    f"'{alone[0]}' is written before '{variable}', and so stays when that is "
                    f"dropped. Write '{variable}' first, or its figure can depend on its zero."
                )
        return lines

    def _has_first(self, terms: tuple[str, ...]) -> bool:
        """Whether the first of these terms precedes all the others."""
        return all(self.hierarchy.precedes(terms[0], later) for later in terms[1:])


def adjustment_in_words(variables: Sequence[str]) -> list[str]:
    if not variables:
        return []
    return [f"Every sub-model adjusts for the variables in no group: {listing(variables, 20)}."]


def _hierarchy(source: SurvivalData | Schema) -> Hierarchy:
    hierarchy = Hierarchy.of(source)
    if not hierarchy.terms:
        raise InputError("A model without terms has nothing to share out or to drop.")
    return hierarchy


def _grouped(kind: str, hierarchy: Hierarchy, variables: dict[str, tuple[str, ...]]) -> Players:
    terms = {}
    for name, members in variables.items():
        holders = {term for variable in members for term in hierarchy.variables[variable]}
        terms[name] = tuple(sorted(holders, key=lambda term: hierarchy.terms[term].columns))
    return Players(kind, hierarchy, terms, variables)


def _variable(member: object, hierarchy: Hierarchy, schema: Schema) -> str:
    """The variable that a user names; a term or a column of one variable stands for it."""
    if isinstance(member, str) and member in hierarchy.variables:
        return member
    term = None
    if isinstance(member, str):
        term = hierarchy.terms.get(member)
    elif isinstance(member, int | np.integer) and not isinstance(member, bool):
        term = next((each for each in hierarchy.terms.values() if member in each.columns), None)
        if term is None:
            raise InputError(f"There is no column {member}: they count from 0 to {schema.p - 1}.")
    if term is None:
        error = unknown("variable", member, list(hierarchy.variables))
        raise InputError(f"{error} A group lists variables that are in the model's terms.")
    if len(term.variables) > 1:
        raise InputError(
            f"'{term.name}' is made of the variables {quoted(term.variables)}. A group lists "
            "variables, and a term is in a sub-model when all its variables are."
        )
    return term.variables[0]


def _checked(groups: Groups, hierarchy: Hierarchy, schema: Schema) -> dict[str, tuple[str, ...]]:
    """Each group's variables."""
    if not isinstance(groups, Mapping) or not groups:
        raise InputError(
            "`groups` must be a dict from a name to variables, such as "
            "{'clinical': ['age', 'stage'], 'marker': ['bili']}."
        )
    variables: dict[str, tuple[str, ...]] = {}
    group_of: dict[str, str] = {}
    for key, listed in groups.items():
        name = str(key)
        members = (
            listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
        )
        own = tuple(dict.fromkeys(_variable(member, hierarchy, schema) for member in members))
        if not own:
            raise InputError(f"The group '{name}' has no variables.")
        if name in variables:
            raise InputError(f"Two groups are named '{name}'.")
        for variable in own:
            if group_of.setdefault(variable, name) != name:
                raise InputError(
                    f"'{variable}' is in two groups, '{group_of[variable]}' and '{name}'. A "
                    "variable may be in one at most."
                )
        variables[name] = own
    return variables
