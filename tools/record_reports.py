"""Records every kind of report for every kind of model, to hold a redesign to its old results.

    python -m tools.record_reports --write before.json       # on the old code
    python -m tools.record_reports --against before.json     # on the new
    python -m tools.record_reports --against before.json --models cox aft --reports "explain*"

It calls the public API alone, so it runs on any version that `import survjax` finds. An entry is
named `report/model/form`. The exit status is 1 if a number, a key or a label differs, and 3 if
only sentences do.
"""

import argparse
import dataclasses
import enum
import fnmatch
import functools
import importlib
import itertools
import json
import math
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

import survjax as sj

Json: TypeAlias = dict[str, "Json"] | list["Json"] | str | float | bool | None

TOLERANCE = 1e-10
HORIZON = 6.0
HORIZONS = [2.5, HORIZON]
RESAMPLES = 20
FORMS = ("fitted", "loaded", "loaded-horizons")
MEASURES = [
    "auc",
    "brier",
    "calibration",
    "concordance",
    "covariate_r2",
    "cox_snell",
    "gonen_heller",
    "heller",
    "integrated_brier",
    "ipa",
    "kent_oquigley",
    "latent_r2",
    "li_wang",
    "nagelkerke",
    "oquigley_xu_stare",
    "rank_r2",
    "royston_ph",
    "royston_sauerbrei",
    "schemper_henderson",
    "time_r2",
    "transition_r2",
    "xu_oquigley",
]
NEED_A_HORIZON = {"auc", "brier", "calibration", "integrated_brier", "ipa"}


@functools.cache
def kinds() -> ModuleType:
    """The tests' models and table. Their conftest turns XLA's optimiser off, to compile faster."""
    tests = Path(__file__).resolve().parents[1] / "tests"
    sys.path += [str(tests), str(tests / "handover")]
    importlib.import_module("conftest")
    return importlib.import_module("kinds")


class Case:
    """One kind of model in one form, with what its reports need."""

    def __init__(self, kind: str, form: str) -> None:
        self.kind = kind
        self.form = form
        self.cause = kinds().cause_of(kind)
        self.rows = kinds().ROWS
        # Other subjects, as many as the fit has, so that the two share compiled programs.
        self.others = self.rows.assign(a=self.rows.a + 0.3 * np.sin(np.arange(len(self.rows))))

    @functools.cached_property
    def model(self) -> object:
        fit = kinds().fitted(self.kind)
        if self.form == "fitted":
            return fit
        return reloaded(fit, HORIZONS if self.form == "loaded-horizons" else None)

    @functools.cached_property
    def rival(self) -> sj.Fit:
        """The same model on a noisier covariate: another fit of the same shape."""
        model, formula, options = kinds().KINDS[self.kind]
        table = self.others.assign(b=self.rows.b + np.cos(self.rows.a))
        return model(sj.from_formula(formula, table, **options))


def reloaded(fit: sj.Fit, horizons: list[float] | None = None) -> object:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / "model.json"
        fit.save(path, horizons=horizons)
        return sj.load(path)


def predicted(case: Case) -> object:
    prediction = sj.predict(case.model, case.others[::7], horizon=HORIZONS, cause=case.cause)
    return prediction.to_pandas(times=case.form != "loaded-horizons")


def recalibrated(case: Case, slope: bool) -> object:
    local = sj.recalibrate(case.model, case.others, slope=slope)
    return sj.predict(local, case.rows[::7], horizon=HORIZON, cause=case.cause)


def measured(case: Case, name: str) -> object:
    horizon = HORIZON if name in NEED_A_HORIZON else None
    options = {} if name == "transition_r2" else {"cause": case.cause}
    return getattr(sj, name)(case.model, data=case.others, horizon=horizon, **options)


def validated(case: Case, **options: object) -> object:
    defaults = {"horizon": HORIZON, "bootstrap": RESAMPLES, "cause": case.cause}
    return sj.validate(case.model, **(defaults | options))


def compared(case: Case, **options: object) -> object:
    return sj.compare(case.model, case.rival, cause=case.cause, **options)


def pooled(case: Case, report: Callable[..., object], **options: object) -> object:
    reports = [report(fit, cause=case.cause, **options) for fit in (case.model, case.rival)]
    return sj.pool(reports)


