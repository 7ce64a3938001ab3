"""R's operators on typed values, with its rules for coercion and for NA."""

import math
from collections.abc import Callable

import numpy as np

from ...base.errors import note, quoted
from ...base.types import Host
from ..values import Kind, Refusal, Value, constant, derived, on_one_clock, require_aligned, spelt

MAX_SEQUENCE = 10_000

_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def _power(x: Host, y: Host) -> Host:
    """R gives NaN for a fractional power of -Inf, where NumPy gives Inf or 0."""
    return np.where((x == -np.inf) & (y != np.floor(y)), np.nan, x**y)


def _divided(x: Host, y: Host) -> tuple[Host, Host]:
    """The whole quotient and the remainder. R settles near misses in extended precision."""
    estimate = np.floor(x / y)
    rest = x.astype(np.longdouble) - estimate.astype(np.longdouble) * y
    more = np.floor(rest / y)
    plain = np.isfinite(estimate) & np.isfinite(y)
    at_infinity = np.where(np.isinf(y), x // y, estimate)
    quotient = np.where(plain, estimate + more, at_infinity)
    remainder = np.where(plain, rest - more * y, x % y)
    return quotient.astype(float), remainder.astype(float)


_ARITHMETIC: dict[str, Callable[[Host, Host], Host]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _power,
    **dict.fromkeys(("%/%", "//"), lambda x, y: _divided(x, y)[0]),
    **dict.fromkeys(("%%", "%"), lambda x, y: _divided(x, y)[1]),
}


def _unsigned_zero(result: Host, *operands: Value) -> Host:
    """R holds columns of whole numbers as integers, which have no -0 to divide by."""
    whole = all(v.per_row and not np.any(v.numbers() % 1 > 0) for v in operands)
    return result + 0.0 if whole else result


def _arithmetic(symbol: str, left: Value, right: Value) -> Value:
    kinds: tuple[Kind, Kind] = (left.kind, right.kind)
    kind: Kind = "number"  # a scaled duration no longer counts days
    if symbol in "+-" and kinds == ("date", "date"):
        kind = "duration" if symbol == "-" else "number"
    elif symbol in "+-" and "date" in kinds:
        kind = "date"
    elif symbol in "+-" and "duration" in kinds:
        kind = "duration"
    data = _ARITHMETIC[symbol](left.numbers(), right.numbers())
    if symbol == "*":
        data = _unsigned_zero(data, left, right)
    result = derived(kind, data, left, right)
    dated = [value.kind == "date" or value.calendar for value in (left, right)]
    if kind == "duration" and "date" in kinds:
        return result
    if kind == "date":
        result = result.replace(ahead=right.ahead if left.ahead is None else left.ahead)
    return result.replace(calendar=any(dated) and not (all(dated) and symbol == "-"))


def as_number(word: str) -> float:
    """Text as a number, or NaN."""
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        return math.nan


def as_date(value: Value) -> Value:
    if value.kind == "date":
        return value
    try:
        if not value.has_levels or any(word[4:5] != "-" for word in value.levels):
            raise ValueError
        days = np.array(value.levels, "datetime64[s]").astype(float) / 86400
    except ValueError:
        raise Refusal("it needs a date, written like '2024-02-01'.") from None
    return Value("date", value.by_level(days), value.per_row)


def in_sorted_order(value: Value) -> None:
    """Say so if R's locale could put these labels in another order than survjax does."""
    plain = [("".join(filter(str.isalnum, word)).casefold()) for word in value.levels]
    if value.kind == "text" and (plain != sorted(set(plain)) or not "".join(plain).isascii()):
        note(
            f"The labels {quoted(value.levels)} are put in order by code point; R's order depends "
            "on its locale. To choose one, write factor(x, levels=c(...), ordered=TRUE)."
        )


def _number_for(word: str, other: Value) -> float:
    """The number that R, which compares as text, would find equal to a label."""
    for code, label in (other.labels or {}).items():
        if label == word and not isinstance(code, str):
            return code
    if other.kind == "logical":
        return {"TRUE": 1.0, "FALSE": 0.0}.get(word, math.inf)
    number = as_number(word)
    return number if word in (spelt(number), f"{number:.0e}") else math.inf


def _labels_against_numbers(labels: Value, other: Value, ordering: bool) -> tuple[Host, Host]:
    numbers = other.numbers()
    if labels.codes is not None:
        # A labelled column goes by its codes, unless only a label has that number.
        by_label = [as_number(level) for level in labels.levels]
        known = np.isin(numbers, list(labels.labels or ())).any()
        if known or other.per_row or not np.isin(numbers, by_label).any():
            return labels.codes, numbers
    if labels.kind == "ordered" and ordering:
        return _positions(labels, other.as_text(), ordering)
    table = np.array([_number_for(level, other) for level in labels.levels])
    if ordering and not (other.labels and np.isfinite(table).all()):
        raise Refusal(
            "it puts labels and numbers in order together. Leave the quotes off a number, or "
            "write as.numeric(as.character(x)) if the labels are numbers."
        )
    unmatched = np.isinf(table)
    if unmatched.all() if labels.per_row else unmatched.any():
        wanted = "TRUE or FALSE" if other.kind == "logical" else "a number as R prints one"
        if other.labels:
            wanted = f"one of the labels {quoted(other.labels.values())}"
        raise Refusal(
            f"it compares with {quoted(np.array(labels.levels)[unmatched], 3)}, which is not "
            f"{wanted}, so the two can never be equal. Put labels in quotes, and numbers without."
        )
    return labels.by_level(table), numbers


def _positions(left: Value, right: Value, ordering: bool) -> tuple[Host, Host]:
    """Two sets of labels as positions in one list of levels."""
    ranked = [v for v in (left, right) if v.kind == "ordered" or (v.labels and v.kind == "factor")]
    if ordering and ranked:
        levels = ranked[0].levels
        for value in left, right:
            value.require_seen("The ordered factor")
            if value.levels != levels and (value.kind != "text" or set(value.levels) - set(levels)):
                raise Refusal(
                    f"{quoted(value.levels)} must be among the ordered levels {quoted(levels)}."
                )
    elif ordering and "factor" in (left.kind, right.kind):
        raise Refusal(
            "a factor's levels have no order. Write factor(x, levels=c(...), ordered=TRUE), or "
            "use %in%."
        )
    else:
        levels = tuple(sorted({*left.levels, *right.levels}))
        if ordering:
            in_sorted_order(Value("text", left.data, levels=levels))
    return left.with_levels(levels, levels).data, right.with_levels(levels, levels).data


def _by_label(words: Value, column: Value) -> Value:
    """Constant text, with a labelled column's codes turned into its labels."""
    if words.per_row or not column.labels:
        return words
    known = {c if isinstance(c, str) else spelt(float(c)): w for c, w in column.labels.items()}
    levels = [w if w in column.levels else known.get(w, w) for w in words.levels]
    return words.relabelled(levels, levels)


def comparable(left: Value, right: Value, ordering: bool) -> tuple[Host, Host]:
    """Two values as numbers that compare as they do."""
    if "date" in (left.kind, right.kind) and (left.has_levels or right.has_levels):
        return as_date(left).data, as_date(right).data
    if left.has_levels and right.has_levels:
        return _positions(_by_label(left, right), _by_label(right, left), ordering)
    if left.has_levels:
        return _labels_against_numbers(left, right, ordering)
    if right.has_levels:
        return _labels_against_numbers(right, left, ordering)[::-1]
    return left.data, right.data


def _compare(symbol: str, left: Value, right: Value) -> Value:
    x, y = comparable(left, right, symbol not in ("==", "!="))
    result = np.where(np.isnan(x) | np.isnan(y), np.nan, _COMPARISONS[symbol](x, y))
    return derived("logical", result, left, right)


def _among(left: Value, right: Value) -> Value:
    if np.isnan(right.data).any() and (left.undefined or right.undefined):
        raise Refusal("some values are undefined (NaN). Use is.na() to find them.")
    x, y = comparable(left, right, False)
    return derived("logical", np.where(np.isnan(x), np.isnan(y).any(), np.isin(x, y)), left)


def _logic(symbol: str, left: Value, right: Value) -> Value:
    x = left.truth()
    y = right.truth()
    # TRUE decides an "or" and FALSE an "and", even beside NA. Otherwise the product is right.
    decisive = 1.0 if symbol == "|" else 0.0
    result = np.where((x == decisive) | (y == decisive), decisive, x * y)
    return derived("logical", result, left, right)


def single(value: Value, name: str) -> float:
    """One finite number, which is not a column."""
    if value.per_row or value.has_levels or len(value.data) != 1 or not np.isfinite(value.data[0]):
        raise Refusal(f"{name} must be one number.")
    return float(value.data[0])


def sequence(start: float, stop: float, step: float) -> Value:
    count = (stop - start) / step + 1e-10 if step else -1
    if not 0 <= count < MAX_SEQUENCE:
        raise Refusal(f"a sequence must reach its end within {MAX_SEQUENCE:,} steps.")
    values = start + step * np.arange(int(count) + 1)
    return constant(np.minimum(values, stop) if step > 0 else np.maximum(values, stop))


def binary(symbol: str, left: Value, right: Value) -> Value:
    if symbol == "~":
        raise Refusal("a formula has one ~ only.")
    if symbol == "%in%":
        return _among(left, right)
    if symbol == ":":
        start, stop = (
            single(end, "for a product write *; each end of a:b") for end in (left, right)
        )
        return sequence(start, stop, 1 if stop >= start else -1)
    require_aligned(left, right)
    left, right = on_one_clock(left, right)
    if symbol in _COMPARISONS:
        return _compare(symbol, left, right)
    if symbol in "&|":
        return _logic(symbol, left, right)
    return _arithmetic(symbol, left, right)


def unary(symbol: str, value: Value) -> Value:
    if symbol == "!":
        return derived("logical", 1 - value.truth(), value)
    kind: Kind = "duration" if value.kind == "duration" else "number"
    data = _unsigned_zero(-value.numbers(), value) if symbol == "-" else value.numbers()
    return derived(kind, data, value)
