"""Honest figures for any fit and measure: Harrell's optimism bootstrap, and cross-validation."""

import operator
import warnings
from collections.abc import Sized
from typing import Any, Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.hoisting import in_turn
from ..backend.tracing import as_key, backend, is_traced, own_arithmetic
from ..base.errors import InputError, check_count, check_level, check_options, keywords, warn
from ..base.inputs import Column
from ..base.types import Count, Floats, Index, Key, Mask, Seed
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..numerics.significance import critical_t
from ..outside.procedure import Procedure, Trained, data_of, note_unrepeated
from ..replicate import own_rows
from ..replicate.bootstrap import RESAMPLING_OPTIONS, Plan, data_sample, in_words, is_linear
from ..replicate.checkpoint import Identity, identify
from ..replicate.components import components
from ..replicate.failures import failure_notes, failures, unless_many_failed
from ..replicate.folds import fold_units, given_folds
from ..replicate.intervals import quietly, standard_error, usable
from ..replicate.linear import Linearised, Side, linearised, shaped_like
from ..replicate.resampling import Units, reweighted
from ..replicate.runner import RunOptions, count_failed, run
from .corrected import Validation
from .performance import Performance
from .resampled import Resampling
from .scoring import Measures, NamedMeasures, Scores, named, retrained, score


def _failure_notes(counts: Scores, apparent: Scores, total: int, *words: str) -> list[str]:
    if is_traced(counts, apparent):
        return []
    values = components(apparent)
    # Resamples have not failed for a number that the data themselves lack.
    failed = {name: k for name, k in components(counts).items() if np.isfinite(values[name])}
    return failure_notes(failed, total, *words)


def _mean(values: Floats) -> Floats:
    return quietly(backend(values).nanmean, usable(values), axis=0)


@own_arithmetic()
def _error_of_mean(values: Floats, most: float = np.inf) -> Floats:
    """At `most` so many of the values count as independent."""
    xp = backend(values)
    return standard_error(values) / xp.sqrt(xp.clip(xp.isfinite(values).sum(0), 1, most))


def _limit(side: int, centre: Scores, error: Scores, factor: float, shortfall: Scores) -> Scores:
    """`factor` errors to one side of `centre`, and further by any `shortfall` in the correction."""

    def limit(value: Floats, se: Floats, missed: Floats) -> Floats:
        return value + side * (factor * se + backend(missed).maximum(-side * missed, 0))

    return jax.tree.map(limit, centre, error, shortfall)


class _Optimism(eqx.Module):
    """A refit's scores on its resample, and then on the original data."""

    fit: Fit | Procedure
    measures: NamedMeasures

    def __call__(self, data: SurvivalData) -> tuple[Scores, Scores]:
        refitted = self.fit.refit(data)
        # Built on the resample's own arrays, so that both scorings share their sorting.
        original = data.with_rows(weight=self.fit.data.rows.weight, copies=None)
        if not isinstance(self.measures, Performance):
            return score(self.measures, refitted, None), score(self.measures, refitted, original)

        # These figures treat a fit's own rows as any others, so one code scores both.
        def scored(on_original: Count) -> Scores:
            weight = jnp.where(on_original, original.rows.weight, data.rows.weight)
            copies = data.rows.copies
            if copies is not None:
                copies = jnp.where(on_original, 1, copies)
            return score(self.measures, refitted, data.with_rows(weight=weight, copies=copies))

        both = in_turn(scored, 2)
        on_resample = jax.tree.map(operator.itemgetter(0), both)
        on_original = jax.tree.map(operator.itemgetter(1), both)
        return on_resample, on_original


class _Unchanged(eqx.Module):
    """A fit's scores on a resample, without a refit."""

    fit: Fit
    measures: NamedMeasures

    def __call__(self, data: SurvivalData) -> Scores:
        return score(self.measures, self.fit, data)


class _Gap(eqx.Module):
    optimism: _Optimism

    def __call__(self, data: SurvivalData) -> Scores:
        return jax.tree.map(operator.sub, *self.optimism(data))


def _linear_gaps(fit: Fit, measures: NamedMeasures, resampling: Resampling) -> Linearised:
    """The apparent scores, and normal draws of the gaps.

    A refit moves its scores on the resample and on the data alike. So to first order a gap is what
    the weights do to the unchanged fit, and no gradient has to pass through the fitting.
    """
    task = resampling.task(_Gap(_Optimism(fit, measures)), fit.data)
    return linearised([Side(task, _Unchanged(fit, measures))], resampling.run_options)


def optimism(
    fit: Fit | Procedure,
    measures: Measures,
    *,
    replicates: int | str = 200,
    key: Seed = 0,
    level: float = 0.95,
    **options: Any,
) -> Validation:
    """Harrell's correction: how much better a refit does on its resample than on the data.

    `measures` is a function such as `rank_r2`, or a list or dict of them. The other options are
    those of `bootstrap`, and so is `replicates="linear"`.

    A resample's gap is a draw of the apparent value less the fit's true performance, so the
    interval is the corrected value ± t times the gaps' standard deviation. Without any effect the
    optimism is up to twice its estimate, so on one side the interval reaches that much further.

    Examples:
        >>> c = sj.optimism(fit, sj.concordance, replicates=50).corrected
    """
    check_level(level)
    check_options(options, (*keywords(optimism), *RESAMPLING_OPTIONS))
    cautions = note_unrepeated(fit)
    measures = named(measures)
    data = data_of(fit)
    if is_linear("replicates", replicates, 2):
        resampling = Resampling.of(replicates, key, level, options)
        resampling.check([fit])
        assert isinstance(fit, Fit)
        found = _linear_gaps(fit, measures, resampling)
        (apparent,) = found.estimates
        gaps = shaped_like(apparent, found.replicates)
        error = jax.tree.map(operator.itemgetter(0), shaped_like(apparent, found.error[None]))
        return _corrected(apparent, gaps, 0, level, cautions, found.refits, error)
    replicates = int(replicates)
    if isinstance(fit, Trained):
        resamples = own_rows.bootstrap_resamples(data, replicates, key, options)
        run_options = cast(RunOptions, options)  # those of the drawing were just taken out
        apparent, pairs = retrained(fit, measures, resamples, run_options, held_out=False)
        failed = count_failed(pairs, (apparent, apparent))
    else:
        with warnings.catch_warnings():
            if isinstance(fit, Procedure):  # it may rightly choose nothing in every resample
                warnings.filterwarnings("ignore", "All replicates are equal")
            statistic = _Optimism(fit, measures)
            result = Plan.of(statistic, data, replicates, key, **options).run()
        apparent, _ = result.estimate
        pairs = result.replicates
        failed = result.failed

    on_resamples, on_original = pairs
    gaps = jax.tree.map(operator.sub, on_resamples, on_original)
    return _corrected(apparent, gaps, failed, level, cautions)


