"""Honest figures for any fit and measure: Harrell's optimism bootstrap, and cross-validation."""

import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.hoisting import in_turn
from ..backend.tracing import as_key, backend, is_traced, own_arithmetic
from ..base.errors import InputError, check_count, check_level, check_options, keywords, warn
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal, span
from ..base.types import Count, Index, Key, Mask, Seed
from ..data.survival_data import SurvivalData, require_data
from ..new_rows.subjects import aligned
from ..numerics.significance import critical_t
from ..outside.predictions import ScoreFunction
from ..outside.procedure import Procedure, Trained, Training, chosen_fit, note_unrepeated
from ..replicate import own_rows
from ..replicate.bootstrap import RESAMPLING_OPTIONS, bootstrap, data_sample
from ..replicate.checkpoint import identify
from ..replicate.components import components
from ..replicate.failures import failure_notes, failures, unless_many_failed
from ..replicate.folds import fold_units, given_folds
from ..replicate.intervals import quietly, standard_error, usable
from ..replicate.resampling import Units, reweighted
from ..replicate.runner import RunOptions, count_failed, run
from .performance import Performance

Measures = Callable[..., Any] | Sequence[Callable[..., Any]] | dict[str, Callable[..., Any]]


class Validation(Printable, eqx.Module):
    """`corrected` estimates performance on new data, and `optimism` is `apparent` less that.

    Each attribute has the structure of the measures.

    Attributes:
        apparent: the measures on the data that fitted the model.
        optimism: how much too high those are.
        corrected: the estimate for new data, from `lower` to `upper` at the `level`.
        se: the Monte Carlo error of the mean over resamples. Over folds it is the naive error from
            their spread, which more repeats do not remove.
        failed: how many resamples or folds lacked some value, and `failures` how many lacked each.
            Past a tenth of them a figure has no interval, and no correction for optimism.
        warnings: what the figures do not allow for.
    """

    apparent: Any
    optimism: Any
    corrected: Any
    se: Any
    failed: Any
    method: str = eqx.field(static=True)
    lower: Any = None
    upper: Any = None
    level: float = eqx.field(static=True, default=0.95)
    folds: int = eqx.field(static=True, default=0)
    failures: Any = None
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    def to_pandas(self) -> DataFrame:
        """The figures as a table, with a row for each number in the measures."""
        names = ("apparent", "optimism", "corrected", "lower", "upper", "se")
        columns = {name: list(components(getattr(self, name)).values()) for name in names}
        return data_frame(columns, list(components(self.corrected)), "measure")

    def sections(self) -> list[Section]:
        columns = {"": list(components(self.corrected))}
        for title in "apparent", "optimism", "corrected":
            columns[title] = [decimal(v) for v in components(getattr(self, title)).values()]
        limits = zip(components(self.lower).values(), components(self.upper).values(), strict=True)
        columns[f"{100 * self.level:g}% interval"] = [span(*pair) for pair in limits]
        spread = "se between folds" if self.folds else "Monte Carlo se"
        columns[spread] = [decimal(v) for v in components(self.se).values()]
        return [f"{self.method}; {self.failed} failed", Table.of(columns), *self.warnings]


def _functions(measures: Measures) -> Any:
    if isinstance(measures, Sequence) and not isinstance(measures, str):
        names = [getattr(m, "__name__", str(k)) for k, m in enumerate(measures)]
        measures = {
            name if names.count(name) == 1 else f"{name} {k}": m
            for k, (name, m) in enumerate(zip(names, measures, strict=True))
        }
    if not all(map(callable, measures.values() if isinstance(measures, dict) else [measures])):
        raise InputError("Give a measure function such as `rank_r2`, or a list or dict of them.")
    return measures


def _score(measures: Any, fit: Any, data: SurvivalData | None) -> Any:
    if isinstance(fit := chosen_fit(fit), ScoreFunction):
        fit = fit.on(data)
        data = None
    if isinstance(measures, dict):
        return {name: _score(one, fit, data) for name, one in measures.items()}
    result = measures(fit, data=data)
    return getattr(result, "value", result)


