"""The restricted mean time from the origin, for subjects whose covariates stay as they are."""

import functools

import numpy as np

from ..backend.jit import compiled, compiled_heavy
from ..backend.modules import replaced
from ..backend.tracing import as_float
from ..base.precision import epsilon
from ..base.types import Host, Scalar, Vector
from ..curves import Curves
from ..curves.paths import ScoredCurves
from ..data.course import Course
from ..models.model import Model
from ..models.structure import LinearScore
from ..numerics.tabulating import NODES, at_many_points
from .asked import Asked

_EXACT_UP_TO = 1024  # subjects


def _mean(curves: Curves, horizon: Scalar) -> Vector:
    chance, first, _ = curves.moments(horizon)
    return first + horizon * (1 - chance)


_of_curves = compiled_heavy(_mean)


@compiled
def _of_subjects(model: Model, horizon: Scalar, course: Course) -> Vector:
    return _mean(model.curves_for(course.flat()), horizon)


@compiled
def _curves(model: Model, course: Course) -> Curves:
    return model.curves_for(course.flat())


def _by_score(curves: ScoredCurves, horizon: float, known: Host) -> Host:
    """Each subject would cost a pass over all the steps, but the mean is smooth in the score."""
    score = np.asarray(curves.score)
    stratum = np.asarray(curves.stratum)
    tolerance = abs(horizon) * max(curves.tolerance / 100, 30 * epsilon())
    means = np.full(len(score), np.nan)

    def at_scores(code: int, scores: Host) -> Host:
        strata = np.full(NODES, code, stratum.dtype)
        nodes = replaced(curves, score=as_float(scores), stratum=strata)
        return np.asarray(_of_curves(nodes, as_float(horizon)))

    known = known & np.isfinite(score)
    for code in np.unique(stratum[known]).tolist():
        members = known & (stratum == code)
        of_stratum = functools.partial(at_scores, code)
        means[members] = at_many_points(of_stratum, score[members], tolerance)
    return means


def restricted_means(model: Model, horizon: float, asked: Asked) -> Host:
    if len(asked.known) > _EXACT_UP_TO and isinstance(model, LinearScore):
        curves = _curves(model, asked.course)
        if isinstance(curves, ScoredCurves):
            return _by_score(curves, horizon, asked.known)
    return asked.each(functools.partial(_of_subjects, model, as_float(horizon)))
