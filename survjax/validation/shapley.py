"""Each term's share of a measure."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Unpack

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.tracing import as_key, backend, generator, is_traced
from ..base import frames
from ..base.errors import (
    FitError,
    InputError,
    check_count,
    check_level,
    check_options,
    keywords,
    warn,
)
from ..base.inputs import Label
from ..base.text import Answer, Layout, Section, Table, decimal, span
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
from ..replicate.checkpoint import Identity, identify
from ..replicate.failures import failure_notes, unless_many_failed
from ..replicate.intervals import quietly, standard_error
from ..replicate.runner import RunOptions, run

_EXACT_TERMS = 12
_USUAL_ORDERS = 128
Shares = Float[Array, " terms"]


class Shapley(frames.Tabular, eqx.Module):
    """A measure, shared out among a model's terms. `to_pandas` has a row for each.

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

    def _frame(self) -> frames.Columns:
        columns = {
            "value": self.value,
            "sampling_error": self.sampling_error,
            "se": self.se,
            "lower": self.lower,
            "upper": self.upper,
        }
        return frames.Columns(columns, self.terms, "term")

    def _single(self) -> bool:
        return self.value.ndim == 1

    def sections(self) -> list[Section]:
        shares = np.asarray(self.value)
        columns = {"term": list(self.terms), "share": list(map(decimal, shares))}
        if np.any(self.sampling_error):
            columns["sampling error"] = list(map(decimal, np.asarray(self.sampling_error)))
        # The shares of a loss are negative, so the largest is found by its size.
        largest = int(np.abs(shares).argmax())
        answer = f"The largest share of {self.name} is {decimal(shares[largest])}"
        if self.lower is not None:
            columns["interval"] = list(map(span, np.asarray(self.lower), np.asarray(self.upper)))
            answer += f" (interval {columns['interval'][largest]})"
        return Layout(
            answer=Answer([f"{answer}, that of {self.terms[largest]}."]),
            warnings=self.warnings,
            body=[Table.of(columns)],
            notes=[f"Shares of {self.name}, from {decimal(self.null)} to {decimal(self.total)}."],
        ).sections()


class _Subset(eqx.Module):
    """A measure of the model in which the columns outside a mask are zero."""

    fit: Fit
    measure: MeasureSet | Callable[[Fit], Estimate | Scalar]
    mask: Columns | None = None

    def __call__(self, data: SurvivalData) -> Scalar:
        assert self.mask is not None
        # A column of zeros equals a deleted column, so one program serves every subset.
        masked = data.with_rows(x=data.rows.x * self.mask[None])
        fit = self.fit.solve(masked, warm=False).nan_if_failed()
        if isinstance(self.measure, MeasureSet):
            (value,) = self.measure.values(fit).values()
            return value
        result = self.measure(fit)
        # A user's function may return a result of its own.
        return getattr(result, "value", result)  # type: ignore[arg-type]


