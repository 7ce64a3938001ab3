"""Comparing fits on the same subjects, with paired bootstrap intervals."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..base.choices import INTERVALS
from ..base.errors import (
    InputError,
    check_count,
    check_level,
    check_options,
    choose,
    keywords,
    note_unused,
    warn,
)
from ..base.text import DataFrame, Printable, Section, Table, decimal, json_ready, places_for, span
from ..base.types import Floats, Scalar, Seed, TimeLike
from ..data.survival_data import SurvivalData
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation, require_fit
from ..measures.measure_set import MeasureChoice, MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.base import outcome_of
from ..models.fit import Fit, reduced
from ..models.saved import SavedModel
from ..outside.procedure import note_unrepeated
from ..replicate import intervals
from ..replicate.bootstrap import bootstrap as run_bootstrap
from ..replicate.failures import failure_notes, failures, unless_many_failed
from ..replicate.resampling import Units
from .debias import Support, debiased
from .differences import Scored, noncentral_difference, ordinary_limits, partial_measure, spans
from .head_to_head import on_common_rows, plan_for
from .head_to_head import resampled as resampled_predictions


class _Paired(eqx.Module):
    """Measures on resamples of another fit's rows, which may be sorted differently."""

    wanted: MeasureSet
    same_strata: bool

    def __call__(self, shared: SurvivalData) -> dict[str, Scalar]:
        own = self.wanted.fit.data
        weight = own.sort(shared.weights) * own.rows.real
        if shared.rows.copies is None:
            return self.wanted(own.with_rows(weight=weight, resampled=True))
        copies = own.sort(shared.unsort(shared.rows.copies)) if self.same_strata else None
        return self.wanted(own.with_rows(weight=weight, copies=copies, resampled=True))


