"""R's functions of numbers: those that work row by row, and summaries of a column."""

import functools
from collections.abc import Callable

import numpy as np

from ...base.types import Host, Numbers
from ..values import Kind, Refusal, Value, constant, derived, on_one_clock, require_aligned
from . import operators
from .calls import Call, flag, function, listed, whole, word
from .operators import MAX_SEQUENCE, single

DAYS_IN = {"days": 1.0, "weeks": 7.0, "hours": 1 / 24, "mins": 1 / 1440, "secs": 1 / 86400}


def _row_by_row(operation: Callable[[Host], Host], keeps_unit: bool) -> Callable[..., Value]:
    def run(call: Call, x: Value) -> Value:
        kind = x.kind if keeps_unit and x.kind in ("date", "duration") else "number"
        result = derived(kind, operation(x.numbers()), x)
        return result.replace(calendar=x.calendar or x.kind == "date")

    return run


for _name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan", "sign"):
    function(_name)(_row_by_row(getattr(np, _name), False))
for _name in ("abs", "floor", "ceiling", "trunc"):
    function(_name)(_row_by_row(getattr(np, _name.removesuffix("ing")), True))


@function("I", "offset")
def _identity(call: Call, x: Value) -> Value:
    return x


@function("log")
def _log(call: Call, x: Value, base: Value | None = None) -> Value:
    if base is None:
        return derived("number", np.log(x.numbers()), x)
    require_aligned(x, base)
    values = x.numbers()
    b = base.numbers()
    # A ratio of logarithms would miss whole results, such as log(1000, 10), in the last digit.
    exact = np.where(b == 2, np.log2(values), np.log10(values))
    logarithm = np.where((b == 2) | (b == 10), exact, np.log(values) / np.log(b))
    return derived("number", logarithm, x, base)


@function("round")
def _round(
    call: Call, x: Value, digits: Value | None = None, *, decimals: Value | None = None
) -> Value:
    """As in R 4: the nearer of the two candidates as floats, and the even one in a tie."""
    given = digits or decimals
    values = x.numbers()
    places = whole(given, "digits", -15, 15) if given else 0
    scale = 10.0**places
    low = np.floor(values * scale)
    high = np.ceil(values * scale)
    below = values - low / scale
    above = high / scale - values
    nearest = np.where((below < above) | ((below == above) & (low % 2 == 0)), low, high) / scale
    kind = x.kind if x.kind in ("date", "duration") else "number"
    return derived(kind, np.where(np.abs(values) * scale < 1e15, nearest, values), x)


@function("is.na")
def _is_na(call: Call, x: Value) -> Value:
    return derived("logical", x.missing, x)


@function("xor")
def _xor(call: Call, x: Value, y: Value) -> Value:
    require_aligned(x, y)
    return derived("logical", np.abs(x.truth() - y.truth()), x, y)


@function("as.numeric", "as.double", "as_numeric")
def _as_numeric(call: Call, x: Value, *, units: Value | None = None) -> Value:
    # A labelled column gives its codes, but factor() of it is a factor like any other.
    if not x.has_levels or (x.codes is not None and call.node.children[0].kind == "name"):
        days = DAYS_IN[word(units, "units", list(DAYS_IN))] if x.kind == "duration" else 1
        result = derived("number", x.numbers() / days, x)
        return result.replace(calendar=x.calendar or x.kind == "date")
    if x.kind != "text":
        x.require_seen("The factor")
        return derived("number", x.data + 1, x)
    numbers = [operators.as_number(level) for level in x.levels]
    if numbers and np.isnan(numbers).all() and call.fitting:
        raise Refusal(
            "the text holds no numbers. For its levels' numbers write as.numeric(factor(x))."
        )
    return Value("number", x.by_level(numbers), x.per_row)


@function("as.integer")
def _as_integer(call: Call, x: Value) -> Value:
    value = _as_numeric(call, x)
    numbers = np.where(np.abs(value.data) < 2**31, np.trunc(value.data), np.nan)
    return value.replace(data=numbers, undefined=False)


@function("as.logical")
def _as_logical(call: Call, x: Value) -> Value:
    return derived("logical", x.truth(), x)


@function("as.character", labels=True)
def _as_character(call: Call, x: Value) -> Value:
    return x.as_text()


@function("as.Date")
def _as_date(call: Call, x: Value) -> Value:
    date = operators.as_date(x)
    return date.replace(data=np.floor(date.data), ahead=None)


@function("difftime")
def _difftime(call: Call, time1: Value, time2: Value, *, units: Value | None = None) -> Value:
    gap = operators.binary("-", operators.as_date(time1), operators.as_date(time2))
    days = DAYS_IN[word(units, "units", list(DAYS_IN))]
    return gap if days == 1 else gap.replace(kind="number", data=gap.data / days)


def _of_one_kind(values: list[Value]) -> list[Value]:
    """Values converted to the most general of their kinds. NA alone fits any kind."""
    known = [v for v in values if v.per_row or not v.missing.all()] or values
    if any(v.kind in ("factor", "ordered") and v.codes is None for v in values):
        raise Refusal(
            "R would take the factor's level numbers here. Write as.character(x) for its labels, "
            "or as.numeric(x) for those numbers."
        )
    if any(v.kind == "text" for v in known):
        texts = [v.as_text() for v in values]
        levels = sorted({level for v in texts for level in v.levels})
        return [v.with_levels(levels, levels) for v in texts]
    kinds = {v.kind for v in known}
    if "date" in kinds and len(kinds) > 1:
        raise Refusal("it mixes dates with numbers. Subtract the date of entry from each date.")
    kind: Kind = "number"
    if "date" in kinds:
        kind = "date"
    elif "duration" in kinds:
        kind = "duration"
    elif kinds == {"logical"}:
        kind = "logical"
    return [
        v.replace(kind=kind, data=v.numbers(), levels=(), names=()) for v in on_one_clock(*values)
    ]