def for_the_cause(case: Case) -> object:
    if case.cause is None or case.form != "fitted":
        return case.model
    return case.model.for_cause(case.cause)


# The cheap reports come first, so that a run which is cut short has covered the most.
REPORTS: dict[str, Callable[[Case], object]] = {
    "table": lambda case: case.model.to_pandas(),
    "predict": predicted,
    "equation": lambda case: sj.equation(case.model, horizon=HORIZON, cause=case.cause),
    "recalibrate": functools.partial(recalibrated, slope=False),
    "recalibrate-slope": functools.partial(recalibrated, slope=True),
    # With no cause named, a model of several gives a report by cause.
    "explain": lambda case: sj.explain(case.model, measures="all"),
    **{f"measure-{name}": functools.partial(measured, name=name) for name in MEASURES},
    "measure-net_benefit": lambda case: sj.net_benefit(
        case.model, [0.2, 0.5], data=case.others, horizon=HORIZON, cause=case.cause
    ),
    "debias": lambda case: sj.debias(for_the_cause(case)),
    "pool": lambda case: pooled(case, sj.explain),
    "compare": lambda case: compared(case, bootstrap=0),
    "validate-others": lambda case: validated(case, data=case.others),
    "validate-by-cause": lambda case: validated(case, data=case.others, cause=None),
    "validate-by-horizon": lambda case: validated(case, data=case.others, horizon=HORIZONS),
    "validate-subgroups": lambda case: validated(case, data=case.others, by="s"),
    "compare-others": lambda case: compared(
        case, data=case.others, horizon=HORIZON, bootstrap=RESAMPLES
    ),
    "validate": validated,
    "pool-validate": lambda case: pooled(case, sj.validate, horizon=HORIZON, bootstrap=RESAMPLES),
    "explain-bootstrap": lambda case: sj.explain(case.model, measures="all", bootstrap=RESAMPLES),
    "optimism": lambda case: sj.optimism(for_the_cause(case), sj.concordance, replicates=RESAMPLES),
    "cross_validate": lambda case: sj.cross_validate(for_the_cause(case), sj.concordance, folds=3),
    "compare-bootstrap": lambda case: compared(case, measures="rank_r2", bootstrap=RESAMPLES),
    "validate-internal-subgroups": lambda case: validated(case, by="s", folds=3),
}


def plain(value: object) -> Json:
    """A result as JSON: its `to_dict()` and its frame, or failing both its public fields."""
    if isinstance(value, enum.Enum):
        return value.name
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, pd.DataFrame):
        return {
            "index": [str(label) for label in value.index],
            "columns": [str(label) for label in value.columns],
            "values": plain(value.to_numpy(dtype=object).tolist()),
        }
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    views = [name for name in ("to_dict", "to_pandas") if hasattr(value, name)]
    if views:
        return {name: plain(getattr(value, name)()) for name in views}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: plain(getattr(value, name)) for name in names if not name.startswith("_")}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return f"<{type(value).__name__}>"


def record(report: str, case: Case) -> Json:
    entry: dict[str, Json] = {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            entry["result"] = plain(REPORTS[report](case))
        except (sj.InputError, sj.FitError) as refusal:
            entry["refusal"] = str(refusal)
        except Exception as crash:  # a fault, recorded so that the other reports still run
            entry["crash"] = f"{type(crash).__name__}: {crash}"
    ours = (sj.SurvjaxWarning, sj.SurvjaxNote)
    entry["warnings"] = sorted({str(w.message) for w in caught if issubclass(w.category, ours)})
    return entry


class Difference(NamedTuple):
    path: str
    old: Json
    new: Json
    is_wording: bool = False


def is_sentence(value: Json) -> bool:
    """Labels, such as a term's name or a measure's title, have fewer words."""
    return isinstance(value, str) and len(value.split()) > 4


def are_sentences(values: list[Json]) -> bool:
    return all(is_sentence(value) for value in values)


def same_number(old: float, new: float) -> bool:
    if math.isnan(old) and math.isnan(new):
        return True
    return math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=TOLERANCE)


