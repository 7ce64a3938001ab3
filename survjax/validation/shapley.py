"""Each term's or group's share of a measure."""

from collections.abc import Callable
from typing import Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..backend.tracing import as_key, is_traced
from ..base import frames
from ..base.errors import InputError, check_count, check_level, check_options, keywords, warn
from ..base.inputs import Label
from ..base.text import Answer, Layout, Section, Table, decimal, percent, span
from ..base.types import AnyArray, Host, Scalar, Seed, TimeLike
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation, require_fit
from ..measures.measure_set import MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..outside.procedure import note_unrepeated
from ..replicate.bootstrap import data_sample, in_words
from ..replicate.checkpoint import Identity, identify
from ..replicate.failures import failure_notes
from ..replicate.linear import Side, linearised
from ..replicate.runner import RunOptions
from .orders import AllOrders, SomeOrders, all_orders, some_orders
from .players import Groups, Players, adjustment_in_words
from .resampled import Resampling
from .sub_models import (
    WIDE_NEAR_ZERO,
    Gains,
    OwnMeasure,
    label_of,
    linear_sides,
    own_measure,
    sub_model_values,
)

_USUAL_ORDERS = 128
Shares = Float[Array, " terms"]


class Shapley(frames.Tabular, eqx.Module):
    """A measure, shared out among a model's terms or groups. `to_pandas` has a row for each.

    Attributes:
        value: the share of each of the `terms`, which with groups are their names.
            They sum to `total` less `null`.
        total: the whole model's measure, and `null` that with only the variables `adjusted_for`,
            which are those in no group.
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
    kind: str = eqx.field(static=True, default="term")
    adjusted_for: tuple[str, ...] = eqx.field(static=True, default=())
    level: float = eqx.field(static=True, default=0.95)
    refits: int = eqx.field(static=True, default=0)  # of a linear bootstrap

    def _frame(self) -> frames.Columns:
        columns = {
            "value": self.value,
            "sampling_error": self.sampling_error,
            "se": self.se,
            "lower": self.lower,
            "upper": self.upper,
        }
        return frames.Columns(columns, self.terms, self.kind)

    def _single(self) -> bool:
        return self.value.ndim == 1

    def sections(self) -> list[Section]:
        return self.layout().sections()

    def ranking(self) -> Host:
        """The positions from the largest share down. Those of a loss are negative."""
        direction = -1 if float(self.total) < float(self.null) else 1
        return np.argsort(-direction * np.asarray(self.value), kind="stable")

    def layout(self, ranked: bool = False) -> Layout:
        shares = np.asarray(self.value)
        columns = {self.kind: list(self.terms), "share": list(map(decimal, shares))}
        if np.any(self.sampling_error):
            columns["sampling error"] = list(map(decimal, np.asarray(self.sampling_error)))
        largest = self.ranking()[0]
        answer = f"The largest share of {self.name} is {decimal(shares[largest])}"
        notes = [f"Shares of {self.name}, from {decimal(self.null)} to {decimal(self.total)}."]
        notes += adjustment_in_words(self.adjusted_for)
        if self.lower is not None:
            notes.append(f"The {percent(self.level)} intervals allow for the fitting.")
            notes.append(WIDE_NEAR_ZERO)
            if self.refits:
                notes.append(f"Bootstrap: {in_words(self.refits, 0, linear=True)}.")
            columns["interval"] = list(map(span, np.asarray(self.lower), np.asarray(self.upper)))
            answer += f" (interval {columns['interval'][largest]})"
        if ranked:
            columns = {
                title: [cells[k] for k in self.ranking()] for title, cells in columns.items()
            }
        return Layout(
            answer=Answer([f"{answer}, that of {self.terms[largest]}."]),
            warnings=self.warnings,
            body=[Table.of(columns)],
            notes=notes,
        )


def shapley(
    fit: Fit,
    measure: str | Callable[..., Estimate] = "rank_r2",
    *,
    groups: Groups | None = None,
    bootstrap: int | str = 0,
    orders: int | None = None,
    key: Seed = 0,
    horizon: TimeLike | None = None,
    cause: Label = None,
    level: float = 0.95,
    **options: Unpack[RunOptions],
) -> Shapley:
    """Each term's Shapley share: what it adds to a measure, averaged over the orders of entry.

    No term enters before one that it contains, so `trt:age` follows `trt` and `age`. Every
    sub-model is refitted: 12 unrelated terms take 4096 fits for the data and for each resample.
    Beyond so many, the orders are sampled.

    Args:
        fit: any fit.
        measure: a measure, its name, or any function of a fit.
        groups: a dict from a name to variables of the table, or to columns for arrays. The shares
            are then the groups'. Every sub-model adjusts for the variables in no group.
        bootstrap: the number of resamples for intervals, or "linear".
        orders: how many orders to sample; by default all, or 128 beyond 4096 sub-models.
        key: the seed of the orders and resamples.
        horizon: for a measure that takes one.
        cause: with competing risks, the cause.
        level: of the intervals.
        options: passed to the runner, such as `chunk_size`.

    Examples:
        >>> shares = sj.shapley(fit, sj.kent_oquigley).value
        >>> adjusted_for_age = sj.shapley(fit, groups={"condition": ["karno"]})
    """
    check_options(options, (*keywords(shapley), *RunOptions.__annotations__))
    resampling = Resampling.of(bootstrap, key, level, dict(options))
    resampling.check([fit])
    fit = require_fit(fit).for_cause(cause)
    fit.require_estimated("`shapley`")
    check_level(level)
    players = Players.of(fit.data, groups)
    cautions = note_unrepeated(fit) + players.coding_cautions()
    chosen = _orders(players, orders, key)
    subsets = chosen.subsets
    kept = players.columns(subsets)
    runs = np.inf if resampling.linear else len(subsets) * (resampling.replicates + 1)
    statistic, label = _statistic(fit, measure, horizon, runs)
    whole = statistic.fit if isinstance(statistic, MeasureSet) else fit

    def identity() -> Identity:
        # A group's columns are not known from its place alone, as a term's are.
        sub_models = subsets if groups is None else kept
        return identify("shares", as_key(key), [*data_sample(fit.data), sub_models])

    refits = 0
    values: AnyArray
    drawn: AnyArray
    if resampling.linear:
        sides = [Side(task) for task in linear_sides(whole, statistic, kept, resampling)]
        found = linearised(sides, options, lambda values: np.asarray(chosen.shares(values)[0]))
        values = np.hstack(jax.tree.leaves(found.estimates))[None]
        shares, sampling_errors = chosen.shares(values)
        drawn = found.replicates
        refits = found.refits
    else:
        count = resampling.replicates
        values = sub_model_values(
            whole, statistic, kept, replicates=count, key=key, identity=identity, **options
        )
        failed = 0 if is_traced(values) else np.isnan(values).any(1).sum()
        if failed:
            cautions += failure_notes({"the shares": failed}, count, "replicates", "interval")
            warn(cautions[-1])
        shares, sampling_errors = chosen.shares(values)
        drawn = shares[1:]
    gains = Gains.of(shares[0], drawn, level) if bootstrap else None
    return Shapley(
        value=shares[0],
        total=values[0, -1],
        null=values[0, 0],
        sampling_error=sampling_errors[0],
        se=gains.se if gains else None,
        lower=gains.lower if gains else None,
        upper=gains.upper if gains else None,
        terms=players.names,
        name=label,
        warnings=tuple(cautions),
        kind=players.kind,
        adjusted_for=players.adjusted_for,
        level=level,
        refits=refits,
    )


def _orders(players: Players, orders: int | None, key: Seed) -> AllOrders | SomeOrders:
    precedes = players.precedence()
    every_order = all_orders(precedes) if orders is None else None
    if every_order is not None:
        return every_order
    orders = orders or _USUAL_ORDERS
    check_count("orders", orders, 4)
    return some_orders(precedes, orders, key)


def _statistic(
    fit: Fit, measure: str | Callable[..., Estimate], horizon: TimeLike | None, runs: float
) -> tuple[MeasureSet | OwnMeasure, str]:
    """What to take of each sub-model, and its label."""
    own = own_measure(measure, horizon)
    if own is not None:
        return own, label_of(own)
    names = measure_names(fit, measure)
    if len(names) != 1:
        raise InputError("`shapley` shares out one measure at a time.")
    (name,) = names
    wanted = MeasureSet.of(fit, names, horizon=horizon)
    # Every sub-model is scored at the horizon that the whole model chose.
    estimate = wanted.estimate(name, Evaluation(fit))
    return wanted.fixed_by({name: estimate}).for_resampling(runs), MEASURES[name].label
