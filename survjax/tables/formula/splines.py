"""Spline bases: R's `bs` and `ns`, Harrell's `rcs`, and Wood's `cr` and `cc`.

The knots are those of the fitted rows. SciPy is imported late, since it is slow to load.
"""

import numpy as np

from ...base.errors import note
from ...base.types import Host
from ..values import Refusal, Value
from .calls import Call, flag, function, listed, whole, word
from .functions import quantiles
from .operators import single
from .polynomials import MAX_DEGREE, basis, check_width, known_values

MAX_KNOTS = 100
BEYOND = ("extend", "clip", "na", "zero", "raise")


def _listed_knots(knots: Value) -> Host:
    places = np.sort(listed(knots, "knots"))
    if len(places) > MAX_KNOTS or np.isinf(places).any():
        raise Refusal(f"it takes at most {MAX_KNOTS} knots, all finite.")
    return places


def _knots(
    x: Value,
    inner: int,
    given: Value | None,
    ends: tuple[float | None, ...],
    distinct: bool = False,
) -> Host:
    """The boundary knots with the others between: those given, or evenly spaced quantiles."""
    values = known_values(x)
    low = values.min() if ends[0] is None else ends[0]
    high = values.max() if ends[1] is None else ends[1]
    inside = values[(values >= low) & (values <= high)]
    if not low < high or not len(inside):
        raise Refusal("the values must vary between the boundary knots.")
    probabilities = np.linspace(0, 1, inner + 2)[1:-1]
    spaced = quantiles(np.unique(inside) if distinct else inside, probabilities)
    knots = np.array([low, *(_listed_knots(given) if given else spaced), high])
    if np.any(np.diff(knots) < 0):
        raise Refusal(f"the knots must lie between {low:g} and {high:g}.")
    check_width(x, len(knots))
    return knots


def _ends(
    both: Value | None, lower: Value | None = None, upper: Value | None = None
) -> tuple[float | None, ...]:
    if both is None:
        return tuple(single(bound, "a bound") if bound else None for bound in (lower, upper))
    if len(both.data) != 2:
        raise Refusal("`Boundary.knots` must be two numbers.")
    return tuple(_listed_knots(both))


def _b_splines(knots: Host, degree: int, at: Host, derivative: int = 0) -> Host:
    """The B-splines, which go on as the polynomials of their end pieces."""
    from scipy.interpolate import BSpline

    # Knots on a boundary give splines that are zero everywhere.
    before = np.sum(knots == knots[0]) - 1
    after = np.sum(knots == knots[-1]) - 1
    padded = np.pad(knots[before : len(knots) - after], degree, mode="edge")
    spline = BSpline(padded, np.eye(len(padded) - degree - 1), degree)
    return np.pad(spline(np.nan_to_num(at, nan=knots[0]), derivative), ((0, 0), (before, after)))


def _beyond(call: Call, x: Value, knots: Host, rule: str, warn: bool) -> tuple[Value, Host]:
    """The values after the rule for those outside the boundary knots, and which rows it zeroes."""
    values = x.numbers()
    outside = (values < knots[0]) | (values > knots[-1])
    where = f"{outside.sum()} of the values lie outside the knots {knots[0]:g} to {knots[-1]:g}"
    if outside.any() and rule == "raise":
        raise Refusal(f"{where}.")
    if outside.any() and rule == "extend" and warn:
        note(
            f"In `{call.node.source}`, {where}. The end polynomials are extended, as in R; "
            "ns() and rcs() extend more safely, as straight lines."
        )
    if rule == "clip":
        values = np.clip(values, knots[0], knots[-1])
    values = np.where(outside & (rule == "na"), np.nan, values)
    zeroed = outside[:, None] & (rule == "zero")
    return Value("number", values, True, undefined=x.undefined), zeroed


@function("bs")
def _bs(
    call: Call,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    intercept: Value | None = None,
    boundary_knots: Value | None = None,
    *,
    include_intercept: Value | None = None,
    lower_bound: Value | None = None,
    upper_bound: Value | None = None,
    extrapolation: Value | None = None,
) -> Value:
    power = whole(degree, "degree", 0, MAX_DEGREE) if degree else 3
    complete = flag(intercept or include_intercept, "intercept")
    least = power + 1 if complete else power  # the columns that it has without inner knots
    inner = whole(df, "df", max(least, 1), MAX_KNOTS) - least if df else 0
    ends = _ends(boundary_knots, lower_bound, upper_bound)
    learnt = call.learn(lambda: _knots(x, inner, knots, ends))
    x, zeroed = _beyond(call, x, learnt, word(extrapolation, "extrapolation", BEYOND), True)
    matrix = np.where(zeroed, 0, _b_splines(learnt, power, x.data))
    first = 0 if complete else 1
    count = matrix.shape[1]
    if count < 2:
        raise Refusal("a spline of degree 0 needs knots.")
    return basis(matrix[:, first:], x, range(first, count), 0 if complete else None)


def _orthogonal_to(constraints: Host) -> Host:
    """A basis of the coefficients that meet the constraints."""
    return np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]


def _require_distinct(knots: Host) -> None:
    if np.any(np.diff(knots) == 0):
        raise Refusal("two knots are equal, as when many values tie. Lower `df`, or list `knots`.")