def _joined(data: Host, parts: list[Value], *others: Value) -> Value:
    return derived(parts[0].kind, data, *parts, *others).replace(
        levels=parts[0].levels,
        names=parts[0].names,
        calendar=any(part.calendar for part in parts),
        ahead=next((np.nan_to_num(part.ahead) for part in parts if part.ahead is not None), None),
    )


@function("c")
def _combine(call: Call, *values: Value) -> Value:
    if any(value.per_row for value in values):
        raise Refusal("c() lists constants, not columns. To join conditions on columns, use |.")
    if sum(len(value.data) for value in values) > MAX_SEQUENCE:
        raise Refusal(f"a list may hold {MAX_SEQUENCE:,} values.")
    parts = _of_one_kind(list(values))
    return parts[0].replace(data=np.concatenate([part.data for part in parts]))


@function("ifelse")
def _ifelse(call: Call, test: Value, yes: Value, no: Value) -> Value:
    require_aligned(test, yes, no)
    if len(test.data) < max(len(yes.data), len(no.data)):
        raise Refusal("the test must hold a column, or R gives one value for all the rows.")
    truth = test.truth()
    branches = [yes, no]
    # In R, a branch that no row takes has no say in the type of the result.
    for k, idle in enumerate(call.learn(lambda: (1 not in truth, 0 not in truth))):
        if idle and 1 - k not in truth and yes.kind != no.kind:
            branches[k] = constant(np.nan, "logical")
    parts = _of_one_kind(branches)
    data = np.where(np.isnan(truth), np.nan, np.where(truth == 1, parts[0].data, parts[1].data))
    return _joined(data, parts, test)


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Value]:
    def run(call: Call, *values: Value, na_rm: Value | None = None) -> Value:
        require_aligned(*values)
        if any(value.kind == "date" for value in values):
            values = tuple(operators.as_date(v) if v.kind == "text" else v for v in values)
        parts = _of_one_kind(list(values))
        operation = lenient if flag(na_rm, "na.rm") else strict
        result = _joined(functools.reduce(operation, [part.numbers() for part in parts]), parts)
        return result.replace(kind="number") if result.kind == "logical" else result

    return run


function("pmin")(_parallel(np.minimum, np.fmin))
function("pmax")(_parallel(np.maximum, np.fmax))


@function("seq")
def _seq(
    call: Call, from_: Value, to: Value, by: Value | None = None, length_out: Value | None = None
) -> Value:
    start = single(from_, "`from`")
    stop = single(to, "`to`")
    if length_out and by:
        raise Refusal("give `by` or `length.out`, not both.")
    if length_out:
        return constant(np.linspace(start, stop, whole(length_out, "length.out", 1, MAX_SEQUENCE)))
    if by:
        return operators.sequence(start, stop, single(by, "`by`"))
    return operators.sequence(start, stop, 1 if stop >= start else -1)


def quantiles(values: Host, probabilities: Host) -> Host:
    """R's default quantiles (type 7), rounded as R rounds them, since data may lie on a break."""
    ordered = np.sort(values)
    index = 1 + (len(values) - 1) * probabilities
    low = ordered[np.floor(index).astype(int) - 1]
    high = ordered[np.ceil(index).astype(int) - 1]
    return np.where(low == high, low, (1 - index % 1) * low + index % 1 * high)


def _summarised(
    values: tuple[Value, ...], na_rm: Value | None, of: Callable[[Host], Numbers]
) -> Value:
    numbers = np.concatenate([value.numbers() for value in values])
    missing = np.isnan(numbers)
    if missing.any() and not flag(na_rm, "na.rm"):
        raise Refusal("some values are missing, so the result would be too. Add na.rm=TRUE.")
    if missing.all():
        raise Refusal("every value is missing.")
    kind = values[0].kind
    return constant(of(numbers[~missing]), kind if kind in ("date", "duration") else "number")


def _of_column(of: Callable[[Host], Numbers]) -> Callable[..., Value]:
    def run(call: Call, x: Value, *, na_rm: Value | None = None) -> Value:
        return _summarised((x,), na_rm, of)

    return run


def _of_all(of: Callable[[Host], Numbers]) -> Callable[..., Value]:
    def run(call: Call, *values: Value, na_rm: Value | None = None) -> Value:
        return _summarised(values, na_rm, of)

    return run


def mean(values: Host) -> float:
    return float(values.mean(dtype=np.longdouble))


def _variance(values: Host) -> float:
    return float(np.divide(np.sum((values - mean(values)) ** 2), len(values) - 1))


_SUMMARIES: dict[str, Callable[..., Value]] = {
    "mean": _of_column(mean),
    "median": _of_column(np.median),
    "var": _of_column(_variance),
    "sd": _of_column(lambda values: np.sqrt(_variance(values))),
    "IQR": _of_column(lambda values: np.diff(quantiles(values, np.array([0.25, 0.75])))),
    "min": _of_all(np.min),
    "max": _of_all(np.max),
    "range": _of_all(lambda values: (values.min(), values.max())),
    "sum": _of_all(lambda values: values.sum(dtype=np.longdouble)),
}
for _name, _run in _SUMMARIES.items():
    function(_name, summary=True)(_run)


@function("quantile", summary=True)
def _quantile(
    call: Call, x: Value, probs: Value | None = None, na_rm: Value | None = None
) -> Value:
    probabilities = listed(probs, "probs") if probs else np.linspace(0, 1, 5)
    if np.any((probabilities < 0) | (probabilities > 1)):
        raise Refusal("`probs` must lie between 0 and 1.")
    return _summarised((x,), na_rm, lambda values: quantiles(values, probabilities))