def differences(old: Json, new: Json, path: str) -> Iterator[Difference]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            if key in old and key in new:
                yield from differences(old[key], new[key], f"{path}.{key}")
            else:
                yield Difference(f"{path}.{key}", old.get(key, "<none>"), new.get(key, "<none>"))
    elif isinstance(old, list) and isinstance(new, list):
        if are_sentences(old + new):  # notes, which may be added, dropped or put in another order
            dropped = [note for note in old if note not in new]
            added = [note for note in new if note not in old]
            if old != new:
                yield Difference(path, dropped, added, is_wording=True)
        elif len(old) != len(new):
            yield Difference(path, old, new)
        else:
            for index, pair in enumerate(zip(old, new, strict=True)):
                yield from differences(*pair, f"{path}[{index}]")
    elif isinstance(old, str) and isinstance(new, str) and "\n" in old:
        # An equation is code, whose lines hold numbers, so a change in one is no mere wording.
        lines = itertools.zip_longest(old.splitlines(), new.splitlines())
        for number, (old_line, new_line) in enumerate(lines, 1):
            if old_line != new_line:
                yield Difference(f"{path}, line {number}", old_line, new_line)
    elif {type(old), type(new)} <= {int, float}:
        if not same_number(old, new):
            yield Difference(path, old, new)
    elif type(old) is not type(new) or old != new:
        yield Difference(path, old, new, is_wording=are_sentences([old, new]))


def show(heading: str, changes: Sequence[Difference]) -> None:
    """Each distinct change once, since one changed sentence appears in many reports."""
    places: dict[tuple[str, str], list[str]] = {}
    for change in changes:
        places.setdefault((repr(change.old), repr(change.new)), []).append(change.path)
    print(f"\n{heading}: {len(changes)}")
    for (old, new), paths in places.items():
        others = f", and in {len(paths) - 1} more places" if len(paths) > 1 else ""
        print(f"  {paths[0]}{others}\n    was {old[:600]}\n    now {new[:600]}")


def hold(old: Mapping[str, Json], new: Mapping[str, Json]) -> int:
    """Prints how the new entries differ from the old, and returns the exit status."""
    changes = []
    for name, entry in new.items():
        changes += differences(old.get(name, "<not recorded>"), entry, name)
    figures = [change for change in changes if not change.is_wording]
    sentences = [change for change in changes if change.is_wording]
    show("Changed sentences", sentences)
    show(f"Changed numbers, keys and labels, in {len(new)} reports", figures)
    if figures:
        return 1
    return 3 if sentences else 0


def chosen(names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    for pattern in patterns:
        if not fnmatch.filter(names, pattern):
            sys.exit(f"Nothing is called {pattern}. Choose from: {', '.join(names)}.")
    return [name for name in names if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--write", type=Path, metavar="FILE", help="rewritten after each report")
    parser.add_argument("--against", type=Path, metavar="FILE", help="an earlier recording")
    parser.add_argument("--read", type=Path, metavar="FILE", help="entries not to compute again")
    for option in ("--models", "--forms", "--reports"):
        parser.add_argument(option, nargs="+", default=["*"], help="names, or patterns with *")
    options = parser.parse_args(arguments)
    if not (options.write or options.against):
        parser.error("give --write, --against or both")

    old = json.loads(options.against.read_text()) if options.against else None
    entries = json.loads(options.read.read_text()) if options.read else {}
    reports = chosen(list(REPORTS), options.reports)
    models = chosen(list(kinds().KINDS), options.models)
    cases = [Case(kind, form) for kind in models for form in chosen(FORMS, options.forms)]
    print(f"Recording {Path(sj.__file__).parent}", flush=True)

    asked = {}
    for report in reports:
        started = time.process_time()
        for case in cases:
            name = f"{report}/{case.kind}/{case.form}"
            if name not in entries:
                entries[name] = record(report, case)
            asked[name] = entries[name]
        if options.write:
            partial = options.write.with_suffix(".partial")
            partial.write_text(json.dumps(entries))
            partial.replace(options.write)
        print(f"{report}: {time.process_time() - started:.0f} s", flush=True)
    return 0 if old is None else hold(old, asked)


if __name__ == "__main__":
    sys.exit(main())