@function("ns")
def _ns(
    call: Call,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | None = None,
    boundary_knots: Value | None = None,
) -> Value:
    if flag(intercept, "intercept"):
        raise Refusal("each model has its own intercept; leave `intercept` out.")
    inner = whole(df, "df", 1, MAX_KNOTS) - 1 if df else 0
    learnt = call.learn(lambda: _knots(x, inner, knots, _ends(boundary_knots)))
    _require_distinct(learnt)
    # Beyond the boundary knots the cubic B-splines go on as their tangents.
    nearest = np.clip(x.numbers(), learnt[0], learnt[-1])
    slope = _b_splines(learnt, 3, nearest, 1)
    matrix = _b_splines(learnt, 3, nearest) + (x.numbers() - nearest)[:, None] * slope
    # A natural spline has no second derivative at either boundary.
    straight = _orthogonal_to(_b_splines(learnt, 3, learnt[[0, -1]], 2)[:, 1:])
    return basis(matrix[:, 1:] @ straight, x, range(1, len(learnt)))


def _harrell_knots(values: Host, count: int) -> Host:
    """The default knots of Hmisc's `rcspline.eval`."""
    distinct, sizes = np.unique(values, return_counts=True)
    if len(distinct) - 2 <= count:
        return distinct[1:-1]
    # An extreme value that holds 5% of the rows, when no inner one does, gets a knot beside it.
    heavy = sizes / len(values) >= 0.05
    first = bool(heavy[0] and not heavy[1:-1].any())
    last = bool(heavy[-1] and not heavy[1:-1].any())
    low = distinct[1] if first else -np.inf
    high = distinct[-2] if last else np.inf
    rest = np.sort(values[(values > low) & (values < high)])
    free = count - first - last
    if count == 3:
        outer = 0.1
    elif count <= 6:
        outer = 0.05
    else:
        outer = 0.025
    knots = quantiles(rest, np.linspace(outer if free > 2 else 0.5, 1 - outer, free))
    if len(set(knots)) < min(free, 3) or len(rest) < 5:
        return knots[:0]
    if len(rest) < 100 and free > 1:
        # In a small sample the outer knots are the fifth values from either end.
        if not first:
            knots[0] = rest[4]
        if not last:
            knots[-1] = rest[-5]
    return np.array([k for k in (low, *knots, high) if np.isfinite(k)])


def restricted_cubic(values: Host, knots: Host) -> Host:
    """Harrell's columns: the values, then cubic terms over the squared range of the knots."""
    cubes = np.maximum(values[:, None] - knots, 0) ** 3 / (knots[-1] - knots[0]) ** 2
    share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    curved = cubes[:, :-2] - cubes[:, -2:-1] * share + cubes[:, -1:] * (share - 1)
    return np.column_stack([values, curved])


@function("rcs")
def _rcs(call: Call, x: Value, parms: Value | None = None) -> Value:
    def choose() -> Host:
        if parms and len(parms.data) > 1:
            return _listed_knots(parms)
        return _harrell_knots(known_values(x), whole(parms, "parms", 3, MAX_KNOTS) if parms else 5)

    knots = call.learn(lambda: np.unique(choose()))
    if len(knots) < 3 or not x.per_row:
        raise Refusal("it needs a column and three distinct knots. List them: rcs(x, c(1, 5, 9)).")
    check_width(x, len(knots))
    return basis(restricted_cubic(x.numbers(), knots), x, range(1, len(knots)))


def _cardinal(knots: Host, at: Host, cyclic: bool) -> Host:
    """Cubic splines that are 1 at one knot and 0 at the others."""
    from scipy.interpolate import CubicSpline

    at = np.nan_to_num(at, nan=knots[0])
    if cyclic:  # the last knot is the first one again
        heights = np.eye(len(knots) - 1)
        return CubicSpline(knots, np.vstack([heights, heights[:1]]), bc_type="periodic")(at)
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    nearest = np.clip(at, *knots[[0, -1]])
    return spline(nearest) + (at - nearest)[:, None] * spline(nearest, 1)


@function("cr", "cc")
def _cubic_regression(
    call: Call,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    lower_bound: Value | None = None,
    upper_bound: Value | None = None,
    constraints: Value | None = None,
    *,
    extrapolation: Value | None = None,
) -> Value:
    if not df and not knots:
        raise Refusal("give `df` or `knots`.")
    cyclic = call.node.value == "cc"
    rule = word(extrapolation, "extrapolation", BEYOND)
    centred = bool(constraints and word(constraints, "constraints", ["center"]))
    # There is a column for each knot, less one if the spline is centred and one if it is cyclic.
    lost = int(centred) + int(cyclic)
    inner = whole(df, "df", 1 if centred else 2, MAX_KNOTS) + lost - 2 if df else 0

    def constants() -> tuple[Host, Host]:
        learnt = _knots(x, inner, knots, _ends(None, lower_bound, upper_bound), distinct=True)
        _require_distinct(learnt)
        values = known_values(_beyond(call, x, learnt, rule, False)[0])
        means = _cardinal(learnt, values, cyclic).mean(0, keepdims=True)
        return learnt, _orthogonal_to(means) if centred else np.eye(means.size)

    learnt, mixing = call.learn(constants)
    x, zeroed = _beyond(call, x, learnt, rule, False)
    matrix = np.where(zeroed, 0, _cardinal(learnt, x.data, cyclic) @ mixing)
    count = mixing.shape[1]
    return basis(matrix, x, range(1, count + 1), None if centred else count - 1)
