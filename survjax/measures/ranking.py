"""What orders the rows by risk, and the choice of how to count its pairs."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.tracing import is_traced, linearising, positive
from ..base.errors import InputError, warn
from ..base.types import Flag, Floats, Matrix, Scalar, TimeLike, Vector
from ..data.rows import Rows
from ..models.base import Predictor, VariesInTime, evaluated_data
from ..models.censoring import Dropout
from .evaluation import Evaluation
from .pairs import (
    Pairs,
    changing_pairs,
    fixed_pairs,
    modelled_pairs,
    smooth_sign,
    streamed_pairs,
    time_weights,
)
from .rank_by import CurveOrder
from .rank_slopes import moving_with_scores, moving_with_weights
from .steps import in_widths


class Ranking(NamedTuple):
    """Rows, and what orders them by risk: a model, or scores in the rows' order."""

    rows: Rows
    source: Predictor | Vector
    bandwidth: Floats | None = None
    temperature: Scalar | None = None
    curves: CurveOrder | None = None  # if given, these order the rows, in place of any score

    def scores(self) -> tuple[Matrix, Matrix | None]:
        """As `Predictor.ranking` gives them: columns, and any effects that vary in time."""
        if isinstance(self.source, Predictor):
            return self.source.ranking(self.rows, self.bandwidth)
        return self.source[:, None], None

    def label(self, name: str) -> str:
        return name if self.curves is None else f"{name}, by {self.curves.by}"

    def score(self) -> Vector:
        """Each row's one score, where the effects do not vary in time."""
        columns, _ = self.scores()
        return columns[:, 0]

    def usable(self) -> Flag:
        """Whether the scores are finite. Comparisons would turn a NaN into an ordinary count."""
        finite = [jnp.isfinite(array).all() for array in self.scores() if array is not None]
        return jnp.all(jnp.stack(finite))

    def weighted_pairs(self, horizon: Scalar | None) -> Pairs:
        """Each pair weighs one over the chance that both are uncensored at the event's time."""
        dropout = Dropout.of(self.rows)
        if dropout is None:
            return self.pairs(time_weights(self.rows, weighted=True, horizon=horizon))
        # Under a censoring model the two chances differ. The survivor's enters pair by pair.
        counted = time_weights(self.rows, weighted=False, horizon=horizon)
        return self.pairs(counted * dropout.own_weight(), dropout)

    def pairs(self, time_weight: Vector, dropout: Dropout | None = None) -> Pairs:
        """The pairs, each with its event's `time_weight` and its survivor's 1/G by `dropout`."""
        rows = self.rows
        if self.curves is not None:
            values_at = self.curves.values_at()
            return changing_pairs(rows, values_at, self.curves.tolerance, time_weight, dropout)
        columns, effects = self.scores()
        if self.temperature is not None:
            scaled = in_widths(columns[:, 0], rows, self.temperature)[:, None]
            return streamed_pairs(rows, scaled, None, time_weight, smooth_sign, dropout=dropout)
        if effects is not None:
            assert isinstance(self.source, VariesInTime)
            compare = self.source.hazard_gap
            return streamed_pairs(rows, columns, effects, time_weight, jnp.sign, compare, dropout)
        score = columns[:, 0]
        if linearising.value:
            return _linearised_pairs(rows, score, time_weight, dropout)
        return _counted(rows, time_weight, dropout, score)


def _counted(rows: Rows, time_weight: Vector, dropout: Dropout | None, score: Vector) -> Pairs:
    if dropout is not None:
        return modelled_pairs(rows, score, time_weight, dropout)
    return fixed_pairs(rows, score, time_weight)


def _linearised_pairs(
    rows: Rows, score: Vector, time_weight: Vector, dropout: Dropout | None
) -> Pairs:
    count = functools.partial(_counted, *lax.stop_gradient((rows, time_weight, dropout)))
    fixed = count(lax.stop_gradient(score))
    pairs = moving_with_weights(fixed, rows, time_weight)
    return moving_with_scores(pairs, count, score, rows)


def ranking_of(
    evaluation: Evaluation[Predictor],
    bandwidth: TimeLike | None = None,
    temperature: Scalar | None = None,
    curves: CurveOrder | None = None,
) -> Ranking:
    """The evaluation's ranking with its options checked, as compiled code takes it."""
    varies = isinstance(evaluation.model, VariesInTime)
    if bandwidth is not None and not varies:
        raise InputError("`bandwidth` smooths an Aalen fit's effects; this ranking needs none.")
    if temperature is not None and varies:
        raise InputError(
            "`temperature` needs one score for each row, but these effects vary in time."
        )
    width = None
    if bandwidth is not None:
        width = positive("bandwidth", evaluation.data.as_time(bandwidth))
    _warn_of_anonymous_pieces(evaluation.data.rows)
    if width is not None and width.ndim:  # a bandwidth for each column would need padding too
        model = evaluation.model
        other = evaluation.other
    else:
        model, other = evaluation.padded
    return Ranking(evaluated_data(model, other).rows, model, width, temperature, curves)


def _warn_of_anonymous_pieces(rows: Rows) -> None:
    if rows.has_histories and rows.cluster is None and not is_traced(rows):
        warn(
            "These rows look like pieces of subjects' follow-up, but each counts as a subject of "
            "its own. Name the subject id with `cluster=`."
        )
