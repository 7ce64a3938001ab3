"""Whether the parts of a model that came from a file belong together."""

from collections.abc import Iterable

import numpy as np

from ...base.choices import SPLINE_SCALES, TIES
from ...data.distributions import DISTRIBUTIONS
from ..equations import Accelerated, Additive, ByCause, Equation, Proportional, Spline, Varying
from ..equations.baseline import Baseline
from ..portable import Portable

_EQUATIONS: dict[str, type[Equation]] = {
    "aalen": Varying,
    "aft": Accelerated,
    "cause-specific": ByCause,
    "cox": Proportional,
    "fine-gray": Proportional,
    "gamma-frailty": Proportional,
    "lin-ying": Additive,
    "royston-parmar": Spline,
}
_LABEL = (str, int, float)


def _require(holds: object, field: str) -> None:
    if not holds:
        raise ValueError(f"`{field}` does not fit the rest")


def _all_of(kinds: type | tuple[type, ...], values: object) -> bool:
    return isinstance(values, tuple) and all(isinstance(value, kinds) for value in values)


def _are_numbers(values: object) -> bool:
    return _all_of((int, float), values) and bool(np.isfinite(np.array(values, float)).all())


def _check_array(owner: object, field: str, shape: tuple[int, ...], optional: bool = False) -> None:
    array = getattr(owner, field)
    if array is not None or not optional:
        fits = isinstance(array, np.ndarray) and array.shape == shape and np.isfinite(array).all()
        _require(fits, field)


def _check_places(places: Iterable[int], count: int, field: str) -> None:
    _require(all(type(place) is int and 0 <= place < count for place in places), field)


def _check_baseline(table: Baseline, strata: int, functions: int, parameters: int) -> None:
    _require(isinstance(table, Baseline) and table.n_strata == strata, "baseline")
    _require(type(table.n_strata) is int, "n_strata")
    count = np.size(table.time)
    _check_array(table, "time", (count,))
    _check_array(table, "stratum", (count,))
    _check_array(table, "value", (count, functions))
    _check_array(table, "stepped", (count, functions), optional=True)
    _check_array(table, "slopes", (count, functions, parameters), optional=table.variance is None)
    _check_array(table, "variance", (count, functions, functions), optional=table.slopes is None)
    change = np.diff(table.stratum, prepend=-1)
    _require(np.isin(change, (0, 1)).all() and change.sum() == strata, "stratum")
    rising = np.diff(table.time, prepend=0) >= 0
    _require(np.where(change, table.time == 0, rising).all(), "time")


def _check_equation(equation: Equation, model: str, columns: int, strata: int) -> None:
    """Of one set of coefficients, and its baseline."""
    _require(type(equation) is _EQUATIONS[model], "equation")
    extra = int(model == "gamma-frailty")
    if isinstance(equation, Accelerated):
        _require(equation.dist in list(DISTRIBUTIONS), "dist")
        extra = 1 + strata
    elif isinstance(equation, Spline):
        knots = np.size(equation.knots)
        _check_array(equation, "knots", (knots,))
        _require(knots > 1 and np.all(np.diff(equation.knots) >= 0), "knots")
        _require(equation.scale in SPLINE_SCALES, "scale")
        _check_places(equation.varying, columns, "varying")
        extra = strata * knots + len(equation.varying) * (knots - 1)
    slopes = 0 if model in ("aalen", "cause-specific") else columns
    _check_array(equation, "coef", (slopes,))
    _check_array(equation, "centre", (slopes,))
    _check_array(equation, "extra", (extra,))
    _check_array(equation, "ends", (strata,), optional=True)
    if equation.cov is not None:
        _check_array(equation, "cov", (slopes + extra,) * 2)
        variances = np.diag(equation.cov)
        _require(np.all(variances >= -1e-6 * np.abs(variances).max(initial=0)), "cov")
    if isinstance(equation, Proportional | Additive | Varying):
        functions = {"aalen": 1 + columns, "lin-ying": 2}.get(model, 1)
        _check_baseline(equation.baseline, strata, functions, slopes + extra)
        _require(equation.cov is not None or not equation.has_errors, "cov")


def _check_causes(equation: ByCause, causes: int, columns: int, strata: int) -> None:
    _require(equation.cause is None, "cause")
    _require(len(equation.equations) == len(equation.terms) == causes > 0, "equations")
    for own, terms in zip(equation.equations, equation.terms, strict=True):
        _check_places(terms.columns + terms.indicators, columns, "terms")
        _check_equation(own, "cox", len(terms.columns), strata * (len(terms.indicators) or 1))


def _check_labels(model: Portable) -> None:
    labels = model.labels
    _require(_all_of(str, labels.names) and len(set(labels.names)) == len(labels.names), "names")
    _require(_all_of(str, labels.terms) and len(labels.terms) == len(labels.names), "terms")
    _require(labels.strata is None or (_all_of(_LABEL, labels.strata) and labels.strata), "strata")
    _require(_all_of(_LABEL, model.causes) and (model.causes or not model.competing), "causes")
    _require(len(set(model.causes)) == len(model.causes), "causes")
    _require(all(isinstance(term, str) for term, _ in labels.leaks), "leaks")
    _require(_all_of(str, model.history), "history")
    _require(isinstance(model.title, str), "title")
    for field in "named", "in_days", "frailty":
        _require(isinstance(getattr(labels, field), bool), field)
    for field in "competing", "offset", "errors_pooled":
        _require(isinstance(getattr(model, field), bool), field)


def check_model(model: Portable) -> None:
    """Raise a `ValueError` that names the first field which survjax cannot have written."""
    _require(model.model in list(_EQUATIONS), "model")
    _check_labels(model)
    _require(_are_numbers((model.last_time,)), "last_time")
    _require(
        model.horizons is None or (_are_numbers(model.horizons) and model.horizons), "horizons"
    )
    _require(all(_are_numbers(ends) and len(ends) == 2 for ends in model.ranges.values()), "ranges")
    has_ties = model.model in ("cox", "cause-specific", "gamma-frailty")
    _require(model.options["ties"] in TIES or not has_ties, "ties")
    _require(isinstance(model.options["listed_knots"], bool), "listed_knots")
    if (bandwidth := model.options["bandwidth"]) is not None:
        _require(_are_numbers(tuple(np.ravel(bandwidth).tolist())), "bandwidth")
    columns = len(model.labels.names)
    strata = len(model.labels.strata or [0])
    _check_equation(model.equation, model.model, columns, strata)
    if isinstance(model.equation, ByCause):
        _check_causes(model.equation, len(model.causes), columns, strata)