class _Retrained(eqx.Module):
    """Trains on a resample's rows, and scores those left out, or the resample and then all."""

    training: Training
    data: SurvivalData
    measures: Any
    held_out: bool = eqx.field(static=True)

    def __call__(self, rows: SurvivalData, present: Any, number: Any) -> Any:
        model = self.training(rows, number)
        judged = self.data.sort(~present if self.held_out else np.ones(self.data.n, bool))
        other = _score(self.measures, model, aligned(model.data, reweighted(self.data, judged)))
        return other if self.held_out else (_score(self.measures, model, None), other)


def _retrained(
    own: Trained, measures: Any, resamples: list[own_rows.Resample], held_out: bool, options: Any
) -> tuple[Any, Any]:
    """The apparent figures, and those of each resample."""
    apparent = _score(measures, own, None)
    job = _Retrained(own.training, own.data, measures, held_out)
    like = apparent if held_out else (apparent, apparent)
    return apparent, own_rows.repeated(
        job, own.data, resamples, like, own.training.batched, options
    )


def _failure_notes(counts: Any, apparent: Any, *more: Any) -> list[str]:
    if is_traced(counts):
        return []
    known = components(apparent)
    return failure_notes(
        {n: k for n, k in components(counts).items() if np.isfinite(known[n])}, *more
    )


def _mean(values: Any) -> Any:
    return quietly(backend(values).nanmean, usable(values), axis=0)


@own_arithmetic()
def _error_of_mean(values: Any, most: Any = np.inf) -> Any:
    xp = backend(values)
    return standard_error(values) / xp.sqrt(xp.clip(xp.isfinite(values).sum(0), 1, most))


def _limits(centre: Any, error: Any, factor: float, shortfall: Any = None) -> tuple[Any, Any]:
    """`centre` ± `factor` errors, reaching further by any `shortfall` in the correction."""

    def limit(side: int) -> Any:
        def one(value: Any, se: Any, missed: Any) -> Any:
            return value + side * (factor * se + backend(missed).maximum(-side * missed, 0))

        missed = jax.tree.map(lambda _: 0.0, centre) if shortfall is None else shortfall
        return jax.tree.map(one, centre, error, missed)

    return limit(-1), limit(1)


class _Optimism(eqx.Module):
    fit: Any
    measures: Any

    def __call__(self, data: SurvivalData) -> Any:
        refitted = self.fit.refit(data)
        # Built on the resample's own arrays, so that both scorings share their sorting.
        whole = data.with_rows(weight=self.fit.data.rows.weight, copies=None)
        if not isinstance(self.measures, Performance):
            return _score(self.measures, refitted, None), _score(self.measures, refitted, whole)

        # These figures treat a fit's own rows as any others, so one code scores both.
        def scored(k: Count) -> Any:
            weight = jnp.where(k, whole.rows.weight, data.rows.weight)
            copies = data.rows.copies
            copies = None if copies is None else jnp.where(k, 1, copies)
            return _score(self.measures, refitted, data.with_rows(weight=weight, copies=copies))

        both = in_turn(scored, 2)
        return tuple(jax.tree.map(operator.itemgetter(k), both) for k in (0, 1))


def optimism(
    fit: Any,
    measures: Measures,
    *,
    replicates: int = 200,
    key: Seed = 0,
    level: float = 0.95,
    **options: Any,
) -> Validation:
    """Harrell's correction: how much better a refit does on its resample than on the data.

    `measures` is a function such as `rank_r2`, or a list or dict of them. The other options are
    those of `bootstrap`.

    A resample's gap is a draw of the apparent value less the fit's true performance, so the
    interval is the corrected value ± t times the gaps' standard deviation. Without any effect the
    optimism is up to twice its estimate, so on one side the interval reaches that much further.

    Examples:
        >>> c = sj.optimism(fit, sj.concordance, replicates=50).corrected
    """
    check_level(level)
    check_options(options, (*keywords(optimism), *RESAMPLING_OPTIONS))
    cautions = note_unrepeated(fit)
    statistic = _Optimism(fit, _functions(measures))
    data = require_data(getattr(fit, "data", fit))
    if isinstance(fit, Trained):
        check_count("replicates", replicates, 2)
        drawn = own_rows.bootstrap_resamples(data, replicates, key, options)
        apparent, pairs = _retrained(fit, statistic.measures, drawn, False, options)
        failed = count_failed(pairs, (apparent, apparent))
    else:
        with warnings.catch_warnings():
            if isinstance(fit, Procedure):  # it may rightly choose nothing in every resample
                warnings.filterwarnings("ignore", "All replicates are equal")
            result = bootstrap(statistic, data, replicates=replicates, key=key, **options)
        apparent = result.estimate[0]
        pairs = result.replicates
        failed = result.failed
    gaps = jax.tree.map(lambda a, b: a - b, *pairs)
    mean = jax.tree.map(lambda leaf: unless_many_failed(_mean(leaf), leaf), gaps)
    counts = jax.tree.map(failures, gaps)
    corrected = jax.tree.map(lambda a, b: a - b, apparent, mean)
    factor = critical_t(level, max(replicates - 1, 1))
    return Validation(
        apparent,
        mean,
        corrected,
        jax.tree.map(_error_of_mean, gaps),
        failed,
        f"Optimism bootstrap, {replicates} replicates",
        *_limits(corrected, jax.tree.map(standard_error, gaps), factor, mean),
        level,
        failures=counts,
        warnings=(*cautions, *_failure_notes(counts, apparent, replicates)),
    )


