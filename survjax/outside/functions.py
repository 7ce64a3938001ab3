"""A user's trained function from covariates to scores or to curves."""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np

from ..backend.tracing import backend
from ..base.errors import InputError
from ..base.inputs import Label, TableLike
from ..base.types import AnyArray, Host, Numbers
from ..data.survival_data import SurvivalData
from ..new_rows.subjects import aligned
from .predictions import Horizon, OutsidePredictions, Predictions, predictions

_MOST_VALUES = 2**24  # rows x times
_FEWEST_TIMES = 100


class ScoreFunction(eqx.Module):
    """A function from covariates to risk scores, and the data that trained it."""

    function: Callable[..., Numbers]  # of a matrix of covariates
    data: SurvivalData
    cause: Label = eqx.field(static=True, default=None, kw_only=True)

    def for_cause(self, cause: Label) -> Self:
        return self if cause is None else dataclasses.replace(self, cause=cause)

    def values(self, x: AnyArray) -> Numbers:
        return self.function(x)

    def rows_of(self, other: SurvivalData | TableLike | None) -> SurvivalData:
        return self.data if other is None else aligned(self.data, other)

    def on(
        self, other: SurvivalData | TableLike | None = None, horizon: Horizon | None = None
    ) -> Predictions:
        """Its predictions for other rows, or for its own."""
        data = self.rows_of(other)
        return predictions(data, OutsidePredictions(risk=self.values(data.x)), cause=self.cause)


def event_times(data: SurvivalData, known: AnyArray | tuple[()] = ()) -> Host:
    """Those of concrete data and any `known` ones; of very many, some at even ranks."""
    times = np.union1d(np.asarray(data.rows.time)[np.asarray(data.rows.event)], known)
    most = max(_MOST_VALUES // data.n, _FEWEST_TIMES)
    ranks = np.linspace(0, len(times) - 1, min(most, len(times)))
    return times[np.round(ranks).astype(int)]


class CurveFunction(ScoreFunction):
    """A function from covariates and times to survival. It is read at the events and a horizon."""

    times: AnyArray

    def values(self, x: AnyArray, times: AnyArray | None = None) -> Numbers:
        """Past its training's follow-up a curve stays flat, as Cox's does.

        Many learners refuse such times, and a fold may well have lost the last subject.
        """
        times = self.times if times is None else times
        rows = self.data.rows
        xp = backend(times, rows)
        end = xp.max(xp.where(xp.asarray(rows.weight) > 0, xp.asarray(rows.time), -np.inf))
        curves = self.function(x, xp.minimum(xp.asarray(times), end))
        if np.shape(curves) != (len(x), len(times)):
            raise InputError(
                f"With `curves=True` the function must give survival for rows x times, here "
                f"{len(x)} x {len(times)}; it gives the shape {np.shape(curves)}."
            )
        return curves

    def on(
        self,
        other: SurvivalData | TableLike | None = None,
        horizon: Horizon | None = None,
        also_at: AnyArray | tuple[()] = (),
    ) -> Predictions:
        data = self.rows_of(other)
        xp = backend(data, self.times, horizon, also_at)
        asked = xp.append(xp.asarray(also_at), xp.asarray([] if horizon is None else horizon))
        if xp is np:
            times = xp.union1d(event_times(data, self.times), asked)
        else:
            times = xp.sort(xp.append(self.times, asked))
        curves = OutsidePredictions(survival=self.values(data.x, times), times=times)
        return predictions(data, curves, horizon, self.cause)
