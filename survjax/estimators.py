"""Cox, AFT and Lin-Ying models as scikit-learn estimators, with scikit-survival's conventions.

`y` is a structured array of a boolean event and a time. `predict` gives a risk score, which is
larger for an earlier event.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import numpy as np

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'survjax.estimators needs scikit-learn 1.6 or later: run `pip install ".[estimators]"` in '
        "survjax's folder."
    ) from error

from .base.errors import InputError
from .base.inputs import TableObject
from .base.types import Floats, Host, Numbers
from .data.build import from_arrays
from .data.survival_data import SurvivalData
from .measures import concordance
from .models.aft import aft
from .models.cox import cox
from .models.lin_ying import lin_ying
from .models.linear import TakesLasso

if TYPE_CHECKING:
    from sklearn.utils import Tags

__all__ = ["AFT", "Cox", "LinYing"]

Features: TypeAlias = Numbers | TableObject


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """One subject's curve: `y` at the training times `x`, or a call for any other times."""

    x: Host
    y: Host
    at: Callable[[Host], Floats] = dataclasses.field(repr=False)

    def __call__(self, times: Numbers) -> Host | np.floating:
        values = np.asarray(self.at(np.ravel(times))).reshape(np.shape(times))
        return values[()]  # a plain number for a single time


def _data(
    x: Host | None, y: Host, weights: Numbers | None, names: Iterable[str] | None = None
) -> SurvivalData:
    dtype = getattr(y, "dtype", None)  # the user may have passed anything
    if not isinstance(dtype, np.dtype) or not dtype.names:
        raise InputError(
            "`y` must be a structured array of a boolean event and a time, such as "
            "`numpy.rec.fromarrays([event, time])`."
        )
    weights = None if weights is None else np.asarray(weights)
    return from_arrays(y, x, weights=weights, names=None if names is None else list(names))


class _Estimator(BaseEstimator):
    """Its parameters are the options of its model's function.

    Attributes:
        fit_: survjax's fit, which every measure and report takes.
        coef_: the slopes, with the model's own sign; zero for a collinear column.
        unique_times_: the training times.
    """

    _model: ClassVar[Callable[..., TakesLasso]]
    _predict_risk_score = True  # tells scikit-survival that a larger prediction is a higher risk

    def fit(self, X: Features, y: Host, sample_weight: Numbers | None = None) -> Self:
        """Fit the model. Whole weights stand for repeated rows."""
        for name in "fit_", "coef_", "unique_times_":  # a failure must not leave an earlier fit
            if hasattr(self, name):
                delattr(self, name)
        # scikit-learn refuses a missing `y` in its own words, and cannot check a structured one.
        x = validate_data(self, X, None if y is None else "no_validation", ensure_min_samples=2)
        names = getattr(self, "feature_names_in_", None)  # which it sets only for a data frame
        data = _data(x, y, sample_weight, names)
        # Through the class, since through `self` the function would be bound as a method.
        self.fit_ = type(self)._model(data, **self.get_params())
        self.coef_ = np.array(self.fit_.beta)
        self.unique_times_ = np.unique(np.asarray(data.time)[np.asarray(data.weights) > 0])
        return self

    def _rows(self, X: Features) -> Host:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, dtype=np.float64)

    def predict(self, X: Features) -> Host:
        """Risk scores: the linear predictor without an intercept, and for AFT minus that."""
        # Row by row, so that equal rows tie exactly.
        return (self._rows(X) * (self.fit_.direction * self.coef_)).sum(1)

    def score(self, X: Features, y: Host, sample_weight: Numbers | None = None) -> float:
        """Harrell's concordance."""
        risk = self.predict(X)
        return float(concordance(_data(None, y, sample_weight), risk=risk))

    def _curves(self, curve: Callable[..., Floats], x: Host, return_array: bool) -> Host:
        values = np.asarray(curve(self.unique_times_, x))
        if return_array:
            return values
        curves = np.empty(len(x), object)
        for k, row in enumerate(x):
            at_any_time = functools.partial(curve, new=row[None])
            curves[k] = Curve(self.unique_times_, values[k], at_any_time)
        return curves

    def predict_survival_function(self, X: Features, return_array: bool = False) -> Host:
        """A curve for each row, or an array of rows x `unique_times_`."""
        x = self._rows(X)  # first, since it refuses an estimator that has no `fit_` yet
        return self._curves(self.fit_.survival, x, return_array)

    def predict_cumulative_hazard_function(self, X: Features, return_array: bool = False) -> Host:
        """The same for the cumulative hazard."""
        x = self._rows(X)
        return self._curves(self.fit_.cumulative_hazard, x, return_array)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class Cox(_Estimator):
    """Cox's model, with the options of `survjax.cox`."""

    _model = cox

    def __init__(
        self, *, ties: str = "efron", penalty: Numbers | None = None, lasso: Numbers | None = None
    ) -> None:
        self.ties = ties
        self.penalty = penalty
        self.lasso = lasso


class AFT(_Estimator):
    """An accelerated failure time model, with the options of `survjax.aft`."""

    _model = aft

    def __init__(
        self,
        *,
        dist: str = "lognormal",
        penalty: Numbers | None = None,
        lasso: Numbers | None = None,
    ) -> None:
        self.dist = dist
        self.penalty = penalty
        self.lasso = lasso


class LinYing(_Estimator):
    """Lin and Ying's additive hazards, with the options of `survjax.lin_ying`."""

    _model = lin_ying

    def __init__(self, *, penalty: Numbers | None = None, lasso: Numbers | None = None) -> None:
        self.penalty = penalty
        self.lasso = lasso