class _Fold(eqx.Module):
    fit: Any
    measures: Any
    units: Units | Index  # what to deal into folds, or each row's given fold
    key: Key
    folds: int = eqx.field(static=True)

    def held_out(self, index: Count | int) -> Mask:
        """Marks the sorted rows of one fold."""
        (repeat, fold) = divmod(index, self.folds)
        units = self.units
        if isinstance(units, Units):
            units = units.groups(jax.random.fold_in(self.key, repeat), self.folds)
        return units == fold

    def __call__(self, index: Count) -> Any:
        data = self.fit.data
        held = self.held_out(index)
        return _score(
            self.measures, self.fit.refit(reweighted(data, ~held)), reweighted(data, held)
        )


def cross_validate(
    fit: Any,
    measures: Measures,
    *,
    folds: Any = 10,
    repeats: int = 1,
    key: Seed = 0,
    level: float = 0.95,
    **options: Unpack[RunOptions],
) -> Validation:
    """The mean of each measure over held-out folds.

    `folds` is their number; or a column of the table, or a label for each row, for one fold in each
    level.

    Measures that refit the score's slope read a little high on very small folds. The folds share
    their training rows, so the interval widens the naive error by Nadeau and Bengio's factor.

    Examples:
        >>> c = sj.cross_validate(fit, sj.concordance, folds=5).corrected
    """
    check_count("repeats", repeats)
    check_level(level)
    check_options(options, (*keywords(cross_validate), *RunOptions.__annotations__))
    cautions = note_unrepeated(fit)
    data = getattr(fit, "data", fit)
    key = as_key(key)
    measures = _functions(measures)
    units: Any

    if not hasattr(folds, "__len__"):
        units = fold_units(data, folds)
    elif repeats > 1:
        raise InputError("Given folds are the same each time, so they take no `repeats`.")
    else:
        units, folds = given_folds(data, folds)
    task = _Fold(fit, measures, units, key, folds)

    def identity() -> Any:
        given = [] if isinstance(units, Units) else [units]
        return identify(f"{folds} folds", key, data_sample(data) + given)

    if isinstance(fit, Trained):
        own_rows.require_concrete(data)
        held = (np.asarray(data.unsort(task.held_out(k))) for k in range(folds * repeats))
        parts = [own_rows.resample(data, ~rows) for rows in held]
        apparent, values = _retrained(fit, measures, parts, True, options)
    else:
        apparent = _score(measures, fit, None)
        values = run(task, folds * repeats, identity=identity, **options)
    failed = count_failed(values)
    corrected = jax.tree.map(_mean, values)
    if not is_traced(failed) and failed:
        warn(
            f"{failed} of {folds * repeats} folds failed and are left out; fewer folds give each "
            "more events."
        )
    error = jax.tree.map(lambda leaf: unless_many_failed(_error_of_mean(leaf, folds), leaf), values)
    counts = jax.tree.map(failures, values)
    cautions += _failure_notes(counts, apparent, folds * repeats, "folds", "interval")
    gap = jax.tree.map(lambda a, b: a - b, apparent, corrected)
    limits = _limits(
        corrected, error, critical_t(level, folds - 1) * (1 + folds / (folds - 1)) ** 0.5
    )
    method = f"{folds}-fold cross-validation"
    return Validation(
        apparent,
        gap,
        corrected,
        error,
        failed,
        method,
        *limits,
        level,
        folds,
        counts,
        tuple(cautions),
    )
