"""The `survjax` command."""

import argparse
import gc
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from .. import datasets
from ..backend.options import NO_UNROLLING
from ..base.errors import FitError, InputError, SurvjaxNote
from ..base.text import as_html
from ..cache import compilation_cache
from ..data.survival_data import SurvivalData
from ..models.aalen import aalen
from ..models.aft.fit import aft
from ..models.cox.fit import TIES, cox
from ..models.fit import Fit
from ..models.lin_ying import lin_ying
from ..numerics.laws import LAWS
from ..replicate.intervals import METHODS
from ..report.explain import DEFAULT_INTERVAL, explain
from ..report.page import page, version
from ..tables import from_formula
from ..validation.compare import compare

_MODELS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "cox": (cox, ("ties",)),
    "aft": (aft, ("dist",)),
    "lin-ying": (lin_ying, ()),
    "aalen": (aalen, ("method", "bandwidth", "ridge")),
}
_EXAMPLES = """examples:
  survjax explain veteran "Surv(time, status) ~ age + karno + strata(celltype)" --bootstrap 2000
  survjax explain trial.xlsx "Surv(last_seen - entry, status == 2) ~ age" --html report.html
  survjax explain pbc "Surv(time, status) ~ age + log(bili)" --model aft --measures all --json
  survjax explain pbc "Surv(time, status) ~ age + log(bili)" --given age
  survjax explain tumours "Surv(start, stop, status) ~ trt + earlier" --cluster id
  survjax compare pbc "Surv(time, status) ~ age" "Surv(time, status) ~ age + log(bili)"
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"survjax: error: {message} (see `{self.prog} --help`)\n")


def _number_or_rule(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _add_options(parser: argparse.ArgumentParser, replicates: int) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--model", choices=_MODELS, default="cox", help="default: cox")
    add("--ties", choices=TIES, help="for cox; default: efron")
    add("--dist", metavar="D", help=f"for aft: {', '.join(LAWS)}; default: lognormal")
    add("--method", choices=("ols", "expanded", "wls", "ridge"), help="for aalen; default: ols")
    add("--bandwidth", type=_number_or_rule, metavar="B", help="for --method wls: a number or ise")
    add(
        "--ridge",
        type=_number_or_rule,
        metavar="R",
        help="for --method ridge: a number, lcurve or gcv",
    )
    add("--weights", metavar="COLUMN", help="case weights")
    add("--cluster", metavar="COLUMN", help="the subject id, when a subject has several rows")
    add = parser.add_argument_group("measures").add_argument
    add("--measures", metavar="a,b|all", help="function names, such as rank_r2,concordance")
    add("--horizon", type=float, metavar="T", help="for the measures that take one")
    add(
        "--bootstrap",
        type=int,
        default=replicates,
        metavar="N",
        help=f"replicates; default: {replicates}",
    )
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--level", type=float, default=0.95, metavar="L", help="default: 0.95")
    add("--interval", choices=METHODS, help="default: normal; for compare, percentile")
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    add("--encoding", metavar="NAME", help="the code page, such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the data frame of an R file")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print strict JSON")
    add("--html", metavar="FILE", type=Path, help="also write one self-contained page")
    add("--no-cache", action="store_true", help="do not keep compiled code between runs")


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="survjax",
        description="How much of survival does a model explain, and how sure is that?",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"survjax {version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    one = commands.add_parser("explain", help="fit one model and measure what it explains", **style)
    several = commands.add_parser("compare", help="compare models on the same subjects", **style)
    for command, count in (one, 1), (several, "+"):
        command.add_argument(
            "file", metavar="FILE", help=f"a table, or one of: {', '.join(datasets.NAMES)}"
        )
        command.add_argument("formulas", metavar="FORMULA", nargs=count, help="in R's spelling")  # type: ignore[arg-type]
    one.add_argument(
        "--given",
        metavar="a,b",
        action="append",
        help="terms to take as given, for partial measures",
    )
    _add_options(one, 0)
    _add_options(several, 1000)
    return parser


def _load(args: argparse.Namespace, formula: str) -> SurvivalData:
    bundled = args.file in datasets.NAMES and not Path(args.file).is_file()
    options = {
        name: getattr(args, name)
        for name in ("weights", "cluster", "decimal", "dayfirst", "encoding", "sheet")
    }
    return from_formula(formula, datasets.load(args.file) if bundled else args.file, **options)


def _fit(args: argparse.Namespace, formula: str) -> Fit:
    function, own = _MODELS[args.model]
    for model, (_, names) in _MODELS.items():
        for name in names:
            if getattr(args, name) is not None and name not in own:
                raise InputError(f"--{name} belongs to --model {model}, not to {args.model}.")
    return function(
        _load(args, formula),
        **{name: getattr(args, name) for name in own if getattr(args, name) is not None},
    )


def _terms(listed: list[str] | None) -> list[str] | None:
    from ..tables.formula.syntax import split_top

    return listed and [term for text in listed for term in split_top(text, ",")]


def _run(args: argparse.Namespace) -> str:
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
    result: Any
    if args.command == "explain":
        result = explain(
            _fit(args, args.formulas[0]),
            given=_terms(args.given),
            interval=args.interval or DEFAULT_INTERVAL,
            **options,
        )
    else:
        result = compare(
            {formula: _fit(args, formula) for formula in args.formulas},
            interval=args.interval or "percentile",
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


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command: results go to stdout and notes to stderr; bad input exits with 2."""
    args = _parser().parse_args(argv)
    try:
        with (
            warnings.catch_warnings(record=True) as caught,
            compilation_cache(not args.no_cache, caught),
        ):
            warnings.simplefilter("always", UserWarning)
            output = _run(args)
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
    os.environ.setdefault("XLA_FLAGS", NO_UNROLLING)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # source lines for each operation
    gc.freeze()
    gc.set_threshold(1_000_000)
    code = main()
    sys.stderr.flush()
    os._exit(code)  # all is written, and Python would take 0.3 s to free JAX's caches