def _corrected(
    apparent: Scores,
    gaps: Scores,
    failed: Count | int,
    level: float,
    cautions: list[str],
    refits: int = 0,
    refit_error: Scores = None,
) -> Validation:
    """With `refits` the gaps are a linear bootstrap's draws, whose mean has the `refit_error`."""
    replicates = len(jax.tree.leaves(gaps)[0])
    mean_gap = jax.tree.map(lambda gap: unless_many_failed(_mean(gap), gap), gaps)
    corrected = jax.tree.map(operator.sub, apparent, mean_gap)
    spread = jax.tree.map(standard_error, gaps)
    t = critical_t(level, max(replicates - 1, 1))
    counts = jax.tree.map(failures, gaps)
    how = f"{replicates} replicates"
    error = jax.tree.map(_error_of_mean, gaps)
    if refits:
        how = in_words(refits, failed, linear=True)
        error = refit_error
    return Validation(
        apparent=apparent,
        optimism=mean_gap,
        corrected=corrected,
        se=error,
        failed=failed,
        method=f"Optimism bootstrap, {how}",
        refits=refits,
        lower=_limit(-1, corrected, spread, t, shortfall=mean_gap),
        upper=_limit(1, corrected, spread, t, shortfall=mean_gap),
        level=level,
        failures=counts,
        warnings=(*cautions, *_failure_notes(counts, apparent, replicates)),
    )


class _Fold(eqx.Module):
    """Run i refits without one fold of one repeat, and scores that fold."""

    fit: Fit | Procedure
    measures: NamedMeasures
    units: Units | Index  # what to deal into folds, or each row's given fold
    key: Key
    folds: int = eqx.field(static=True)

    def held_out(self, index: Count | int) -> Mask:
        """Marks the sorted rows of one fold."""
        repeat, fold = divmod(index, self.folds)
        if isinstance(self.units, Units):
            return self.units.groups(jax.random.fold_in(self.key, repeat), self.folds) == fold
        return self.units == fold

    def __call__(self, index: Count) -> Scores:
        data = self.fit.data
        held = self.held_out(index)
        refitted = self.fit.refit(reweighted(data, ~held))
        return score(self.measures, refitted, reweighted(data, held))


def cross_validate(
    fit: Fit | Procedure,
    measures: Measures,
    *,
    folds: int | str | Column = 10,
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
    data = data_of(fit)
    key = as_key(key)
    measures = named(measures)
    units: Units | Index
    if not isinstance(folds, Sized):
        count = cast(int, folds)  # or `fold_units` refuses it
        units = fold_units(data, count)
    elif repeats > 1:
        raise InputError("Given folds are the same each time, so they take no `repeats`.")
    else:
        units, count = given_folds(data, folds)
    task = _Fold(fit, measures, units, key, count)
    runs = count * repeats

    def identity() -> Identity:
        given = [] if isinstance(units, Units) else [units]
        return identify(f"{count} folds", key, data_sample(data) + given)

    if isinstance(fit, Trained):
        own_rows.require_concrete(data)
        held = (np.asarray(data.unsort(task.held_out(k))) for k in range(runs))
        resamples = [own_rows.resample(data, ~rows) for rows in held]
        apparent, values = retrained(fit, measures, resamples, options, held_out=True)
    else:
        apparent = score(measures, fit, None)
        values = run(task, runs, identity=identity, **options)
    failed = count_failed(values)
    if not is_traced(failed) and failed:
        warn(
            f"{failed} of {runs} folds failed and are left out; fewer folds give each more events."
        )

    def naive_error(scores: Floats) -> Floats:
        # Repeats deal the same rows again, so they add nothing to the number of folds.
        return unless_many_failed(_error_of_mean(scores, most=count), scores)

    corrected = jax.tree.map(_mean, values)
    error = jax.tree.map(naive_error, values)
    # Nadeau and Bengio's factor takes the variance from 1/K to 1/K + 1/(K - 1), for K folds.
    factor = critical_t(level, count - 1) * (1 + count / (count - 1)) ** 0.5
    no_shortfall = jax.tree.map(lambda _: 0.0, corrected)
    counts = jax.tree.map(failures, values)
    return Validation(
        apparent=apparent,
        optimism=jax.tree.map(operator.sub, apparent, corrected),
        corrected=corrected,
        se=error,
        failed=failed,
        method=f"{count}-fold cross-validation",
        lower=_limit(-1, corrected, error, factor, no_shortfall),
        upper=_limit(1, corrected, error, factor, no_shortfall),
        level=level,
        folds=count,
        failures=counts,
        warnings=(*cautions, *_failure_notes(counts, apparent, runs, "folds", "interval")),
    )
