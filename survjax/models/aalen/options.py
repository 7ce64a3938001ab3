"""Which of Aalen's estimators is asked for, and whether the data suit it."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np

from ...backend.tracing import positive
from ...base.choices import AALEN_METHODS
from ...base.errors import InputError, choose
from ...base.types import Floats, Matrix, Numbers, Scalar
from ...data.checks import numeric
from ...data.samples import require_times
from ...data.survival_data import SurvivalData
from . import ridge

HazardFunction: TypeAlias = Callable[[Scalar, Matrix], Floats]  # every row's hazard, from (t, x)
MAX_ENTRIES = 250_000_000  # of the rows x (1 + p)² running sums: 2 GB for each copy


class Options(eqx.Module):
    """An estimator. `rule` names a data-driven choice, and `setting` holds a given value."""

    setting: Floats | HazardFunction | None
    method: str = eqx.field(static=True)
    rule: str | None = eqx.field(static=True)

    def given(self) -> Floats:
        """The `setting`, where it is known to be a bandwidth or a ridge parameter."""
        assert self.setting is not None and not callable(self.setting)
        return self.setting


def checked_options(
    method: str,
    bandwidth: Numbers | str | None,
    hazard: Numbers | HazardFunction | None,
    parameter: Numbers | str | None,
) -> Options:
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
        if callable(hazard):  # `Partial` makes a function a pytree, which a fit can hold
            return Options(jax.tree_util.Partial(hazard), method, "known hazards")
        return Options(positive("hazard", numeric("hazard", hazard, None)), method, "known hazards")
    if method == "ridge":
        setting = 0.01 if parameter is None else parameter
        return _rule_or_value(method, "ridge", setting, ridge.RULES)
    return _rule_or_value(method, "bandwidth", bandwidth, ("ise",))


def _rule_or_value(
    method: str, name: str, value: Numbers | str | None, rules: tuple[str, ...]
) -> Options:
    if value is None:
        return Options(None, method, None)
    if isinstance(value, str):
        choose(f"{name} rule", value, rules)
        return Options(None, method, value)
    # A generalised ridge may leave some of the regression functions unpenalised.
    or_zero = name == "ridge" and np.ndim(value) > 0
    return Options(positive(name, value, or_zero=or_zero), method, None)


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
    if options.setting is None or callable(options.setting):
        return
    expected = (data.n,) if options.rule == "known hazards" else (1 + data.p,)
    shape = options.setting.shape
    if shape not in ((), expected):
        raise InputError(f"The {options.method} option has shape {shape}; expected {expected}.")
