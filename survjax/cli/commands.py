"""What the command does with its parsed options."""

import argparse
import inspect
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import _exports, datasets
from ..base.choices import SCHEMES
from ..base.errors import InputError, warn
from ..base.files import write_text
from ..base.text import as_html
from ..data.survival_data import SurvivalData
from ..handover.load import load
from ..models.fit import Fit
from ..report.compare import compare
from ..report.explain import explain
from ..report.page import page
from ..report.selection_report import SelectionReport
from ..report.validate import validate
from ..selection.select import select
from ..tables import from_formula
from ..tables.formula.syntax import split_terms
from .parser import MODEL_OPTIONS, model_names
from .planning import plan
from .predicting import predicted_table, reading


def _table(name: str) -> Any:
    return datasets.load(name) if name in datasets.NAMES and not Path(name).is_file() else name


def _load(args: argparse.Namespace, formula: str) -> SurvivalData:
    names = ("weights", "weight_type", "cluster", "censored", "censoring_model")
    options = {name: getattr(args, name) for name in names} | reading(args)
    return from_formula(formula, _table(args.file), **options)


def _model(name: str) -> Callable[..., Fit]:
    return getattr(_exports, name.replace("-", "_"))


def _given(args: argparse.Namespace, model: str) -> dict[str, Any]:
    """The options that were given for the model, which must be its own."""
    given = {n: getattr(args, n) for n in MODEL_OPTIONS if getattr(args, n, None) is not None}
    if "varying" in given:
        given["varying"] = _terms(given["varying"])
    for name in given:
        takers = [m for m in model_names() if name in inspect.signature(_model(m)).parameters]
        if model not in takers:
            owners = " or ".join(sorted(takers, key=len))
            raise InputError(f"--{name} belongs to --model {owners}, not to {model}.")
    return given


def _fit(args: argparse.Namespace, formula: str) -> Fit:
    model = args.model or ("cox" if args.censored is None else "cause-specific")
    given = _given(args, model)
    if "cause" in inspect.signature(_model(model)).parameters:
        given["cause"] = args.cause
    return _model(model)(_load(args, formula), **given)


def _terms(listed: list[str] | None) -> list[str] | None:
    return listed and [term for text in listed for term in split_terms(text)]


def _explain(args: argparse.Namespace, options: dict[str, Any]) -> Any:
    more = {"given": _terms(args.given), "measures": args.measures, "interval": args.interval}
    report = explain(fit := _fit(args, args.formulas[0]), **more, **options)
    return _saving(args, fit, report)


def _saving(args: argparse.Namespace, fit: Fit, result: Any) -> Any:
    if args.save:
        fit.save(args.save, horizons=args.horizon if args.horizon_only else None)
    return result


def _compare(args: argparse.Namespace, options: dict[str, Any]) -> Any:
    fits = {formula: _fit(args, formula) for formula in args.formulas}
    options["data"] = args.on and _table(args.on)
    return compare(fits, measures=args.measures, interval=args.interval, **options)


def _validate(args: argparse.Namespace, options: dict[str, Any]) -> Any:
    formula = args.formulas[0]
    form = "risk" if args.probability is None else "probability"
    own = "calibration_method", "folds", "time_unit", "resample"
    options |= {name: getattr(args, name) for name in own}
    column = getattr(args, form)
    if args.file.lower().endswith(".json"):
        taken = "model", "on", "save", form, "censored", "censoring_model", "weights", "cluster"
        if given := [n for n in (*taken, *MODEL_OPTIONS) if getattr(args, n) is not None]:
            raise InputError(
                f"A saved model is used as it is, without --{given[0].replace('_', '-')}."
            )
        return validate(load(args.file, **reading(args)), data=_table(formula), **options)
    if column is None:
        report = validate(fit := _fit(args, formula), data=args.on and _table(args.on), **options)
        return _saving(args, fit, report)
    if args.model or args.save or any(getattr(args, name) is not None for name in MODEL_OPTIONS):
        raise InputError(f"--{form} scores a column, so no model is fitted.")
    term = f"offset(`{column}`)"  # so that rows without a prediction are dropped like any other
    try:
        with warnings.catch_warnings(record=True) as notes:
            data = _load(args, f"{formula}{' +' if '~' in formula else ' ~'} {term}")
    except InputError as error:
        raise InputError(str(error).replace(term, f"--{form} {column}")) from None
    for found in notes:
        warn(str(found.message).replace(term, column), found.category)
    if data.p or formula.count("offset("):
        raise InputError(f"With --{form} the formula has no terms: write `Surv(time, status) ~ 1`.")
    options[form] = data.offset
    return validate(data, **options)


def _select(args: argparse.Namespace, options: dict[str, Any]) -> Any:
    data = _load(args, args.formulas[0])
    cause = options.pop("cause")
    model = args.model or "cox"
    if "lasso" not in inspect.signature(_model(model)).parameters:
        raise InputError(
            "`select` takes --model cox, aft, lin-ying, royston-parmar or gamma-frailty."
        )
    data = data.for_cause(cause) if data.causes or cause else data
    # The fit only names the model, and a lasso that shuts out every column fits at any width.
    empty = {} if args.selection == "stepwise" else {"lasso": 1e15}
    fit: Any = _model(model)(data, **_given(args, model), **empty)
    selection = select(fit, args.selection, force=_terms(args.force) or (), key=args.seed)
    return _saving(args, selection.fit, SelectionReport.of(selection, **options))


_COMMANDS = {"explain": _explain, "compare": _compare, "validate": _validate, "select": _select}


def _check_outputs(args: argparse.Namespace) -> None:
    names = [args.file, *(getattr(args, name, None) for name in ("on", "model_file"))]
    names += getattr(args, "formulas", [])[:1] * args.file.lower().endswith(".json")
    inputs = [Path(name) for name in names if name and Path(name).exists()]
    written = []
    for flag, what in ("html", "report"), ("save", "model"), ("output", "table"):
        if (path := getattr(args, flag, None)) is None:
            continue
        if not path.parent.is_dir():
            raise InputError(f"There is no folder '{path.parent}' for the {what}.")
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(f"--{flag} names the data file, which it would overwrite.")
        if path.resolve() in written:
            raise InputError("--html and --save name the same file.")
        written.append(path.resolve())


def _shown(result: Any, args: argparse.Namespace) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else repr(result)


def run(args: argparse.Namespace) -> str:
    if args.command == "predict":
        _check_outputs(args)
        return predicted_table(args, _table(args.file))
    if not 0 <= (args.seed or 0) <= np.iinfo(np.int64).max:
        raise InputError("--seed must be a whole number from 0 to 2^63 - 1.")
    if args.command == "sample-size":
        return _shown(plan(args), args)
    _check_outputs(args)
    if getattr(args, "horizon_only", False) and not (args.save and args.horizon):
        raise InputError("--horizon-only needs --save and --horizon.")
    if args.by in SCHEMES and not args.bootstrap:
        raise InputError("--by needs --bootstrap.")
    options = {name: getattr(args, name) for name in ("bootstrap", "horizon", "level", "cause")}
    options |= {"key": args.seed} | ({"by": args.by} if args.by else {})
    result = _COMMANDS[args.command](args, options)
    if args.html:
        text = (
            result.to_html()
            if hasattr(result, "to_html")
            else page("Comparison of models", as_html(result.sections()))
        )
        write_text(args.html, text)
    return _shown(result, args)
