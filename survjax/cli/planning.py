"""`survjax sample-size`."""

import argparse
from typing import Any

from ..base.errors import InputError, check_count
from ..simulation.common_cases import SearchOptions, for_power, for_width
from ..simulation.sample_size import expected, planned, sample_size

_SIMULATED = ("runs", "seed")
_OF_A_MODEL = ("r2", "concordance", "measure", "parameters")
_OPTIONS = (*_OF_A_MODEL, *_SIMULATED, "horizon", "shrinkage", "margin", "power")


def _given(
    args: argparse.Namespace, case: str, needed: tuple[str, ...], *allowed: str
) -> dict[str, Any]:
    given = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    for name in _OPTIONS:
        if name in needed and name not in given:
            raise InputError(f"The sample size for {case} needs --{name}.")
        if name in given and name not in needed + allowed:
            raise InputError(f"The sample size for {case} does not use --{name}.")
    return given


def plan(args: argparse.Namespace) -> Any:
    study = planned(args.rate, args.follow_up, args.horizon)
    options: SearchOptions = {
        "runs": 1000 if args.runs is None else args.runs,
        "key": args.seed or 0,
    }
    if args.hazard_ratio is not None:
        power = _given(args, "a hazard ratio", (), "power", *_SIMULATED).get("power", 0.8)
        return for_power(study, args.hazard_ratio, power, **options)
    if args.width is not None:
        _given(args, "an interval's width", ("parameters",), "horizon", *_OF_A_MODEL, *_SIMULATED)
        check_count("parameters", args.parameters)
        name, value = expected(args.r2, args.concordance, args.measure or "cox_snell")
        return for_width(study, name, value, args.parameters, args.width, **options)
    needed = "parameters", "horizon"
    given = _given(args, "a prediction model", needed, "shrinkage", "margin", *_OF_A_MODEL)
    return sample_size(rate=args.rate, follow_up=args.follow_up, **given)
