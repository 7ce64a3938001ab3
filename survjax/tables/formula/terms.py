"""What a formula's operators mean: its outcome, terms, strata, cluster and offsets."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import TypeAlias

from ...base.errors import InputError, note_unused
from .syntax import Node, column_node, label, parse

MAX_WIDTH = 100_000  # terms, and columns
MAX_ORDER = 10  # variables in one interaction
EXAMPLE = "such as `Surv(time, status) ~ age + strata(centre)`"

Term: TypeAlias = tuple[int, ...]  # positions among the formula's variables
_FRAILTY = ("frailty", "frailty.gamma")
_CLUSTERS = ("cluster", *_FRAILTY)
_SURV = ("time", "time2", "event", "type")
_ARGUMENTS = {"right": (1, 2), "left": (2,), "counting": (3,), "interval2": (2,)}  # for each type


@dataclasses.dataclass(frozen=True)
class Formula:
    """`variables` are the expressions that the terms multiply, and any that `-` took out."""

    times: tuple[Node, ...]
    status: Node | None
    variables: tuple[Node, ...]
    terms: tuple[Term, ...]
    strata: tuple[Node, ...]
    offsets: tuple[Node, ...]
    cluster: Node | None
    intercept: bool
    censoring: str  # `Surv`'s type
    frailty: bool = False  # whether the cluster was written frailty(id)
    indicators: tuple[int, ...] = ()  # `strata()` variables that are held as columns

    def name_of(self, term: Term) -> str:
        return ":".join(label(self.variables[k]) for k in term)

    @property
    def used(self) -> list[int]:
        """The variables that give columns. `strata(g)` gives none unless it interacts."""
        coded = (t for t in self.terms if len(t) > 1 or not self.variables[t[0]].calls("strata"))
        return list(dict.fromkeys(itertools.chain(*coded, self.indicators)))

    @property
    def removed(self) -> list[Node]:
        """The variables that `-` took out of the model."""
        kept = set(itertools.chain.from_iterable(self.terms))
        return [
            node
            for k, node in enumerate(self.variables)
            if k not in kept and not node.calls("offset", *_CLUSTERS)
        ]


def sides(formula: str) -> tuple[Node, Node]:
    if not isinstance(formula, str):
        raise InputError(f"The first argument must be a formula, {EXAMPLE}.")
    bare = formula.strip()
    tree = None if bare.startswith("~") or bare.endswith("~") else parse(formula)
    if tree is None or tree.kind != "chain" or tree.tags != ("~",):
        raise InputError(
            f"A formula has an outcome, one ~ and then terms, {EXAMPLE}. Write `~ 1` for "
            "no covariates."
        )
    return tree.children[0], tree.children[1]


def _outcome(call: Node) -> tuple[tuple[Node, ...], Node | None, str]:
    """The times, the status and the type, with `Surv`'s arguments matched as R matches them."""
    if not call.calls("Surv") or not call.children:
        raise InputError(
            f"The formula must start with Surv(time, status) or Surv(start, stop, status), "
            f"{EXAMPLE}."
        )
    named = {tag: child for tag, child in zip(call.tags, call.children, strict=True) if tag}
    plain = [child for tag, child in zip(call.tags, call.children, strict=True) if not tag]
    given = named | dict(zip((n for n in _SURV if n not in named), plain, strict=False))
    parts = [given[name] for name in _SURV[:3] if name in given]
    kind = "counting" if len(parts) == 3 else "right"
    if "type" in given:
        kind = given["type"].value if given["type"].kind == "text" else ""
    known = len(given) == len(call.children) and set(given) <= set(_SURV) and "time" in given
    if not known or len(parts) not in _ARGUMENTS.get(kind, ()):
        raise InputError(
            f"Cannot use `{call.source}`. Write Surv(time, event), Surv(start, stop, event), "
            "Surv(time, event, type='left') or Surv(lower, upper, type='interval2'). For "
            "competing risks, use `censored=`."
        )
    if len(parts) == 1 or kind == "interval2":
        return tuple(parts), None, kind
    return tuple(parts[:-1]), parts[-1], kind


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term once: a:b is b:a, and a:a is a."""
    distinct: dict[frozenset[int], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(distinct) > MAX_WIDTH:
            raise InputError(
                f"The formula has too many terms. The limits are {MAX_WIDTH:,} columns."
            )
    return list(distinct.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 5 * MAX_WIDTH:
        raise InputError(f"The formula has too many terms. The limits are {MAX_WIDTH:,} columns.")
    return _distinct(a + b for a in left for b in right)


class _Expansion:
    """Wilkinson and Rogers' operators. The intercept gives no term: each model has its own."""

    def __init__(self, others: list[str]) -> None:
        self.others = others
        self.intercept = True
        self.variables: dict[tuple, tuple[int, Node]] = {}

    def variable(self, node: Node) -> Term:
        """The term of a single variable, which gets the next position if it is new."""
        position, _ = self.variables.setdefault(node.key, (len(self.variables), node))
        return (position,)

    def terms(self, node: Node, adding: bool = True) -> list[Term]:
        if node.kind == "number" and float(node.value) in (0, 1):
            # + 1 and - 0 keep the intercept; + 0 and - 1 remove it.
            self.intercept = adding == (float(node.value) == 1)
            return []
        if node.source == ".":
            return [self.variable(column_node(name)) for name in self.others]
        if node.kind in ("name", "call", "braces") or (node.kind, node.value) == ("unary", "!"):
            return [self.variable(node)]
        if node.kind == "group" or (node.kind, node.value) == ("unary", "+"):
            return self.terms(node.children[0], adding)
        if node.kind == "unary":
            self.terms(node.children[0], not adding)
            return []
        if node.kind != "chain":
            raise InputError(
                f"`{node.source}` is not a term. For arithmetic write I(...), and put a column's "
                "name between backticks."
            )
        if node.tags[0] in ("+", "-"):
            return self._sum(node, adding)
        if node.tags[0] == "^":
            return self._power(node, adding)
        if not set(node.tags) <= {"*", ":", "/", "%in%"}:
            if "|" in node.tags:
                raise InputError(
                    f"`{node.source}` is not a term. There are no random effects but frailty(id); "
                    "for a condition, write I(...)."
                )
            return [self.variable(node)]
        result = self._factor(node, node.children[0], adding)
        for symbol, child in zip(node.tags, node.children[1:], strict=True):
            result = _PRODUCTS[symbol](result, self._factor(node, child, adding))
        return result

    def _factor(self, whole: Node, part: Node, adding: bool) -> list[Term]:
        terms = self.terms(part, adding)
        if not terms:
            raise InputError(
                f"In `{whole.source}`, `{part.source}` is not a term. For arithmetic write I(...)."
            )
        return terms

    def _sum(self, node: Node, adding: bool) -> list[Term]:
        result: list[Term] = []
        for symbol, child in zip(("+", *node.tags), node.children, strict=True):
            terms = self.terms(child, adding == (symbol == "+"))
            if symbol == "+":
                result += terms
            else:
                gone = set(map(frozenset, terms))
                result = [term for term in result if frozenset(term) not in gone]
        return _distinct(result)

    def _power(self, node: Node, adding: bool) -> list[Term]:
        base, exponent = node.children
        if exponent.kind != "number" or not exponent.value.isdigit() or not float(exponent.value):
            raise InputError(f"In `{node.source}`, ^ crosses terms. For a power write I(x^0.5).")
        terms = self._factor(node, base, adding)
        # A power above the number of terms adds nothing, and `expand` refuses one past the limit.
        power = int(min(float(exponent.value), len(terms), MAX_ORDER + 1))
        result = terms
        for _ in range(power - 1):
            result = _crossed(result, terms)
        return result


