"""From terms to the columns of a design, with treatment contrasts."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from ...base.errors import InputError
from ...base.types import Host
from ...data.checks import MAX_ENTRIES, MAX_SQUARE
from ..values import Value
from .syntax import label
from .terms import MAX_WIDTH, Formula, Term

# A product of variables. Each is marked True if it leaves out its reference level.
Product: TypeAlias = tuple[tuple[int, bool], ...]


class Block(NamedTuple):
    term: Term
    product: Product


def _has_reference(value: Value) -> bool:
    return value.has_levels or value.kind == "logical" or value.redundant is not None


def _is_held_earlier(formula: Formula, place: int, variables: set[int]) -> bool:
    """Whether a term before this place holds all the variables. The intercept holds none."""
    return not variables or any(variables <= set(term) for term in formula.terms[:place])


def _pieces(formula: Formula, place: int, values: Mapping[int, Value]) -> Iterator[Product]:
    """The independent pieces that R's coding of a term spans.

    R gives a factor contrasts if an earlier term holds the rest of this one, and otherwise all its
    levels, which span the piece without that factor too.
    """
    term = formula.terms[place]
    choices: list[list[Product]] = []
    for k in term:
        rest = set(term) - {k}
        value = values[k]
        if not _has_reference(value):
            choices.append([((k, False),)])
        elif value.columns or not _is_held_earlier(formula, place, rest):
            choices.append([((k, True),), ()])
        else:
            choices.append([((k, True),)])
    for chosen in itertools.product(*choices):
        yield tuple(itertools.chain.from_iterable(chosen))


def _merged(products: list[Product]) -> list[Product]:
    """Fewer products with the same span: P and P times a factor's contrasts are P by its levels."""
    done: list[Product] = []
    for product in sorted(products, key=len):
        for smaller in done:
            extra = set(product) - set(smaller)
            if len(product) == len(smaller) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                full = tuple((k, reduced and (k, reduced) not in extra) for k, reduced in product)
                done = _merged([*(p for p in done if p != smaller), full])
                break
        else:
            done.append(product)
    return done


def blocks(formula: Formula, values: Mapping[int, Value]) -> list[Block]:
    """The products that span what R's design spans, without the columns that R finds aliased."""
    strata = {k for k, node in enumerate(formula.variables) if node.calls("strata")}
    spanned: set[frozenset[int]] = set()
    coded: list[Block] = []
    for place, term in enumerate(formula.terms):
        if set(term) <= strata:
            continue
        new = []
        for product in _pieces(formula, place, values):
            variables = frozenset(k for k, _ in product)
            if variables not in spanned and not variables <= strata:
                spanned.add(variables)
                new.append(product)
        for k, reduced in itertools.chain.from_iterable(new):
            margins = (frozenset(j for j, _ in p) - {k} for p in new if (k, True) in p)
            if (
                reduced
                and values[k].kind == "ordered"
                and not all(m in spanned or m <= strata for m in margins)
            ):
                raise InputError(
                    f"The ordered factor `{formula.variables[k].source}` interacts with terms that "
                    "are not in the model by themselves. Add them, or write * for the colon."
                )
        coded += [Block(term, product) for product in _merged(new)]
    return coded


def _suffixes(value: Value, reduced: bool) -> dict[int, str]:
    """The levels or basis columns that a variable gives, with what each adds to its name."""
    if value.columns:
        left_out = value.redundant if reduced else None
        return {k: f"[{name}]" for k, name in enumerate(value.columns) if k != left_out}
    if value.kind == "logical":
        return {1: ""} if reduced else {0: "[FALSE]", 1: "[TRUE]"}
    if not value.has_levels:
        return {0: ""}
    prefix = "T." if reduced else ""
    return {k: f"[{prefix}{name}]" for k, name in enumerate(value.names) if k or not reduced}


def _column(value: Value, k: int) -> Host:
    if value.columns:
        return value.data[:, k]
    return value.data == k if _has_reference(value) else value.data


def each_column(
    product: Product, values: Mapping[int, Value]
) -> Iterator[list[tuple[int, int, str]]]:
    """For each column, its variables with their levels and suffixes; the first changes fastest."""
    choices = [[(k, *item) for item in _suffixes(values[k], r).items()] for k, r in product]
    return (list(reversed(chosen)) for chosen in itertools.product(*reversed(choices)))


def check_size(
    terms: tuple[Term, ...], values: Mapping[int, Value], n: int, most: int = MAX_WIDTH
) -> None:
    sizes = {k: max(1, len(value.columns or value.levels)) for k, value in values.items()}
    widths = [math.prod(sizes.get(k, 0) for k in term) for term in terms]
    if sum(widths) > most or sum(widths) * n > MAX_ENTRIES:
        raise InputError(
            f"The design would have about {sum(widths):,} columns for {n:,} rows. The limits are "
            f"{most:,} columns and {MAX_ENTRIES:,} entries; use fewer levels or interactions."
        )
    if max(widths, default=0) > max(MAX_SQUARE, n):
        raise InputError(
            f"One term would have about {max(widths):,} columns for {n:,} rows, so most would be "
            f"empty. A term may have {MAX_SQUARE:,} columns, or one for each row; use fewer levels "
            "or interactions."
        )


def column_names(
    formula: Formula, coded: list[Block], values: Mapping[int, Value]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Each column's name, and the name of its term."""
    labels = {k: label(formula.variables[k]) for k in values}
    names = []
    terms = []
    for term, product in coded:
        for factors in each_column(product, values):
            names.append(":".join(labels[k] + suffix for k, _, suffix in factors))
            terms.append(":".join(labels[k] for k in term))
    return tuple(names), tuple(terms)


def design_matrix(coded: list[Block], values: Mapping[int, Value], n: int) -> Host:
    columns = [parts for _, product in coded for parts in each_column(product, values)]
    matrix = np.ones((n, len(columns)), order="F")
    with np.errstate(over="ignore"):
        for j, parts in enumerate(columns):
            for k, level, _ in parts:
                matrix[:, j] *= _column(values[k], level)
    return matrix
