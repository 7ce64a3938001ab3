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
    for kind, message in dict.fromkeys(
        ("note" if w.category is SurvjaxNote else "warning", str(w.message)) for w in caught
    ):
        print(f"survjax: {kind}: {message}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def program() -> NoReturn:
    """`main` as a whole process, which is short and spends most of its time compiling.

    These settings hold for the process, so the library cannot make them.
    """
    prepare_short_process()
    sys.exit(main())
