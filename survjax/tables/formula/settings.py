"""The options of `from_formula`, which a design keeps for new rows."""

import dataclasses

from ...base.errors import InputError
from ...base.inputs import Label, OneOrMoreLabels
from ..files.table import ReadOptions
from .syntax import Node
from .terms import Formula, expand, sides


@dataclasses.dataclass(frozen=True)
class Settings:
    """`weights` and `cluster` are set where the user named columns, and not for arrays."""

    options: ReadOptions
    weights: Node | None
    cluster: Node | None
    weight_type: str | None
    tolerance: float
    censored: OneOrMoreLabels = None
    causes: tuple[Label, ...] | None = None  # as given, or else those of the fitted table
    censoring_model: str | None = None

    def censoring_terms(self) -> Formula | None:
        """The censoring's model, as a formula whose outcome only stands in."""
        text = self.censoring_model
        if text is None:
            return None
        if not isinstance(text, str) or text.strip().find("~") > 0:
            raise InputError("`censoring_model` must be terms alone, such as '~ age + bili'.")
        left, right = sides(f"Surv(time) ~ {text.strip().removeprefix('~')}")
        terms = expand(left, right, [])
        dotted = any(node.source == "." for node in right.walk())
        if terms.strata or terms.offsets or terms.cluster or dotted:
            raise InputError(
                "`censoring_model` takes named terms only: no `.`, strata(), offset() or cluster()."
            )
        return terms

    def censoring_variables(self) -> tuple[Node, ...]:
        terms = self.censoring_terms()
        return () if terms is None else terms.variables