class _Subsets(eqx.Module):
    """Run i takes one subset, on the data and then on each resample."""

    replicate: Replicate
    masks: Bool[Array, "subsets p"]

    def __call__(self, index: Count) -> Scalar:
        statistic = self.replicate.statistic
        assert isinstance(statistic, _Subset)
        masked = dataclasses.replace(statistic, mask=self.masks[index % len(self.masks)])
        return dataclasses.replace(self.replicate, statistic=masked)(index // len(self.masks))


def _every_subset(count: int) -> Host:
    """Subsets x terms. Row k holds the bits of k, so the empty set is first and the full last."""
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 1


def _exact_weights(count: int) -> Host:
    """The weight of each subset's value in each term's share.

    A term's share is the sum, over the subsets S without it, of its gain v(S + term) - v(S) with
    the weight 1 / (count * C(count - 1, |S|)).
    """
    inside = _every_subset(count)
    size = inside.sum(1, keepdims=True)
    # The last entry is never used, but is looked up for the empty and the full set.
    by_size = np.array([1 / (count * math.comb(count - 1, k)) for k in range(count)] + [0])
    return np.where(inside, by_size[size - 1], -by_size[size])


def _sampled_orders(count: int, orders: int, key: Seed) -> Host:
    """Orders x terms: the place at which each term enters. The second half reverses the first."""
    places = generator(key).permuted(np.tile(np.arange(count), (orders // 2, 1)), axis=1)
    return np.vstack([places, count - 1 - places])


def _along_orders(places: Host) -> Host:
    """Subsets x terms: for each order in turn, its first 0, 1, 2 and so on terms."""
    count = places.shape[1]
    entered = np.arange(count + 1)
    return (places[:, None] < entered[None, :, None]).reshape(-1, count)


def _shares(values: Floats, count: int, places: Host | None) -> tuple[Floats, Floats]:
    """For each row of the subsets' values: the shares, and their sampling errors."""
    xp = backend(values)
    if places is None:
        shares = values @ _exact_weights(count)
        return shares, xp.zeros_like(shares)
    gains_by_place = xp.diff(values.reshape(len(values), len(places), count + 1))
    gains = xp.take_along_axis(gains_by_place, places[None], 2)
    # An order and its reverse are not independent, so each pair is one draw.
    pairs = gains.reshape(len(values), 2, -1, count).mean(1)
    return pairs.mean(1), pairs.std(1, ddof=1) / np.sqrt(pairs.shape[1])


class _Uncertainty(NamedTuple):
    se: Shares | None = None
    lower: Shares | None = None
    upper: Shares | None = None


def _uncertainty(shares: Shares, replicates: Floats, level: float) -> _Uncertainty:
    """A normal interval about each share less its bootstrap bias."""
    xp = backend(replicates)
    z = critical_z(level)
    se = unless_many_failed(standard_error(replicates), replicates)
    centre = 2 * shares - quietly(xp.nanmean, replicates, axis=0)
    # A share that happens to be small has a small spread too, and all of it looks like bias.
    percentile = quietly(xp.nanquantile, replicates, (1 + level) / 2, axis=0)
    return _Uncertainty(se, centre - z * se, xp.maximum(centre + z * se, percentile))


def shapley(
    fit: Fit,
    measure: str | Callable[..., Estimate] = "rank_r2",
    *,
    bootstrap: int = 0,
    orders: int | None = None,
    key: Seed = 0,
    horizon: TimeLike | None = None,
    cause: Label = None,
    level: float = 0.95,
    **options: Unpack[RunOptions],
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
    check_level(level)
    terms = tuple(fit.data.terms())
    cautions = note_unrepeated(fit)
    count = len(terms)
    if not count:
        raise InputError("A model without terms has nothing to share out.")
    if orders is None and count <= _EXACT_TERMS:
        places = None
        subsets = _every_subset(count)
    else:
        orders = orders or _USUAL_ORDERS
        check_count("orders", orders, 4)
        places = _sampled_orders(count, orders, key)
        subsets = _along_orders(places)
    runs = len(subsets) * (bootstrap + 1)
    statistic, label = _statistic(fit, measure, horizon, runs)
    term_of_column = [terms.index(term) for term in fit.data.labels.terms]
    padding = statistic.fit.data.p - fit.data.p
    masks = np.pad(subsets[:, term_of_column], ((0, 0), (0, padding)))
    task = _Subsets(Replicate.of(statistic, statistic.fit.data, key), masks)  # type: ignore[arg-type]

    def identity() -> Identity:
        return identify("shares", as_key(key), [*data_sample(fit.data), subsets])

    # The first row is of the data, and each other of a resample.
    values = run(task, runs, identity=identity, **options).reshape(-1, len(subsets))
    if not is_traced(values):
        if np.isnan(values[0]).any():
            raise FitError(
                "The measure has no value for some subset of the terms, whose fit failed."
            )
        failed = np.isnan(values).any(1).sum()
        if failed:
            cautions += failure_notes({"the shares": failed}, bootstrap, "replicates", "interval")
            warn(cautions[-1])
    shares, sampling_errors = _shares(values, count, places)
    uncertainty = _uncertainty(shares[0], shares[1:], level) if bootstrap else _Uncertainty()
    return Shapley(
        value=shares[0],
        total=values[0, -1],
        null=values[0, 0],
        sampling_error=sampling_errors[0],
        se=uncertainty.se,
        lower=uncertainty.lower,
        upper=uncertainty.upper,
        terms=terms,
        name=label,
        warnings=tuple(cautions),
    )


def _statistic(
    fit: Fit, measure: str | Callable[..., Estimate], horizon: TimeLike | None, runs: int
) -> tuple[_Subset, str]:
    """What to take of each subset, and its label."""
    if callable(measure) and all(measure is not known.function for known in MEASURES.values()):
        if horizon is not None:
            raise InputError("`horizon` goes to survjax's own measures; give yours its own.")
        return _Subset(fit, measure), getattr(measure, "__name__", "the measure")
    names = measure_names(fit, measure)
    if len(names) != 1:
        raise InputError("`shapley` shares out one measure at a time.")
    (name,) = names
    wanted = MeasureSet.of(fit, names, horizon=horizon)
    # Every subset is scored at the horizon that the whole model chose.
    estimate = wanted.estimate(name, Evaluation(fit))
    wanted = wanted.fixed_by({name: estimate}).for_resampling(runs)
    return _Subset(wanted.fit, wanted), MEASURES[name].label
