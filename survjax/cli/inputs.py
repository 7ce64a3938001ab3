"""From the command's options to a table, its data and a fit."""

import argparse
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

from .. import _exports, datasets
from ..base.errors import InputError
from ..base.inputs import TableLike
from ..data.survival_data import SurvivalData
from ..handover.load import load
from ..models.fit import Fit
from ..models.model import Model
from ..tables import from_formula
from ..tables.formula.syntax import split_terms
from .parser import MODEL_OPTIONS, model_names


class Reading(TypedDict):
    """The answers to what a file leaves ambiguous, as the readers' keywords."""

    decimal: str | None
    dayfirst: bool | None
    encoding: str | None
    sheet: str | None


def reading(args: argparse.Namespace) -> Reading:
    return Reading(
        decimal=args.decimal, dayfirst=args.dayfirst, encoding=args.encoding, sheet=args.sheet
    )


def table_named(name: str) -> TableLike:
    """A bundled data set, unless a file has the same name."""
    if name in datasets.NAMES and not Path(name).is_file():
        return datasets.load(name)
    return name


def read_data(args: argparse.Namespace, formula: str) -> SurvivalData:
    return from_formula(
        formula,
        table_named(args.file),
        weights=args.weights,
        weight_type=args.weight_type,
        cluster=args.cluster,
        censored=args.censored,
        censoring_model=args.censoring_model,
        **reading(args),
    )


def listed_terms(lists: list[str] | None) -> list[str] | None:
    """The terms of an option that may be repeated, and may list several each time."""
    if lists is None:
        return None
    return [term for text in lists for term in split_terms(text)]


def fitting_function(model: str) -> Callable[..., Fit]:
    return getattr(_exports, model.replace("-", "_"))


def takes(model: str, option: str) -> bool:
    return option in inspect.signature(fitting_function(model)).parameters


def model_options(args: argparse.Namespace, model: str) -> dict[str, object]:
    """The options that were given for the model, which must be its own."""
    given: dict[str, object] = {}
    for name in MODEL_OPTIONS:
        value = vars(args).get(name)  # `select` lacks those of Aalen's model
        if value is not None:
            given[name] = listed_terms(value) if name == "varying" else value
    for name in given:
        if not takes(model, name):
            owners = sorted((other for other in model_names() if takes(other, name)), key=len)
            raise InputError(f"--{name} belongs to --model {' or '.join(owners)}, not to {model}.")
    return given


def fitted(args: argparse.Namespace, formula: str) -> Fit:
    usual = "cox" if args.censored is None else "cause-specific"
    model = args.model or usual
    options = model_options(args, model)
    if takes(model, "cause"):
        options["cause"] = args.cause
    return fitting_function(model)(read_data(args, formula), **options)


def first_given(args: argparse.Namespace, *names: str) -> str | None:
    return next((name for name in names if getattr(args, name) is not None), None)


def saved_model(args: argparse.Namespace, *unusable: str) -> Model:
    """The one that stands in place of the table. It refuses a fit's options, and these others."""
    of_a_fit = ("censored", "censoring_model", "weights", "cluster", *MODEL_OPTIONS)
    unused = first_given(args, "model", "on", *unusable, *of_a_fit)
    if unused:
        raise InputError(f"A saved model is used as it is, without --{unused.replace('_', '-')}.")
    return load(args.file, **reading(args))
