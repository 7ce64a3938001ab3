"""Several measures of one fit, as one statistic of the data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx

from ..backend.jit import anonymised
from ..base.errors import InputError
from ..base.precision import as_float
from ..base.rehearsal import rehearse
from ..base.types import Scalar
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from .registry import MEASURES, Estimate, applicable, check_applies, require_fit

_DEFAULTS = {
    "cox": ("kent_oquigley", "rank_r2", "royston_sauerbrei", "oquigley_xu_stare", "concordance"),
    "aft": ("latent_r2", "rank_r2", "concordance"),
    "lin-ying": ("time_r2", "rank_r2", "concordance"),
    "aalen": ("time_r2", "rank_r2", "concordance"),
}
_rehearsed: set[tuple[str, str, tuple[int, ...]]] = set()


def chosen(fit: Fit, measures: Any) -> list[str]:
    """Names from None (the recommended ones), "all", a comma-separated text, names or functions."""
    recommended = [
        name for name in _DEFAULTS[require_fit(fit).model] if MEASURES[name].applies(fit)
    ]
    if measures is None or measures == "all":
        return recommended + [
            name for name in applicable(fit) if measures and name not in recommended
        ]
    listed = (
        measures.split(",")
        if isinstance(measures, str)
        else [measures]
        if callable(measures)
        else measures
    )
    names = list(dict.fromkeys(str(getattr(item, "__name__", item)).strip() for item in listed))
    for name in names:
        check_applies(name, fit)
    return names


class Bundle(eqx.Module):
    """A fit with the measures to take and their options. Its arrays are all that vary."""

    fit: Fit
    options: dict[str, dict[str, Any]]

    @staticmethod
    def of(
        fit: Fit, names: Sequence[str], given: Sequence[str] | None = None, horizon: Any = None
    ) -> "Bundle":
        offered = {"given": fit.data.columns(given) if given else None, "horizon": horizon}
        options = {name: MEASURES[name].options(offered) for name in names}
        for option, value in offered.items():
            if value is not None and not any(option in taken for taken in options.values()):
                takers = [
                    name for name in applicable(fit) if MEASURES[name].options({option: value})
                ]
                raise InputError(
                    f"None of these measures takes `{option}`. These do: {', '.join(takers)}."
                )
        return Bundle(fit, options)

    def estimate(self, name: str, **more: Any) -> Estimate:
        entry = MEASURES[name]
        return entry.function(self.fit, **self.options[name], **entry.options(more))

    def compile_ahead(self, **more: Any) -> None:
        """Let each estimate compile while the next is traced. It would only slow a repeat."""
        for name in self.options:
            if (kind := (name, self.fit.model, self.fit.data.rows.x.shape)) not in _rehearsed:
                _rehearsed.add(kind)
                rehearse(self.estimate, name, **more)

    def for_resampling(self, estimates: Mapping[str, Estimate | None]) -> "Bundle":
        """The statistic for a bootstrap: fixed horizons, and nothing that recompiles."""
        options = {name: dict(self.options[name]) for name in estimates}
        for name, estimate in estimates.items():
            horizon = getattr(estimate, "horizon", options[name].get("horizon"))
            if horizon is not None:
                options[name]["horizon"] = as_float(horizon)
        return Bundle(anonymised(self.fit), options)

    def __call__(self, data: SurvivalData) -> dict[str, Scalar]:
        refitted = dataclasses.replace(self, fit=self.fit.refit(data))
        return {name: refitted.estimate(name).value for name in self.options}