def _together(terms: list[Term]) -> list[Term]:
    return [tuple(itertools.chain.from_iterable(terms))]


_PRODUCTS: dict[str, Callable[[list[Term], list[Term]], list[Term]]] = {
    ":": _crossed,
    "*": lambda left, right: _distinct(left + right + _crossed(left, right)),
    "/": lambda left, right: _distinct(left + _crossed(_together(left), right)),
    "%in%": lambda left, right: _crossed(_together(right), left),
}


def grouping(call: Node) -> list[Node]:
    """The columns of `strata(...)` or `cluster(...)`."""
    pairs = list(zip(call.tags, call.children, strict=True))
    columns = [child for tag, child in pairs if tag not in ("shortlabel", "sep")]
    if not columns or "na.group" in call.tags or (call.calls("cluster") and len(columns) > 1):
        raise InputError(
            f"Cannot use `{call.source}`. Write strata(g), strata(g, h) or cluster(id); to keep "
            "missing values as a stratum, write strata(ifelse(is.na(g), 'missing', g))."
        )
    return columns


def _cluster(call: Node) -> Node:
    """The column of `cluster(id)` or `frailty(id)`."""
    if not call.calls(*_FRAILTY):
        return grouping(call)[0]
    pairs = list(zip(call.tags, call.children, strict=True))
    unused = {tag: child for tag, child in pairs if tag in ("eps", "sparse")}
    if unused:
        note_unused("in frailty(), which is always fitted in full", **unused)
    rest = [
        (tag, child)
        for tag, child in pairs
        if tag not in unused and not (tag in ("dist", "distribution") and child.value == "gamma")
    ]
    if len(rest) != 1 or rest[0][0] not in ("", "x"):
        raise InputError(
            f"Cannot use `{call.source}`. Write frailty(id): it is gamma, with an estimated "
            "variance."
        )
    return rest[0][1]


