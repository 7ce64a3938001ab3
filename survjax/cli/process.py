"""The command as a process: its exit codes, notes and output."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from ..backend.environment import prepare_short_process
from .parser import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command: results go to stdout and notes to stderr; bad input exits with 2."""
    args = parser().parse_args(argv)
    # These load JAX, for which --help and a mistyped option should not wait.
    from ..backend import store
    from ..base.errors import FitError, InputError, SurvjaxNote
    from .commands import run

    try:
        with (
            warnings.catch_warnings(record=True) as caught,
            store.switched(not args.no_cache),
        ):
            warnings.simplefilter("always", UserWarning)
            output = run(args)
    except (InputError, FitError, OSError, MemoryError) as error:
        print(f"survjax: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("survjax: interrupted", file=sys.stderr)
        return 130
    remarks = []
    for warning in caught:
        kind = "note" if warning.category is SurvjaxNote else "warning"
        remarks.append(f"survjax: {kind}: {warning.message}")
    for remark in dict.fromkeys(remarks):  # each once
        print(remark, file=sys.stderr)
    _print(output)
    return 0


def _print(output: str) -> None:
    # A terminal's encoding may lack the Greek letters, or those of a column's name.
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # A reader such as `head` has left. Python flushes again at exit, which would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def program() -> NoReturn:
    """`main` as a whole process, which is short and spends most of its time compiling.

    These settings hold for the process, so the library cannot make them.
    """
    prepare_short_process()
    sys.exit(main())
