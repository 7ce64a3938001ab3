"""What the command does with its parsed options."""

import argparse
import functools
import json
import warnings
from collections.abc import Callable, Mapping
from typing import NotRequired, Protocol, TypedDict

import numpy as np

from ..base.choices import SCHEMES
from ..base.errors import InputError, warn
from ..base.files import write_text
from ..base.inputs import TableLike
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..report.compare import compare
from ..report.explain import explain
from ..report.presented import Presented
from ..report.selection_report import SelectionReport
from ..report.validate import validate
from ..selection.result import require_linear
from ..selection.select import select
from .inputs import (
    first_given,
    fitted,
    fitting_function,
    listed_terms,
    model_options,
    read_data,
    saved_model,
    table_named,
    takes,
)
from .outputs import check_outputs, names_saved_model
from .parser import MODEL_OPTIONS
from .planning import plan
from .predicting import predicted_table
from .ranking import ranked


class _Measuring(TypedDict):
    """The keywords that `explain`, `compare`, `validate` and a selection's report share."""

    bootstrap: int
    horizon: float | None
    level: float
    key: int
    by: NotRequired[str]  # left out if not given, since the functions' defaults differ


def _measuring(args: argparse.Namespace) -> _Measuring:
    options = _Measuring(
        bootstrap=args.bootstrap, horizon=args.horizon, level=args.level, key=args.seed
    )
    if args.by:
        options["by"] = args.by
    return options


def _other_subjects(args: argparse.Namespace) -> TableLike | None:
    return None if args.on is None else table_named(args.on)


def _save_if_asked(args: argparse.Namespace, fit: Fit) -> None:
    """Called once the report is made, so that a command that fails leaves no file."""
    if args.save:
        fit.save(args.save, horizons=args.horizon if args.horizon_only else None)


def _explain(args: argparse.Namespace) -> Presented:
    given = listed_terms(args.given)
    fit = fitted(args, args.formulas[0])
    report = explain(
        fit,
        given=given,
        weighting=args.weighting,
        measures=args.measures,
        interval=args.interval,
        cause=args.cause,
        **_measuring(args),
    )
    _save_if_asked(args, fit)
    return report


def _compare(args: argparse.Namespace) -> Presented:
    fits = {formula: fitted(args, formula) for formula in args.formulas}
    return compare(
        fits,
        data=_other_subjects(args),
        measures=args.measures,
        interval=args.interval,
        cause=args.cause,
        **_measuring(args),
    )


def _data_with_predictions(args: argparse.Namespace, flag: str) -> SurvivalData:
    """The outcomes, with the column that --risk or --probability names as their offset.

    As a part of the formula, a row without a prediction is dropped like any other. The user wrote
    no offset, so the messages must not speak of one.
    """
    if args.model or args.save or first_given(args, *MODEL_OPTIONS):
        raise InputError(f"--{flag} scores a column, so no model is fitted.")
    formula = args.formulas[0]
    column = getattr(args, flag)
    term = f"offset(`{column}`)"
    operator = "+" if "~" in formula else "~"
    try:
        with warnings.catch_warnings(record=True) as caught:
            data = read_data(args, f"{formula} {operator} {term}")
    except InputError as error:
        raise InputError(str(error).replace(term, f"--{flag} {column}")) from None
    for warning in caught:
        warn(str(warning.message).replace(term, column), warning.category)
    if data.p or "offset(" in formula:
        raise InputError(f"With --{flag} the formula has no terms: write `Surv(time, status) ~ 1`.")
    return data


def _validate(args: argparse.Namespace) -> Presented:
    """Of a saved model, of a column of predictions, or of a model that is fitted here."""
    validated = functools.partial(
        validate,
        cause=args.cause,
        calibration_method=args.calibration_method,
        folds=args.folds,
        start=args.start,
        within=args.within,
        time_unit=args.time_unit,
        resample=args.resample,
        **_measuring(args),
    )
    if names_saved_model(args):
        model = saved_model(args, "save", "risk", "probability")
        return validated(model, data=table_named(args.formulas[0]))
    if args.probability is not None:
        data = _data_with_predictions(args, "probability")
        return validated(data, probability=data.offset)
    if args.risk is not None:
        data = _data_with_predictions(args, "risk")
        return validated(data, risk=data.offset)
    fit = fitted(args, args.formulas[0])
    report = validated(fit, data=_other_subjects(args))
    _save_if_asked(args, fit)
    return report


def _select(args: argparse.Namespace) -> Presented:
    data = read_data(args, args.formulas[0])
    model = args.model or "cox"
    if not takes(model, "lasso"):
        raise InputError(
            "`select` takes --model cox, aft, lin-ying, royston-parmar or gamma-frailty."
        )
    if data.causes or args.cause:
        data = data.for_cause(args.cause)
    options = model_options(args, model)
    if args.selection != "stepwise":
        # The fit only names the model, and a lasso that shuts out every column fits at any width.
        options["lasso"] = 1e15
    fit = require_linear(fitting_function(model)(data, **options))
    selection = select(fit, args.selection, force=listed_terms(args.force) or (), key=args.seed)
    chosen = selection.fit
    report = SelectionReport.of(selection, **_measuring(args))
    _save_if_asked(args, chosen)
    return report


_REPORTS: dict[str, Callable[[argparse.Namespace], Presented]] = {
    "explain": _explain,
    "compare": _compare,
    "importance": ranked,
    "validate": _validate,
    "select": _select,
}


class _Result(Protocol):
    def to_dict(self) -> Mapping[str, object]: ...


def _shown(result: _Result, args: argparse.Namespace) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else repr(result)


def run(args: argparse.Namespace) -> str:
    """Do the work, write any files, and give what to print."""
    if args.command == "predict":
        check_outputs(args)
        return predicted_table(args)
    if not 0 <= (args.seed or 0) <= np.iinfo(np.int64).max:
        raise InputError("--seed must be a whole number from 0 to 2^63 - 1.")
    if args.command == "sample-size":
        return _shown(plan(args), args)
    check_outputs(args)
    can_save = "save" in args
    if can_save and args.horizon_only and not (args.save and args.horizon):
        raise InputError("--horizon-only needs --save and --horizon.")
    if args.by in SCHEMES and args.bootstrap == 0:
        raise InputError("--by needs --bootstrap.")
    report = _REPORTS[args.command](args)
    if args.html:
        write_text(args.html, report.to_html())
    return _shown(report, args)