def roles(right: Node) -> list[str]:
    """The columns that serve as they are as strata, cluster or offset."""
    calls = [node for node in right.walk() if node.calls("strata", "offset", *_CLUSTERS)]
    return [child.value for call in calls for child in call.children if child.kind == "name"]


def expand(left: Node, right: Node, others: list[str]) -> Formula:
    """The formula's parts, with `.` standing for the columns `others`."""
    times, status, censoring = _outcome(left)
    expansion = _Expansion(others)
    terms = sorted(_distinct(expansion.terms(right)), key=len)  # main effects first, as in R
    variables = tuple(node for _, node in expansion.variables.values())

    def alone(*function: str) -> list[Node]:
        return [variables[t[0]] for t in terms if len(t) == 1 and variables[t[0]].calls(*function)]

    for term in terms:
        if len(term) > MAX_ORDER:
            raise InputError(f"An interaction may have at most {MAX_ORDER} variables.")
        for node in (variables[k] for k in term if len(term) > 1):
            if node.calls("offset", *_CLUSTERS):
                raise InputError(f"`{node.source}` must stand alone between + signs.")
    offsets = alone("offset")
    clusters = alone(*_CLUSTERS)
    for node in variables:
        for inner in node.walk():
            if inner.calls("offset") and inner not in offsets:
                raise InputError(f"`{inner.source}` must stand alone between + signs.")
    if len(clusters) > 1:
        raise InputError(
            "The formula has more than one cluster() or frailty(); keep the subject's id."
        )
    terms = [term for term in terms if variables[term[0]] not in offsets + clusters]
    kept = set(itertools.chain.from_iterable(terms))
    strata = [node for k, node in enumerate(variables) if k in kept and node.calls("strata")]
    for k, node in enumerate(variables):
        if k not in kept and node.calls("strata", *_CLUSTERS) and node not in clusters:
            raise InputError(f"`{node.source}` cannot be subtracted; leave it out.")
    return Formula(
        times=times,
        status=status,
        variables=variables,
        terms=tuple(terms),
        strata=tuple(itertools.chain.from_iterable(map(grouping, strata))),
        offsets=tuple(offsets),
        cluster=_cluster(clusters[0]) if clusters else None,
        intercept=expansion.intercept,
        censoring=censoring,
        frailty=any(node.calls(*_FRAILTY) for node in clusters),
    )
