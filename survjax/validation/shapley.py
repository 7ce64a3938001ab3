"""Each term's share of a measure."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.tracing import as_key, backend, generator, is_traced
from ..base.errors import FitError, InputError, check_count, check_options, keywords, warn
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal, span
from ..base.types import Columns, Count, Floats, Host, Scalar, Seed, TimeLike
from ..data.survival_data import SurvivalData
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation, require_fit
from ..measures.measure_set import MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..numerics.significance import critical_z
from ..outside.procedure import note_unrepeated
from ..replicate.bootstrap import Replicate, data_sample
from ..replicate.checkpoint import identify
from ..replicate.failures import failure_notes, unless_many_failed
from ..replicate.intervals import quietly, standard_error
from ..replicate.runner import RunOptions, run

_EXACT_TERMS = 12
_USUAL_ORDERS = 128
Shares = Float[Array, " terms"]


class Shapley(Printable, eqx.Module):
    """A measure, shared out among a model's terms.

    Attributes:
        value: each of the `terms`' share. They sum to `total` less `null`.
        total: the whole model's measure, and `null` that without any term.
        sampling_error: each share's standard error from sampling the orders; zero if exact.
        se: with a bootstrap, each share's standard error.
        lower: with a bootstrap, its lower limit, and `upper` the other. They allow for the fitting,
            which gives even noise a positive share.
    """

    value: Shares
    total: Scalar
    null: Scalar
    sampling_error: Shares
    se: Shares | None
    lower: Shares | None
    upper: Shares | None
    terms: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    def to_pandas(self) -> DataFrame:
        """A row for each term."""
        names = ("value", "sampling_error", "se", "lower", "upper")
        return data_frame({name: getattr(self, name) for name in names}, self.terms, "term")

    def _single(self) -> bool:
        return self.value.ndim == 1

    def sections(self) -> list[Section]:
        columns = {"term": list(self.terms), "share": list(map(decimal, np.asarray(self.value)))}
        if np.any(self.sampling_error):
            columns["sampling error"] = list(map(decimal, np.asarray(self.sampling_error)))
        if self.lower is not None:
            columns["interval"] = list(map(span, np.asarray(self.lower), np.asarray(self.upper)))
        return [
            f"Shares of {self.name}, from {decimal(self.null)} to {decimal(self.total)}",
            Table.of(columns),
            *self.warnings,
        ]


class _Subset(eqx.Module):
    """A measure of the model in which the columns outside a mask are zero."""

    fit: Fit
    measure: MeasureSet | Callable[[Fit], Any]
    mask: Columns | None = None

    def __call__(self, data: SurvivalData) -> Scalar:
        assert self.mask is not None
        masked = data.with_rows(x=data.rows.x * self.mask[None])
        fit = self.fit.solve(masked, warm=False).nan_if_failed()
        if isinstance(self.measure, MeasureSet):
            return next(iter(self.measure.values(fit).values()))
        found = self.measure(fit)
        return getattr(found, "value", found)


class _Subsets(eqx.Module):
    """Run i takes one subset, on the data and then on each resample."""

    replicate: Replicate
    masks: Bool[Array, "subsets p"]

    def __call__(self, index: Count) -> Scalar:
        statistic = dataclasses.replace(
            self.replicate.statistic, mask=self.masks[index % len(self.masks)]
        )  # type: ignore[type-var]
        return dataclasses.replace(self.replicate, statistic=statistic)(index // len(self.masks))


def _every_subset(count: int) -> tuple[Host, Host]:
    """The subsets, and the weight of each in each term's share."""
    inside = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 1
    weights = np.array([1 / (count * math.comb(count - 1, k)) for k in range(count)] + [0])
    size = inside.sum(1, keepdims=True)
    return inside, np.where(inside, weights[size - 1], -weights[size])


def _shares(values: Floats, count: int, places: Host | None) -> tuple[Floats, Floats]:
    """For each row of the subsets' values: the shares, and their sampling errors."""
    xp = backend(values)
    if places is None:
        shares = values @ _every_subset(count)[1]
        return shares, xp.zeros_like(shares)
    gains = xp.diff(values.reshape(len(values), len(places), count + 1))
    pairs = xp.take_along_axis(gains, places[None], 2).reshape(len(values), 2, -1, count).mean(1)
    return pairs.mean(1), pairs.std(1, ddof=1) / np.sqrt(pairs.shape[1])


