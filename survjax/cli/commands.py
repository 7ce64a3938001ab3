"""What the command does with its parsed options."""

import argparse
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import _exports, datasets
from ..base.errors import InputError
from ..base.text import as_html
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..report.explain import explain
from ..report.page import page
from ..tables import from_formula
from ..tables.formula.syntax import split_terms
from ..validation.compare import compare
from .parser import MODEL_OPTIONS, model_names


def _load(args: argparse.Namespace, formula: str) -> SurvivalData:
    bundled = args.file in datasets.NAMES and not Path(args.file).is_file()
    options = {
        name: getattr(args, name)
        for name in (
            "weights",
            "weight_type",
            "cluster",
            "decimal",
            "dayfirst",
            "encoding",
            "sheet",
        )
    }
    return from_formula(formula, datasets.load(args.file) if bundled else args.file, **options)


def _model(name: str) -> Callable[..., Fit]:
    return getattr(_exports, name.replace("-", "_"))


def _fit(args: argparse.Namespace, formula: str) -> Fit:
    given = {name: getattr(args, name) for name in MODEL_OPTIONS if getattr(args, name) is not None}
    for name in given:
        takers = [m for m in model_names() if name in inspect.signature(_model(m)).parameters]
        if args.model not in takers:
            raise InputError(
                f"--{name} belongs to --model {' or '.join(takers)}, not to {args.model}."
            )
    return _model(args.model)(_load(args, formula), **given)


def _terms(listed: list[str] | None) -> list[str] | None:
    return listed and [term for text in listed for term in split_terms(text)]


def run(args: argparse.Namespace) -> str:
    if not 0 <= args.seed <= np.iinfo(np.int64).max:
        raise InputError("--seed must be a whole number from 0 to 2^63 - 1.")
    if args.html and not args.html.parent.is_dir():
        raise InputError(f"There is no folder '{args.html.parent}' for the report.")
    if (
        args.html
        and args.html.exists()
        and Path(args.file).exists()
        and args.html.samefile(args.file)
    ):
        raise InputError("--html names the data file, which it would overwrite.")
    options = {
        name: getattr(args, name) for name in ("measures", "bootstrap", "horizon", "level")
    } | {"key": args.seed}
    if args.by and not args.bootstrap:
        raise InputError("--by needs --bootstrap.")
    options |= {"by": args.by} if args.by else {}
    result: Any
    if args.command == "explain":
        result = explain(
            _fit(args, args.formulas[0]),
            given=_terms(args.given),
            interval=args.interval,
            **options,
        )
    else:
        result = compare(
            {formula: _fit(args, formula) for formula in args.formulas},
            interval=args.interval,
            **options,
        )
    if args.html:
        text = (
            result.to_html()
            if args.command == "explain"
            else page("Comparison of models", as_html(result.sections()))
        )
        args.html.write_text(text, encoding="utf-8")
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) if args.json else repr(result)
