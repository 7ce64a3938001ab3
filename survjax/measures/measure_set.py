"""Several measures of one fit, as one statistic of the data."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import equinox as eqx
import numpy as np

from ..backend.jit import anonymised
from ..backend.shapes import SMALL_BATCH
from ..backend.threads import side_by_side
from ..backend.tracing import as_float, is_staging, is_traced
from ..base.errors import FitError, InputError, choose, warn
from ..base.types import Scalar, TimeLike
from ..data.named_terms import Overlap, named_columns
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..padding import padded
from .estimate import Estimate, added_fields
from .evaluation import Evaluation, Horizon, require_fit
from .registry import MEASURES, applicable

MeasureChoice: TypeAlias = (
    str | Callable[..., Estimate] | Sequence[str | Callable[..., Estimate]] | None
)


def measure_names(fit: Fit, measures: MeasureChoice) -> list[str]:
    """Names from None (the recommended ones), "all", a comma-separated text, names or functions."""
    defaults = require_fit(fit).default_measures
    recommended = [name for name in defaults if MEASURES[name].applies(fit)]
    if measures is None or measures == "all":
        names = recommended
        if measures == "all":
            names = recommended + [name for name in applicable(fit) if name not in recommended]
        if len(fit.data.causes) > 1 and fit.cause is None:  # all causes together
            return [name for name in names if MEASURES[name].overall]
        return names
    names = listed_names(measures)
    for name in names:
        choose("measure", name, MEASURES)
        MEASURES[name].check(Evaluation(fit))
    return names


def listed_names(
    measures: str | Callable[..., Estimate] | Iterable[str | Callable[..., Estimate]],
) -> list[str]:
    """Each name once, in the user's order."""
    if isinstance(measures, str):
        measures = measures.split(",")
    elif callable(measures):
        measures = [measures]
    # Whatever else the user listed stays as its text, for `choose` to refuse.
    names = [str(getattr(item, "__name__", item)).strip() for item in measures]
    return list(dict.fromkeys(names))


class MeasureSet(eqx.Module):
    """A fit with the measures to take and their options. Its arrays are all that vary."""

    fit: Fit
    options: dict[str, dict[str, Any]]
    formulas: tuple[Callable[..., Estimate], ...]  # held, so that a user's own is seen as such

    @staticmethod
    def of(
        fit: Fit,
        names: Sequence[str],
        given: Sequence[str] | None = None,
        horizon: TimeLike | None = None,
        weighting: str | None = None,
    ) -> "MeasureSet":
        columns = () if given is None else named_columns(fit.schema, given, "given")
        offered = {
            "given": columns or None,
            "horizon": fit.data.as_time(horizon),
            "weighting": weighting,
        }
        # This is found from the terms' names, which a resample lacks.
        overlap = {"overlap": Overlap.of(fit.schema, columns) if columns else None}
        options = {name: MEASURES[name].options(offered | overlap) for name in names}
        for option, value in offered.items():
            if value is not None and not any(option in taken for taken in options.values()):
                takers = [
                    name for name in applicable(fit) if MEASURES[name].options({option: value})
                ]
                raise InputError(
                    f"None of these measures takes `{option}`. These do: {', '.join(takers)}."
                )
        return MeasureSet(fit, options, tuple(MEASURES[name].compute for name in names))

    def estimate(self, name: str, evaluation: Evaluation[Fit], **more: object) -> Estimate:
        options = self.options[name] | MEASURES[name].options(more)
        horizon = cast(Horizon, options.pop("horizon", None))
        return MEASURES[name].on(evaluation.at(horizon), **options)

    def estimates(self, **more: object) -> dict[str, Estimate]:
        """Every measure; one that has no value is NaN, with a warning that says why."""
        evaluation = Evaluation(self.fit)

        def attempt(name: str) -> Estimate | FitError:
            try:
                return self.estimate(name, evaluation, **more)
            except FitError as error:
                return error

        names = list(self.options)
        if is_traced(self) or is_staging():  # a trace belongs to its thread
            results = [attempt(name) for name in names]
        else:
            results = list(side_by_side(attempt, names))
        estimates = {}
        for name, result in zip(names, results, strict=True):
            if isinstance(result, FitError):
                warn(str(result))
                result = Estimate(MEASURES[name].label, as_float(np.nan))
            estimates[name] = result
        return estimates

    def horizons_known(self) -> bool:
        """Whether no measure has yet to choose its horizon from the data."""
        return all(
            "horizon" in options or not MEASURES[name].timed or MEASURES[name].open_ended
            for name, options in self.options.items()
        )

    def for_resampling(self, replicates: float) -> "MeasureSet":
        """The statistic for a bootstrap, with nothing that recompiles."""
        small = self.fit.data.rows.size * replicates <= SMALL_BATCH
        return dataclasses.replace(self, fit=anonymised(padded(self.fit) if small else self.fit))

    def fixed_by(self, estimates: Mapping[str, Estimate | None]) -> "MeasureSet":
        """The measures that have these estimates, at the horizons that those chose."""
        options = {name: dict(self.options[name]) for name in estimates}
        for name, estimate in estimates.items():
            fields = {} if estimate is None else added_fields(estimate)
            horizon = fields.get("horizon", options[name].get("horizon"))
            if horizon is not None:
                options[name]["horizon"] = as_float(horizon)
        return dataclasses.replace(self, options=options)

    def values(self, fit: Fit) -> dict[str, Scalar]:
        evaluation = Evaluation(fit)
        return {name: self.estimate(name, evaluation).value for name in self.options}

    def __call__(self, data: SurvivalData) -> dict[str, Scalar]:
        return self.values(self.fit.refit(data))
