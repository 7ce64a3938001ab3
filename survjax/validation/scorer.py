"""The measures as scikit-learn scorers. Neither that nor scikit-survival is imported."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.errors import InputError, choose
from ..data.build import from_arrays
from ..measures.estimate import Estimate
from ..measures.registry import MEASURES
from ..models.predictions import predictions


@dataclasses.dataclass(frozen=True)
class Scorer:
    name: str
    options: dict[str, Any]

    def __call__(self, estimator: Any, x: Any, y: Any) -> float:
        data, entry = from_arrays(y), MEASURES[self.name]
        estimator = getattr(estimator, "best_estimator_", estimator)
        # scikit-survival marks the estimators that predict a time, and not a risk, in this way.
        form = "risk" if getattr(estimator, "_predict_risk_score", True) else "predicted_time"
        given: Any = {form: estimator.predict(x)}
        if not entry.applies(predictions(data, **given)):
            if not hasattr(estimator, "predict_survival_function"):
                raise InputError(f"`{self.name}` needs an estimator that predicts survival curves.")
            curves = estimator.predict_survival_function(x)
            given = {"survival": np.array([f(curves[0].x) for f in curves]), "times": curves[0].x}
        value = float(entry.function(data, **given, **self.options))
        return -value if entry.null is None else value


def scorer(measure: str | Callable[..., Estimate], **options: Any) -> Scorer:
    """A measure as the `scoring` of scikit-learn, for scikit-survival's estimators and their `y`.

    It takes the estimator's risk scores, or its survival curves if the measure needs them. A larger
    score is better, so Brier scores come negated. Give a `horizon` to a measure that takes one, or
    each fold has its own.

    Args:
        measure: a measure or its name.
        options: the measure's own.

    Examples:
        >>> scoring = sj.scorer(sj.auc, horizon=90)
    """
    name = str(getattr(measure, "__name__", measure))
    choose("measure", name, MEASURES)
    # scikit-learn would turn a later error into a score of NaN.
    for option in options:
        choose(f"option of `{name}`", option, inspect.signature(MEASURES[name].function).parameters)
    return Scorer(name, options)
