"""A model that was loaded, pooled or recalibrated."""

import dataclasses
import functools
from os import PathLike
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.text import DataFrame, Printable, Section, data_frame
from ..base.types import ByTime, Host, TimeLike, Vector
from ..data.survival_data import SurvivalData
from . import saving
from .equations import Spline, Varying
from .fit import Fit
from .linear import LinearFit, wald_table
from .portable import Portable
from .restored import restored


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SavedModel(Printable):
    """A model without the rows that it came from. It predicts, and is scored with `data=`."""

    portable: Portable

    @functools.cached_property
    def fit(self) -> Fit:
        return restored(self.portable)

    @property
    def data(self) -> SurvivalData:
        """No subject's: it only holds the labels."""
        return self.fit.data

    @property
    def model(self) -> str:
        """Its kind, as in a report's JSON."""
        return self.portable.model

    @property
    def horizons(self) -> tuple[float, ...] | None:
        """The only times at which it predicts, if it was saved for some."""
        return self.portable.horizons

    def _estimates(self) -> tuple[Any, Host, Host]:
        if isinstance(equation := self.portable.equation, Varying):
            return (), np.zeros(0), np.zeros(0)
        fit: Any = self.fit
        if isinstance(equation, Spline):
            return fit.names, np.asarray(fit.coef), np.asarray(fit.se)
        return fit.estimates()

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return tuple(self._estimates()[0])

    @property
    def coef(self) -> Host:
        """The coefficients, with zero for a column that has none."""
        return self._estimates()[1]

    @property
    def se(self) -> Host:
        """Their standard errors."""
        return self._estimates()[2]

    def _times(self, times: TimeLike) -> Any:
        self.portable.check_times(self.data.as_time(times))
        return times

    def survival(
        self, times: TimeLike, new: Any = None, *, strata: Any = None, monotone: bool = True,
        missing: str = "refuse",
    ) -> ByTime:  # fmt: skip
        """As a fit's. A frailty model's curves are for a new cluster."""
        options: Any = {"strata": strata, "monotone": monotone, "missing": missing}
        return Fit.survival(self.fit, self._times(times), new, **options)

    def cumulative_hazard(
        self, times: TimeLike, new: Any = None, *, strata: Any = None, monotone: bool = True,
        missing: str = "refuse",
    ) -> ByTime:  # fmt: skip
        """As a fit's."""
        options: Any = {"strata": strata, "monotone": monotone, "missing": missing}
        return Fit.cumulative_hazard(self.fit, self._times(times), new, **options)

    def incidence(
        self, times: TimeLike, new: Any = None, *, cause: Any = None, strata: Any = None,
        missing: str = "refuse",
    ) -> ByTime:  # fmt: skip
        """As a fit's."""
        options: Any = {"cause": cause, "strata": strata, "missing": missing}
        return Fit.incidence(self.fit, self._times(times), new, **options)

    def linear_predictor(self, new: Any = None, *, missing: str = "refuse") -> Vector:
        """As a fit's."""
        if not isinstance(self.fit, LinearFit):
            raise InputError(f"This {self.model} model has no single linear predictor.")
        return self.fit.linear_predictor(new, missing=missing)

    def save(
        self,
        path: str | PathLike[str],
        *,
        horizons: TimeLike | None = None,
        exact_limits: bool = False,
    ) -> None:
        """As a fit's. Saving a model from a file of format 1 pools its errors."""
        saving.save(self.portable, path, self.data.as_time(horizons), exact_limits)

    def to_pandas(self) -> DataFrame:
        """A row for each coefficient, with its `estimate` and `se`."""
        return data_frame({"estimate": self.coef, "se": self.se}, self.names, "term")

    def sections(self) -> list[Section]:
        own = self.portable
        table = wald_table(*self._estimates())
        lines = [
            own.title,
            *([own.labels.design.formula] if own.labels.design else []),
            *own.history,
        ]
        lines += [f"It predicts at the horizons {list(own.horizons)} only."] if own.horizons else []
        return ["\n".join(lines), *[table] * bool(table.body)]


def portable_of(model: Any, errors: bool = True) -> Portable:
    """That of a fit, a selection or tuning, or a saved model."""
    if isinstance(model, SavedModel):
        return model.portable
    if not isinstance(model, Fit):
        chosen = getattr(model, "chosen", None)
        # Columns without names are told by their places, so all of them must stay.
        model = (
            getattr(model, "fit", None) if chosen and chosen.data.labels.named else chosen or model
        )
    if not isinstance(model, Fit):
        raise InputError(f"Expected a fit or a saved model; got {type(model).__name__}.")
    return model.portable(errors)