def _places(record: dict[str, Any]) -> int:
    """As many decimals as show a difference's interval, or without one the difference."""
    if record["lower"] is None or record["upper"] is None:
        return places_for(abs(record["difference"] or 0))
    return places_for(record["upper"] - record["lower"])


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Printable):
    """One record for each model and measure, with its difference from the reference model.

    `difference` is apparent, and `debiased` allows for the fitting, as the noncentral `lower` and
    `upper` do. `partial` is the share of what the smaller of two nested models leaves that the
    larger explains.

    Attributes:
        records: each has `model`, `measure`, `label`, `value`, `difference`, `debiased`, `se`,
            `lower`, `upper` and `partial`, with None for what does not apply.
        reference: the name of the first model.
        failed: how many of the `replicates` lacked a value.
        interval: the method of the limits, at the `level`.
        warnings: those of overfitting, of failed resamples, and of steps that they do not repeat.
        rows: with other data, on how many of their rows the predictions were compared.
    """

    records: list[dict[str, Any]]
    reference: str
    replicates: int
    failed: int
    level: float
    interval: str
    warnings: list[str] = dataclasses.field(default_factory=list)
    rows: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with None for what is missing."""
        return json_ready(dataclasses.asdict(self))

    def to_pandas(self) -> DataFrame:
        """The records as a table."""
        import pandas as pd

        return pd.DataFrame(self.records)

    def sections(self) -> list[Section]:
        parts: list[Section] = [f"Differences from: {self.reference}"]
        for name in dict.fromkeys(record["measure"] for record in self.records):
            mine = [record for record in self.records if record["measure"] == name]
            columns = {mine[0]["label"]: [r["model"] for r in mine]}
            places = max(map(_places, mine))
            for part in "value", "difference", "debiased":
                columns[part] = [decimal(r[part], places) for r in mine]
            columns[f"{100 * self.level:g}% interval"] = [
                span(r["lower"], r["upper"], places) for r in mine
            ]
            columns["partial"] = [decimal(r["partial"], places) for r in mine]
            parts.append(Table.of({title: cells for title, cells in columns.items() if any(cells)}))
        if self.rows is not None:
            parts.append(f"The predictions are judged as they are, on the same {self.rows} rows.")
        elif any(record["debiased"] is not None for record in self.records):
            parts.append(
                "Quote the debiased difference: the apparent one rises with any added column."
            )
        else:
            parts.append(
                "These differences do not allow for the fitting: any new column seems a gain."
            )
        parts += self.warnings
        if self.replicates:
            parts.append(
                f"Paired bootstrap, {self.interval} intervals: {self.replicates} replicates, "
                f"{self.failed} failed."
            )
        return parts


def _check_same_subjects(fits: dict[str, Fit]) -> None:
    (first, reference), *others = ((name, outcome_of(fit)) for name, fit in fits.items())
    for name, data in others:
        for what in ("n", "time", "start", "lower", "event", "weights", "cluster"):
            if not np.array_equal(getattr(data, what), getattr(reference, what)):
                raise InputError(
                    f"'{name}' and '{first}' are not fitted on the same rows: they differ "
                    f"in `{what}`. "
                    "If missing values dropped different rows, drop them from the table first."
                )
        if (
            data.labels.dropped
            and reference.labels.dropped
            and data.labels.dropped != reference.labels.dropped
        ):
            raise InputError(
                f"'{name}' and '{first}' dropped different rows for missing values; drop them "
                "from the table first."
            )


def _debiased_values(
    wanted: MeasureSet,
    estimates: dict[str, Estimate],
    replicates: dict[str, Floats],
    support: Support,
) -> dict[str, Scalar]:
    if not support.columns:  # nothing was fitted
        return {name: estimate.value for name, estimate in estimates.items()}
    if not (support.suffices and wanted.fit.ok):
        return {}
    return {
        n: found.debiased
        for n, found in debiased(wanted, estimates, replicates or None, 0.95).items()
    }


def _record(label: str, name: str, title: str, value: Any) -> dict[str, Any]:
    record: dict[str, Any] = {
        "model": label,
        "measure": name,
        "label": title,
        "value": float(value),
    }
    return record | dict.fromkeys(("difference", "se", "lower", "upper", "partial", "debiased"))


def _on_other_data(
    named: dict[str, Any], data: Any, measures: Any, horizon: Any, cause: Any, **how: Any
) -> Comparison:
    found, horizon, left_out = on_common_rows(named, data, horizon, cause)
    plan, titles = plan_for(found, measures, horizon)
    count = how["bootstrap"]
    level = how["level"]
    interval = "percentile" if how["interval"] == "noncentral" else how["interval"]
    values = {label: plan(model) for label, model in found.items()}
    runs = {
        label: resampled_predictions(model, plan, count, how["key"], how["by"])
        for label, model in found.items()
        if count
    }
    (first, *_) = found
    records = []
    lost = {}
    for name, label in itertools.product(titles, found):
        records.append(record := _record(label, name, titles[name], values[label][name]))
        if label == first:
            continue
        record["difference"] = difference = record["value"] - float(values[first][name])
        if count:
            gaps = runs[label].replicates[name] - runs[first].replicates[name]
            figures = ordinary_limits(name, runs[label], runs[first], difference, interval, level)
            figures["se"] = intervals.standard_error(gaps)
            lost[f"{titles[name]} of {label}"] = failures(gaps)
            figures = {part: unless_many_failed(v, gaps) for part, v in figures.items()}
            record |= {part: float(v) for part, v in figures.items() if np.isfinite(v)}
    cautions = [f"{left_out} rows are left out, as some model cannot score them."] * bool(left_out)
    failed = np.any([~np.isfinite(run.replicates[n]) for run in runs.values() for n in titles], 0)
    cautions += failure_notes(lost, count)
    rows = found[first].data.n
    return Comparison(records, first, count, int(failed.sum()), level, interval, cautions, rows)


def compare(
    *fits: Any,
    data: Any = None,
    measures: MeasureChoice = None,
    bootstrap: int = 1000,
    key: Seed = 0,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    interval: str = "noncentral",
    by: str = "auto",
    cause: Any = None,
) -> Comparison:
    """Measures of several fits on the same subjects, and their differences from the first.

    Give the fits one by one, or as a list, or as a dict by name. `measures` defaults to the
    first fit's recommended ones that all the fits have. All fits see the same resamples,
    which `by` draws as in `bootstrap`. With competing risks, name the `cause`.

    The default interval allows for the fitting. For nested models it is the noncentral interval of
    the gain, and for others a normal one about the difference of the debiased values.

    With `data`, other subjects, the predictions are fixed and are judged on the rows that all can
    score, with percentile intervals. A model may then also be a saved one, or outside predictions
    as a dict such as `{"probability": chances}`. A `horizon` adds accuracy and calibration.

    Examples:
        >>> found = sj.compare(sj.cox(data.select("age")), fit, bootstrap=0)
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    named = (
        dict(given)
        if isinstance(given, Mapping)
        else {f"model {k + 1}": fit for k, fit in enumerate(given)}
    )

    if len(named) < 2:
        raise InputError("`compare` needs at least two fits.")
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    choose("interval method", interval, INTERVALS)
    if not bootstrap:
        note_unused("without a bootstrap", by=None if by == "auto" else by)
    if data is not None or any(isinstance(one, Mapping | SavedModel) for one in named.values()):
        how = {"bootstrap": bootstrap, "key": key, "level": level, "interval": interval, "by": by}
        return _on_other_data(named, data, measures, horizon, cause, **how)
    named = {label: require_fit(fit).for_cause(cause) for label, fit in named.items()}
    _check_same_subjects(named)
    cautions = note_unrepeated(*named.values())
    first, *_ = named
    names = measure_names(named[first], measures)
    if measures in (None, "all"):
        names = [
            name for name in names if all(MEASURES[name].applies(fit) for fit in named.values())
        ]

    if bootstrap and not all(fit.ok for fit in named.values()):
        warn("No bootstrap was run, since one of the fits failed.")
        bootstrap = 0
    # Matched sets are drawn whole, whichever of the fits is stratified by them.
    matched = [
        fit.data
        for fit in named.values()
        if fit.data.rows.n_strata > 1 and Units.of(fit.data, by).whole is not None
    ]
    drawn = (matched or [named[first].data])[0]
    resampled = {}
    shared = drawn.select([]).anonymous()  # its columns play no part
    scored: dict[str, dict[str, Scored]] = {}
    supports = {label: Support.of(fit) for label, fit in named.items()}
    for label, fit in named.items():
        for name in names:
            MEASURES[name].check(Evaluation(fit))
        wanted = MeasureSet.of(fit, names, horizon=horizon)
        own = wanted.estimates()
        if bootstrap:
            statistic = _Paired(
                wanted.fixed_by(own).for_resampling(bootstrap),
                np.array_equal(fit.data.strata, drawn.strata),
            )
            resampled[label] = run_bootstrap(
                statistic, shared, replicates=bootstrap, key=key, by=by
            )

        replicates = resampled[label].replicates if bootstrap else {}
        values = (
            _debiased_values(wanted, own, replicates, supports[label])
            if interval == "noncentral"
            else {}
        )
        scored[label] = {n: Scored(fit, own[n], replicates.get(n), values.get(n)) for n in names}

    reference = named[first]
    directions = {
        label: spans(fit, reference) - spans(reference, fit) for label, fit in named.items()
    }
    records = []
    lost = {}
    for name, label in itertools.product(names, named):
        mine = scored[label][name]
        theirs = scored[first][name]
        records.append(record := _record(label, name, mine.estimate.name, mine.estimate))
        if label == first:
            continue
        record["difference"] = difference = float(mine.estimate) - float(theirs.estimate)
        record["partial"] = partial_measure(name, [mine[:2], theirs[:2]])
        figures = noncentral_difference(name, mine, theirs, directions[label], level)
        if bootstrap:
            a = resampled[label]
            b = resampled[first]
            gaps = a.replicates[name] - b.replicates[name]
            figures["se"] = unless_many_failed(intervals.standard_error(gaps), gaps)
            lost[f"{mine.estimate.name} of {label}"] = failures(gaps)
            if interval != "noncentral":
                figures |= ordinary_limits(name, a, b, difference, interval, level)
        record |= {figure: float(v) for figure, v in figures.items() if np.isfinite(v)}
    failed = np.any(
        [~np.isfinite(v) for one in resampled.values() for v in one.replicates.values()], axis=0
    )
    cautions += [f"{label}: {line}" for label, s in supports.items() for line in s.cautions()]
    cautions += failure_notes(lost, bootstrap)
    return Comparison(records, first, bootstrap, int(failed.sum()), level, interval, cautions)


def importance(
    fit: Fit, *, measures: MeasureChoice = "rank_r2", bootstrap: int = 0, **options: Any
) -> Comparison:
    """How each measure changes when each term is dropped; the options are those of `compare`.

    Examples:
        >>> drops = sj.importance(fit).to_pandas()
    """
    check_options(options, keywords(compare))
    fits = {"full model": require_fit(fit)}
    for term, dropped in fit.data.terms().items():
        fits[f"without {term}"] = reduced(fit, [j for j in range(fit.data.p) if j not in dropped])
    return compare(fits, measures=measures, bootstrap=bootstrap, **options)
