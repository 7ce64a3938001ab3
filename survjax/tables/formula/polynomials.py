"""Centring, scaling and polynomials. Each keeps the constants of the fitted rows."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from ...base.types import Host
from ...data.checks import MAX_ENTRIES, MAX_SQUARE
from ..values import Refusal, Value, derived
from .calls import Call, flag, function, whole
from .functions import mean
from .operators import single

MAX_DEGREE = 25


def known_values(x: Value) -> Host:
    """A column's values that are not missing."""
    values = x.numbers()[~x.missing]
    if not x.per_row or not len(values) or np.isinf(values).any():
        raise Refusal("it needs a column of finite numbers.")
    return values


def check_width(x: Value, width: int) -> None:
    if width > MAX_SQUARE or width * len(x.data) > MAX_ENTRIES:
        raise Refusal(
            f"it would have {width:,} columns. The limits are {MAX_SQUARE:,} columns and "
            f"{MAX_ENTRIES:,} entries."
        )


def basis(matrix: Host, x: Value, names: Iterable[object], redundant: int | None = None) -> Value:
    data = np.where(x.missing[:, None], np.nan, matrix)
    columns = tuple(map(str, names))
    return Value("number", data, True, undefined=x.undefined, columns=columns, redundant=redundant)


@function("scale")
def _scale(
    call: Call,
    x: Value,
    center: Value | None = None,
    scale: Value | None = None,
    ddof: Value | None = None,
) -> Value:
    def setting(option: Value | None, name: str, estimate: float, neutral: float) -> float:
        if option and option.kind != "logical":
            return single(option, f"`{name}`")
        return estimate if flag(option, name, True) else neutral

    def constants() -> tuple[float, float]:
        values = known_values(x)
        middle = setting(center, "center", mean(values), 0.0)
        divisor = max(1, len(values) - (single(ddof, "`ddof`") if ddof else 1))
        spread = setting(scale, "scale", math.sqrt(np.sum((values - middle) ** 2) / divisor), 1.0)
        if spread == 0:
            raise Refusal("the values are constant, so they cannot be scaled.")
        return middle, spread

    middle, spread = call.learn(constants)
    return derived("number", (x.numbers() - middle) / spread, x)


@function("center")
def _center(call: Call, x: Value) -> Value:
    return derived("number", x.numbers() - call.learn(lambda: mean(known_values(x))), x)


def _recurrence(values: Host, degree: int) -> Host:
    """For each degree, the shift and the norm of the three-term recurrence."""
    if len(np.unique(values)) <= degree:
        raise Refusal("the degree must be less than the number of distinct values.")
    before = 0 * values
    now = np.full(len(values), len(values) ** -0.5)
    steps = [(len(values), 0.0)]
    for _ in range(degree):
        shift = values @ now**2
        following = (values - shift) * now - steps[-1][1] * before
        steps.append((shift, float(np.linalg.norm(following))))
        before = now
        now = following / steps[-1][1]
    return np.array(steps)


def _orthogonal(values: Host, steps: Host) -> Host:
    columns = [0 * values, np.full(len(values), steps[0, 0] ** -0.5)]
    for (_, last), (shift, norm) in itertools.pairwise(steps):
        columns.append(((values - shift) * columns[-1] - last * columns[-2]) / norm)
    return np.column_stack([np.ones(len(values)), *columns[2:]])


def exponents(count: int, degree: int) -> list[tuple[int, ...]]:
    """Powers of `count` columns that add up to at most `degree`, the first changing fastest."""
    powers: list[tuple[int, ...]] = [()]
    for _ in range(count):
        powers = [(*p, k) for k in range(degree + 1) for p in powers if sum(p) + k <= degree]
    return powers[1:]  # the first is the constant


@function("poly")
def _poly(
    call: Call, *values: Value, degree: Value | None = None, raw: Value | None = None
) -> Value:
    columns = [v for v in values if v.per_row]
    options = [v for v in values if not v.per_row]
    if not columns or len(options) > (0 if degree else 2):
        raise Refusal("write poly(x, 2), or poly(x, z, degree=2).")
    degree = degree or next(iter(options), None)
    raw = raw or next(iter(options[1:]), None)
    top = whole(degree, "degree", 1, MAX_DEGREE) if degree else 1
    check_width(columns[0], math.comb(len(columns) + top, top) - 1)
    is_raw = flag(raw, "raw")
    if is_raw:
        powers = [x.numbers()[:, None] ** np.arange(top + 1) for x in columns]
    else:
        steps = call.learn(lambda: [_recurrence(known_values(x), top) for x in columns])
        powers = [_orthogonal(x.numbers(), s) for x, s in zip(columns, steps, strict=True)]
    products = exponents(len(columns), top)
    parts = [math.prod(p[:, k] for p, k in zip(powers, e, strict=True)) for e in products]
    names: Iterable[object] = [".".join(map(str, product)) for product in products]
    if is_raw and len(columns) == 1:
        names = range(top)
    # A stand-in that is missing wherever one of the columns is.
    together = derived("number", np.sum([np.sign(x.numbers()) for x in columns], axis=0), *columns)
    return basis(np.column_stack(parts), together, names)
