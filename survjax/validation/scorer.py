"""The measures as scikit-learn scorers, without needing that or scikit-survival to be installed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.errors import InputError, check_options, choose, keywords, note
from ..base.types import Host, Numbers
from ..data.build import from_arrays
from ..measures.estimate import Estimate
from ..measures.registry import MEASURES
from ..outside.predictions import OutsidePredictions, predictions, runs_backwards

# scikit-learn's estimators share no base class with these members, so they are `Any`, and probed.


def _layers(estimator: Any) -> list[Any]:
    """An estimator, and those that it wraps, down to the one that predicts."""
    inner = getattr(estimator, "best_estimator_", getattr(estimator, "estimator_", None))
    if hasattr(estimator, "steps"):
        inner = estimator.steps[-1][1]
    # An ensemble keeps a template of its members under the same name.
    if inner is None or hasattr(estimator, "estimators_"):
        return [estimator]
    return [estimator, *_layers(inner)]


def _direction(predictor: object) -> str | None:
    """What `predict` gives. scikit-survival marks those of its estimators that may give a time."""
    if hasattr(predictor, "_predict_risk_score"):
        return "risk" if predictor._predict_risk_score else "predicted_time"
    known = any(kind.__module__.startswith("sksurv") for kind in type(predictor).__mro__)
    return "risk" if known else None


def _curves(layers: list[Any], x: object) -> dict[str, Host] | None:
    """Wrappers do not pass survival curves on, so their transforms are applied here."""
    if not hasattr(layers[-1], "predict_survival_function"):
        return None
    for layer in layers[:-1]:
        if hasattr(layer, "steps"):
            x = layer[:-1].transform(x) if len(layer.steps) > 1 else x
        elif hasattr(layer, "get_support") and not hasattr(layer, "best_estimator_"):
            x = layer.transform(x)
    curves = layers[-1].predict_survival_function(x)
    times = curves[0].x
    survival = np.array([curve(times) for curve in curves])
    if times[0] > 0:  # these curves have every step, so they are 1 before the first
        times = np.append(0, times)
        survival = np.pad(survival, ((0, 0), (1, 0)), constant_values=1)
    return {"survival": survival, "times": times}


@dataclasses.dataclass(frozen=True)
class Scorer:
    name: str
    options: dict[str, object]
    weights: bool | str | None = True  # the request for `sample_weight`, in metadata routing

    def __call__(
        self, estimator: Any, x: object, y: Host, sample_weight: Numbers | None = None
    ) -> float:
        weights = None if sample_weight is None else np.asarray(sample_weight)
        data = from_arrays(y, weights=weights)
        measure = MEASURES[self.name]
        layers = _layers(estimator)
        form = _direction(layers[-1])
        predicted = {form or "risk": np.asarray(estimator.predict(x))}
        scores = predictions(data, OutsidePredictions(**predicted))
        if not measure.applies(scores):
            curves = _curves(layers, x)
            if curves is None:
                raise InputError(f"`{self.name}` needs an estimator that predicts survival curves.")
            predicted = curves
        elif form is None and runs_backwards(scores):
            note(
                f"`predict` of {type(layers[-1]).__name__} is taken as a risk, but those who fail "
                "early have the lower one. For a predicted time, set `_predict_risk_score = False`."
            )
        value = float(measure.function(data, **predicted, **self.options))
        is_loss = measure.scale.null is None
        return -value if is_loss else value

    def _accept_sample_weight(self) -> bool:
        return True

    def set_score_request(self, *, sample_weight: bool | str | None) -> "Scorer":
        return dataclasses.replace(self, weights=sample_weight)

    def get_metadata_routing(self) -> object:
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=self.weights)
        return request


def scorer(measure: str | Callable[..., Estimate], **options: object) -> Scorer:
    """A measure as the `scoring` of scikit-learn, for scikit-survival's estimators and their `y`.

    It takes the estimator's risk scores, or its survival curves if the measure needs them, and any
    `sample_weight`. A larger score is better, so Brier scores come negated. Give a `horizon` to a
    measure that takes one, or each fold has its own.

    Args:
        measure: a measure or its name.
        options: the measure's own.

    Examples:
        >>> scoring = sj.scorer(sj.auc, horizon=90)
    """
    name = str(getattr(measure, "__name__", measure))
    choose("measure", name, MEASURES)
    # scikit-learn would turn a later error into a score of NaN.
    taken = keywords(MEASURES[name].compute)[1:]
    if MEASURES[name].timed:
        taken.append("horizon")
    check_options(options, taken)
    return Scorer(name, options)
