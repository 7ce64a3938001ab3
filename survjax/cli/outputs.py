"""The files that the command writes, which are checked before any work is done."""

import argparse
from pathlib import Path

from ..base.errors import InputError

_OUTPUTS = {"html": "report", "save": "model", "output": "table"}  # each flag, and what it writes


def names_saved_model(args: argparse.Namespace) -> bool:
    """In `survjax validate model.json FILE`, the model and the table each move up a place."""
    return args.file.lower().endswith(".json")


def _input_files(args: argparse.Namespace) -> list[Path]:
    options = vars(args)  # each command has only some of them
    names = [args.file, options.get("on"), options.get("model_file")]
    if names_saved_model(args) and "formulas" in options:
        names.append(args.formulas[0])
    return [Path(name) for name in names if name and Path(name).exists()]


def check_outputs(args: argparse.Namespace) -> None:
    inputs = _input_files(args)
    written = []
    for flag, what in _OUTPUTS.items():
        path = vars(args).get(flag)
        if path is None:
            continue
        if not path.parent.is_dir():
            raise InputError(f"There is no folder '{path.parent}' for the {what}.")
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(f"--{flag} names the data file, which it would overwrite.")
        if path.resolve() in written:
            raise InputError("--html and --save name the same file.")
        written.append(path.resolve())
