"""`compare`: the differences between models' measures."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..base.choices import INTERVALS
from ..base.errors import (
    InputError,
    check_level,
    choose,
    note_unused,
)
from ..base.inputs import Label
from ..base.types import Seed, TimeLike
from ..measures.evaluation import require_fit
from ..measures.measure_set import MeasureChoice
from ..models.model import Model
from ..validation.added_value import added_value
from ..validation.head_to_head import Candidate, OtherData, differences_on_other_data
from ..validation.paired import differences_of_fits
from ..validation.resampled import Resampling
from ..validation.same_rows import on_the_same_pieces
from .comparison import Comparison

_USUAL_REPLICATES = 1000


def _by_name(arguments: tuple[Any, ...]) -> dict[str, Candidate]:
    """The models, whether they came one by one, as a list or as a dict."""
    models: Iterable[Candidate] = arguments
    if len(arguments) == 1 and isinstance(arguments[0], Mapping):
        return dict(arguments[0])
    if len(arguments) == 1 and isinstance(arguments[0], Iterable):
        models = arguments[0]
    return {f"model {k + 1}": model for k, model in enumerate(models)}


def compare(
    *fits: Candidate | Iterable[Candidate] | Mapping[str, Candidate],
    data: OtherData | None = None,
    measures: MeasureChoice = None,
    bootstrap: int | str | None = None,
    key: Seed = 0,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    interval: str = "noncentral",
    by: str = "auto",
    cause: Label = None,
) -> Comparison:
    """Measures of several fits on the same subjects, and their differences from the first.

    Give the fits one by one, or as a list, or as a dict by name. `measures` defaults to the
    first fit's recommended ones that all the fits have. All fits see the same resamples,
    which `by` draws as in `bootstrap`. With competing risks, name the `cause`.

    `bootstrap` is a number of refits, or ["linear"](intervals.md#the-linear-bootstrap). By default
    it is 1000, and linear for large data.

    The default interval allows for the fitting. For nested models it is the noncentral interval of
    the gain, and for others a normal one about the difference of the debiased values.

    Nested models also get the likelihood ratio test and the adequacy index. With clusters, sampling
    weights or a penalty, Wald's test stands in.

    With `data`, other subjects, the predictions are fixed and are evaluated on the rows that all
    can score, with percentile intervals. A model may then also be a saved one, or outside
    predictions as a dict such as `{"probability": chances}`. A `horizon` adds accuracy and
    calibration.

    Examples:
        >>> found = sj.compare(sj.cox(data.select("age")), fit, bootstrap=0)
    """
    models = _by_name(fits)
    if len(models) < 2:
        raise InputError("`compare` needs at least two fits.")
    if bootstrap is None and interval != "noncentral":
        bootstrap = _USUAL_REPLICATES
    resampling = Resampling.of(bootstrap, key, level, {"by": by}, _USUAL_REPLICATES)
    resampling.check([], interval)
    check_level(level)
    choose("interval method", interval, INTERVALS)
    if bootstrap == 0:
        note_unused("without a bootstrap", by=None if by == "auto" else by)

    without_rows = any(isinstance(model, Mapping | Model) for model in models.values())
    added = {}
    if data is not None or without_rows:
        differences = differences_on_other_data(
            models,
            data,
            measures=measures,
            horizon=horizon,
            cause=cause,
            interval=interval,
            resampling=resampling,
        )
    else:
        for_cause = {label: require_fit(model).for_cause(cause) for label, model in models.items()}
        for_cause = on_the_same_pieces(for_cause)
        differences = differences_of_fits(
            for_cause, measures=measures, horizon=horizon, interval=interval, resampling=resampling
        )
        (_, first), *others = for_cause.items()
        added = {label: added_value(fit, first) for label, fit in others}
    return Comparison(
        compared=differences.compared,
        reference=next(iter(models)),
        replicates=differences.replicates,
        failed=differences.failed,
        level=level,
        interval=differences.interval,
        warnings=differences.warnings,
        rows=differences.rows,
        horizon=horizon,
        added=added,
        linear=differences.linear,
    )
