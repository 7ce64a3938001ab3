"""`survjax importance`: the losses or shares of a model's terms, or of groups of its variables."""

import argparse

from ..base.errors import InputError
from ..report.importance import importance
from ..report.presented import Presented
from ..report.shares_report import SharesReport
from ..tables.formula.syntax import split_terms
from ..validation.shapley import shapley
from .inputs import first_given, fitted, saved_model, table_named
from .outputs import names_saved_model
from .parser import IMPORTANCE_REPLICATES


def _groups(args: argparse.Namespace) -> dict[str, list[str]] | None:
    """Without `NAME=`, a group is named by its variables."""
    if args.group is None:
        return None
    groups = {}
    for text in args.group:
        name, sign, listed = (part.strip() for part in text.partition("="))
        members = split_terms(listed if sign else name)
        if not name:
            raise InputError(f"--group '{text}' has no name; write it as clinical=age,stage.")
        if name in groups:
            raise InputError(f"Two groups are named '{name}'.")
        groups[name] = [member.strip("`") for member in members if member]
    return groups


def _shares(args: argparse.Namespace) -> Presented:
    if names_saved_model(args):
        raise InputError("--shares refits the model, so it needs a table and a formula.")
    unused = first_given(args, "on", "permutations", "by")
    if unused or args.interval != "noncentral":
        raise InputError(f"--shares does not go with --{unused or 'interval'}.")
    found = shapley(
        fitted(args, args.formulas[0]),
        args.measures or "rank_r2",
        groups=_groups(args),
        bootstrap=args.bootstrap or 0,
        key=args.seed,
        horizon=args.horizon,
        cause=args.cause,
        level=args.level,
    )
    return SharesReport(found)


def ranked(args: argparse.Namespace) -> Presented:
    if args.shares:
        return _shares(args)
    is_saved = names_saved_model(args)
    other = args.formulas[0] if is_saved else args.on
    if args.permutations is not None and other is None:
        raise InputError("--permutations needs other subjects; name them with --on.")
    return importance(
        saved_model(args) if is_saved else fitted(args, args.formulas[0]),
        groups=_groups(args),
        measures=args.measures or "rank_r2",
        data=None if other is None else table_named(other),
        permutations=args.permutations,
        bootstrap=IMPORTANCE_REPLICATES if args.bootstrap is None else args.bootstrap,
        key=args.seed,
        horizon=args.horizon,
        level=args.level,
        interval=args.interval,
        by=args.by or "auto",
        cause=args.cause,
    )
