"""Comparing fits on the same subjects, with paired bootstrap intervals."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..base.choices import BOOTSTRAP_INTERVALS
from ..base.errors import InputError, check_count, check_level, choose, warn
from ..base.text import Printable, Section, Table, decimal, json_ready, span
from ..base.types import Scalar, Seed, TimeLike
from ..data.survival_data import SurvivalData
from ..measures.bundle import Bundle, chosen
from ..measures.registry import MEASURES, Estimate, check_applies, require_fit
from ..models.fit import Fit
from ..replicate import intervals
from ..replicate.bootstrap import bootstrap as run_bootstrap
from ..replicate.resampling import Units


class _Paired(eqx.Module):
    """A bundle on resamples of another fit's rows, which may be sorted differently."""

    bundle: Bundle
    same_strata: bool

    def __call__(self, shared: SurvivalData) -> dict[str, Scalar]:
        own = self.bundle.fit.data
        weight = own.sort(shared.weights) * own.rows.real
        if shared.rows.copies is None:
            return self.bundle(own.with_rows(weight=weight))
        copies = own.sort(shared.unsort(shared.rows.copies)) if self.same_strata else None
        return self.bundle(own.with_rows(weight=weight, copies=copies))


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Printable):
    """One record for each model and measure, with its difference from the reference model.

    `partial` is the share of what the smaller of two nested models leaves that the larger explains.
    """

    records: list[dict[str, Any]]
    reference: str
    replicates: int
    failed: int
    level: float
    interval: str

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with None for what is missing."""
        return json_ready(dataclasses.asdict(self))

    def to_pandas(self) -> Any:
        """The records as a table."""
        import pandas as pd

        return pd.DataFrame(self.records)

    def sections(self) -> list[Section]:
        header = [
            "",
            "value",
            "difference",
            *[f"{100 * self.level:g}% interval"] * bool(self.replicates),
            "partial",
        ]
        parts: list[Section] = [f"Differences from: {self.reference}"]
        for name in dict.fromkeys(record["measure"] for record in self.records):
            mine = [record for record in self.records if record["measure"] == name]
            body = [
                [
                    r["model"],
                    decimal(r["value"]),
                    decimal(r["difference"]),
                    *[span(r["lower"], r["upper"])] * bool(self.replicates),
                    decimal(r["partial"]),
                ]
                for r in mine
            ]
            parts.append(Table([mine[0]["label"], *header[1:]], body))
        if self.replicates:
            parts.append(
                f"Paired bootstrap, {self.interval} intervals: {self.replicates} replicates, "
                f"{self.failed} failed."
            )
        return parts


def _check_same_subjects(fits: dict[str, Fit]) -> None:
    (first, reference), *others = ((name, require_fit(fit).data) for name, fit in fits.items())
    for name, data in others:
        for what in ("n", "time", "start", "event", "weights", "cluster"):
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


def _within(small: Fit, large: Fit) -> list[int] | None:
    """The larger fit's columns that make up the smaller, if the two are nested."""
    same = small.title() == large.title() and np.array_equal(small.data.strata, large.data.strata)
    same = same and np.array_equal(np.asarray(small.data.offset), np.asarray(large.data.offset))
    if not same or small.data.p >= large.data.p:
        return None
    columns = np.asarray(large.data.x).T
    found = [
        [j for j, other in enumerate(columns) if np.array_equal(own, other)]
        for own in np.asarray(small.data.x).T
    ]
    return [hits[0] for hits in found] if all(found) else None


def _partial(name: str, pair: list[tuple[Fit, Estimate]]) -> float | None:
    (small, reduced), (large, full) = sorted(pair, key=lambda item: item[0].data.p)
    columns: Any = _within(small, large)
    if columns is None or MEASURES[name].partial is None or np.isnan(float(full) + float(reduced)):
        return None
    if MEASURES[name].partial == "given":
        return float(MEASURES[name].function(large, given=columns).value)
    return (float(full) - float(reduced)) / (1 - float(reduced))


def compare(
    *fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    measures: Any = None,
    bootstrap: int = 1000,
    key: Seed = 0,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    interval: str = "percentile",
    by: str = "auto",
) -> Comparison:
    """Measures of several fits on the same subjects, and their differences from the first.

    Give the fits one by one, or as a list, or as a dict by name. `measures` defaults to the
    first fit's recommended ones that all the fits have. All fits see the same resamples,
    which `by` draws as in `bootstrap`.
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Fit) else fits
    named = (
        dict(given)
        if isinstance(given, Mapping)
        else {f"model {k + 1}": fit for k, fit in enumerate(given)}
    )
    if len(named) < 2:
        raise InputError("`compare` needs at least two fits.")
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    choose("interval method", interval, BOOTSTRAP_INTERVALS)
    _check_same_subjects(named)
    first, *_ = named
    names = chosen(named[first], measures)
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
    drawn, estimates, resampled = (matched or [named[first].data])[0], {}, {}
    shared = drawn.select([]).anonymous()  # its columns play no part
    for label, fit in named.items():
        for name in names:
            check_applies(name, fit)
        bundle = Bundle.of(fit, names, horizon=horizon)
        estimates[label] = bundle.estimates()
        if bootstrap:
            statistic = _Paired(
                bundle.for_resampling(estimates[label], bootstrap),
                np.array_equal(fit.data.strata, drawn.strata),
            )
            resampled[label] = run_bootstrap(
                statistic, shared, replicates=bootstrap, key=key, by=by
            )

    records = []
    for name in names:
        for label, fit in named.items():
            own, reference = estimates[label][name], estimates[first][name]
            record = {"model": label, "measure": name, "label": own.name, "value": float(own)}
            record |= dict.fromkeys(("difference", "se", "lower", "upper", "partial"))
            if label != first:
                record |= {
                    "difference": float(own) - float(reference),
                    "partial": _partial(name, [(fit, own), (named[first], reference)]),
                }
            if label != first and bootstrap:
                a, b = resampled[label], resampled[first]
                gaps = a.replicates[name] - b.replicates[name]
                jackknife = (
                    a.recipe.jackknife()[name] - b.recipe.jackknife()[name]
                    if interval == "bca"
                    else None
                )
                lower, upper = intervals.quietly(
                    intervals.limits,
                    interval,
                    level,
                    np.asarray(record["difference"]),
                    gaps,
                    jackknife,
                )
                record |= {
                    "se": float(intervals.standard_error(gaps)),
                    "lower": float(lower),
                    "upper": float(upper),
                }
            records.append(record)
    failed = np.any(
        [~np.isfinite(v) for one in resampled.values() for v in one.replicates.values()], axis=0
    )
    return Comparison(records, first, bootstrap, int(failed.sum()), level, interval)


def importance(
    fit: Fit, *, measures: Any = "rank_r2", bootstrap: int = 0, **options: Any
) -> Comparison:
    """How each measure changes when each term is dropped; the options are those of `compare`."""
    fits = {"full model": require_fit(fit)}
    for term, dropped in fit.data.terms().items():
        fits[f"without {term}"] = fit.reduced([j for j in range(fit.data.p) if j not in dropped])
    return compare(fits, measures=measures, bootstrap=bootstrap, **options)