def shapley(
    fit: Fit,
    measure: str | Callable[..., Estimate] = "rank_r2",
    *,
    bootstrap: int = 0,
    orders: int | None = None,
    key: Seed = 0,
    horizon: TimeLike | None = None,
    cause: Any = None,
    level: float = 0.95,
    **options: Any,
) -> Shapley:
    """Each term's Shapley share: what it adds to a measure, averaged over the orders of entry.

    Every subset of the terms is refitted, so 12 terms take 4096 fits for the data and for each
    resample. Beyond 12 the orders are sampled, each together with its reverse.

    Args:
        fit: any fit.
        measure: a measure, its name, or any function of a fit.
        bootstrap: the number of resamples, for intervals.
        orders: how many orders to sample; by default all up to 12 terms, and 128 beyond.
        key: the seed of the orders and resamples.
        horizon: for a measure that takes one.
        cause: with competing risks, the cause.
        level: of the intervals.
        options: passed to the runner, such as `chunk_size`.

    Examples:
        >>> shares = sj.shapley(fit, sj.kent_oquigley).value
    """
    check_options(options, (*keywords(shapley), *RunOptions.__annotations__))
    check_count("bootstrap", bootstrap, 0)
    fit = require_fit(fit).for_cause(cause)
    z = critical_z(level)
    terms = tuple(fit.data.terms())
    cautions = note_unrepeated(fit)
    if not (count := len(terms)):
        raise InputError("A model without terms has nothing to share out.")
    places = None
    if orders is not None or count > _EXACT_TERMS:
        check_count("orders", orders := orders or _USUAL_ORDERS, 4)
        places = generator(key).permuted(np.tile(np.arange(count), (orders // 2, 1)), axis=1)
        places = np.vstack([places, count - 1 - places])
    if places is None:
        subsets = _every_subset(count)[0]
    else:
        subsets = (places[:, None] < np.arange(count + 1)[None, :, None]).reshape(-1, count)
    statistic, label = _statistic(fit, measure, horizon, len(subsets) * (bootstrap + 1))
    member = [terms.index(term) for term in fit.data.labels.terms]
    masks = np.pad(subsets[:, member], ((0, 0), (0, statistic.fit.data.p - fit.data.p)))
    task = _Subsets(Replicate.of(statistic, statistic.fit.data, key), masks)  # type: ignore[arg-type]

    def identity() -> Any:
        return identify("shares", as_key(key), [*data_sample(fit.data), subsets])

    values = run(task, len(masks) * (bootstrap + 1), identity=identity, **options)
    values = values.reshape(-1, len(masks))
    if not is_traced(values):
        if np.isnan(values[0]).any():
            raise FitError(
                "The measure has no value for some subset of the terms, whose fit failed."
            )
        if failed := np.isnan(values).any(1).sum():
            cautions += failure_notes({"the shares": failed}, bootstrap, "replicates", "interval")
            warn(cautions[-1])
    shares, errors = _shares(values, count, places)
    limits: Any = None, None, None
    if bootstrap:
        se = unless_many_failed(standard_error(shares[1:]), shares[1:])
        xp = backend(shares)
        centre = 2 * shares[0] - quietly(xp.nanmean, shares[1:], axis=0)
        # A share that happens to be small has a small spread too, and all of it looks like bias.
        reach = quietly(xp.nanquantile, shares[1:], (1 + level) / 2, axis=0)
        limits = se, centre - z * se, xp.maximum(centre + z * se, reach)

    figures: Any = shares[0], values[0, -1], values[0, 0], errors[0], *limits
    return Shapley(*figures, terms, label, tuple(cautions))  # type: ignore[call-arg]


def _statistic(fit: Fit, measure: Any, horizon: TimeLike | None, runs: int) -> tuple[_Subset, str]:
    if callable(measure) and all(measure is not entry.function for entry in MEASURES.values()):
        if horizon is not None:
            raise InputError("`horizon` goes to survjax's own measures; give yours its own.")
        return _Subset(fit, measure), getattr(measure, "__name__", "the measure")
    names = measure_names(fit, measure)
    if len(names) != 1:
        raise InputError("`shapley` shares out one measure at a time.")
    (name,) = names
    single = MeasureSet.of(fit, names, horizon=horizon)
    single = single.fixed_by({name: single.estimate(name, Evaluation(fit))}).for_resampling(runs)
    return _Subset(single.fit, single), MEASURES[name].label
