"""`survjax sample-size`."""

import argparse

from ..base.errors import InputError, check_count
from ..simulation.common_cases import for_power, for_width
from ..simulation.required_n import RequiredN
from ..simulation.sample_size import SampleSize, expected, planned, sample_size

_SIMULATED = ("runs", "seed")
_OF_A_MODEL = ("r2", "concordance", "measure", "parameters")
_OPTIONS = (*_OF_A_MODEL, *_SIMULATED, "horizon", "shrinkage", "margin", "power")


def _check_options(
    args: argparse.Namespace, case: str, *, needed: tuple[str, ...], allowed: tuple[str, ...]
) -> None:
    for name in _OPTIONS:
        is_given = getattr(args, name) is not None
        if name in needed and not is_given:
            raise InputError(f"The sample size for {case} needs --{name}.")
        if is_given and name not in needed + allowed:
            raise InputError(f"The sample size for {case} does not use --{name}.")


def plan(args: argparse.Namespace) -> SampleSize | RequiredN:
    """By simulation for a hazard ratio or an interval's width; otherwise by Riley's criteria."""
    study = planned(args.rate, args.follow_up, args.horizon)
    runs = 1000 if args.runs is None else args.runs
    key = args.seed or 0

    if args.hazard_ratio is not None:
        _check_options(args, "a hazard ratio", needed=(), allowed=("power", *_SIMULATED))
        power = 0.8 if args.power is None else args.power
        return for_power(study, args.hazard_ratio, power, runs=runs, key=key)

    if args.width is not None:
        allowed = ("horizon", *_OF_A_MODEL, *_SIMULATED)
        _check_options(args, "an interval's width", needed=("parameters",), allowed=allowed)
        check_count("parameters", args.parameters)
        name, value = expected(args.r2, args.concordance, args.measure or "cox_snell")
        return for_width(study, name, value, args.parameters, args.width, runs=runs, key=key)

    _check_options(
        args,
        "a prediction model",
        needed=("parameters", "horizon"),
        allowed=("shrinkage", "margin", *_OF_A_MODEL),
    )
    # Only those that were given, so that the function's own defaults hold.
    given = {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
    return sample_size(rate=args.rate, follow_up=args.follow_up, **given)
