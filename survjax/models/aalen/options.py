"""Which of Aalen's estimators is asked for, and whether the data suit it."""

from typing import Any

import equinox as eqx
import jax

from ...backend.tracing import positive
from ...base.choices import AALEN_METHODS
from ...base.errors import InputError, choose
from ...data.checks import numeric
from ...data.samples import require_times
from ...data.survival_data import SurvivalData
from . import ridge

MAX_ENTRIES = 250_000_000  # of the rows x (1 + p)² running sums: 2 GB for each copy


class Options(eqx.Module):
    """An estimator. `rule` names a data-driven choice, and `setting` holds a given value."""

    setting: Any
    method: str = eqx.field(static=True)
    rule: str | None = eqx.field(static=True)


def checked_options(method: str, bandwidth: Any, hazard: Any, parameter: Any) -> Options:
    choose("method", method, AALEN_METHODS)
    for name, value, owner in (
        ("bandwidth", bandwidth, "wls"),
        ("hazard", hazard, "wls"),
        ("ridge", parameter, "ridge"),
    ):
        if value is not None and method != owner:
            raise InputError(f"`{name}` belongs to method='{owner}', not to '{method}'.")
    if hazard is not None:
        if bandwidth is not None:
            raise InputError("Give `hazard` or `bandwidth`, not both.")
        if callable(hazard):
            return Options(jax.tree_util.Partial(hazard), method, "known hazards")
        return Options(positive("hazard", numeric("hazard", hazard, None)), method, "known hazards")
    if method == "ridge" and parameter is None:
        parameter = 0.01
    name, value = ("ridge", parameter) if method == "ridge" else ("bandwidth", bandwidth)
    if isinstance(value, str):
        choose(f"{name} rule", value, ridge.RULES if method == "ridge" else ("ise",))
        return Options(None, method, value)
    return Options(None if value is None else positive(name, value), method, None)


def check_data(data: SurvivalData, options: Options) -> None:
    require_times(data, "aalen")
    if data.rows.n_strata > 1:
        raise InputError("`aalen` takes no strata; as a factor, the variable has the same effect.")
    if data.rows.offset is not None:
        raise InputError("`aalen` takes no offset; add it as a term, or use `lin_ying`.")
    if data.rows.size * (1 + data.p) ** 2 > MAX_ENTRIES:
        raise InputError(
            f"`aalen` holds rows x (1 + columns)² numbers, at most {MAX_ENTRIES:,}; {data.n} rows "
            f"and {data.p} columns exceed that. Use fewer columns, or `lin_ying`."
        )
    shape = getattr(options.setting, "shape", ())
    allowed = [(), (data.n,) if options.rule else (1 + data.p,) if options.method == "wls" else ()]
    if shape not in allowed:
        raise InputError(f"The {options.method} option has shape {shape}; expected {allowed[1]}.")
