"""The command's options. Nothing here loads JAX, so help and mistakes are answered at once."""

import argparse
import ast
from pathlib import Path
from typing import NoReturn

from ..base.choices import (
    AALEN_METHODS,
    CALIBRATIONS,
    DATA_SETS,
    DISTRIBUTION_NAMES,
    INTERVALS,
    LINEAR,
    SCHEMES,
    SELECTIONS,
    SPLINE_SCALES,
    TIES,
    WEIGHT_TYPES,
    WEIGHTINGS,
)
from ..base.version import version

# Each goes to a model that takes it.
MODEL_OPTIONS = ("ties", "dist", "method", "bandwidth", "ridge", "knots", "scale", "varying")
IMPORTANCE_REPLICATES = 200
_EXAMPLES = """examples:
  survjax explain veteran "Surv(time, status) ~ age + karno + strata(celltype)" --bootstrap 2000
  survjax explain trial.xlsx "Surv(last_seen - entry, status == 2) ~ age" --html report.html
  survjax explain pbc "Surv(time, status) ~ age + log(bili)" --model aft --measures all --json
  survjax explain pbc "Surv(time, status) ~ age + log(bili)" --given age
  survjax explain tumours "Surv(start, stop, status) ~ trt + earlier" --cluster id
  survjax compare pbc "Surv(time, status) ~ age" "Surv(time, status) ~ age + log(bili)"
  survjax importance pbc "Surv(time, status) ~ trt * age + log(bili) + albumin" --html ranks.html
  survjax validate rotterdam "Surv(years, event) ~ size_class + nodes" --horizon 5 --on gbsg
  survjax explain veteran "Surv(time, status) ~ age + karno" --save model.json
  survjax validate model.json veteran --horizon 90 --by celltype
  survjax predict model.json veteran --horizon 90,180 --output risks.csv
  survjax select veteran "Surv(time, status) ~ ." --method stepwise --force trt
  survjax explain mgus "Surv(time, cause) ~ age + mspike" --censored censored
  survjax sample-size --concordance 0.7 --parameters 20 --rate 0.065 --follow-up 2 --horizon 2
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"survjax: error: {message} (see `{self.prog} --help`)\n")


def model_names() -> list[str]:
    """The fitting functions that the package exports, read from its list of exports.

    The file is parsed and not imported, since importing it would load JAX.
    """
    exports = ast.parse(Path(__file__).parents[1].joinpath("_exports.py").read_text("utf-8"))
    return [
        alias.name.replace("_", "-")
        for line in exports.body
        if isinstance(line, ast.ImportFrom) and str(line.module).startswith("models.")
        for alias in line.names
        if alias.name.islower()  # the others are the fits' classes
    ]


def _number_or_rule(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _count_or_times(text: str) -> int | list[float]:
    try:
        return int(text) if text.isdigit() else [float(time) for time in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give a count, or times such as 1.5,4") from None


def _time_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _times(text: str) -> float | list[float]:
    try:
        return [float(time) for time in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("give a time, or times such as 1,2.5") from None


def _add_model(parser: argparse.ArgumentParser, *, selects: bool = False) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--model", choices=model_names(), help="default: cox, or with --censored cause-specific")
    add("--ties", choices=TIES, help="for cox and gamma-frailty; default: efron")
    add(
        "--knots",
        type=_count_or_times,
        metavar="K",
        help="for royston-parmar: how many inner knots, or their times; default: 2",
    )
    add("--scale", choices=SPLINE_SCALES, help="for royston-parmar; default: hazard")
    add("--varying", metavar="a,b", action="append", help="for royston-parmar: effects that vary")
    add("--dist", metavar="D", help=f"for aft: {', '.join(DISTRIBUTION_NAMES)}; default: lognormal")
    if selects:  # `select` takes no Aalen model, so its --method is free to name the selection
        add(
            "--method", dest="selection", choices=SELECTIONS, default="lasso", help="default: lasso"
        )
        add("--force", metavar="a,b", action="append", help="terms to keep")
    else:
        add("--method", choices=AALEN_METHODS, help="for aalen; default: ols")
        add(
            "--bandwidth",
            type=_number_or_rule,
            metavar="B",
            help="for --method wls: a number or ise",
        )
        add(
            "--ridge",
            type=_number_or_rule,
            metavar="R",
            help="for --method ridge: a number, lcurve or gcv",
        )
    add(
        "--censored",
        metavar="VALUE",
        action="append",
        help="the status holds causes, and this value is censoring; repeat it for several",
    )
    add("--censoring-model", metavar="TERMS", help="what censoring depends on, such as '~ age'")
    add("--cause", metavar="VALUE", help="the cause to report on; by default each")
    add("--weights", metavar="COLUMN", help="case weights")
    add("--weight-type", choices=WEIGHT_TYPES, help="default: counts, if all are whole")
    add("--cluster", metavar="COLUMN", help="the subject id, when a subject has several rows")


def _replicates(text: str) -> int | str:
    if text == LINEAR:
        return text
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is no whole number, nor {LINEAR}") from None


def _add_measures(
    parser: argparse.ArgumentParser,
    *,
    replicates: int | str,
    validates: bool = False,
    chooses_measures: bool = False,
) -> None:
    add = parser.add_argument_group("measures").add_argument
    if validates:
        add("--horizon", type=_times, metavar="T[,T]", help="default: the median event time")
    else:
        add("--horizon", type=float, metavar="T", help="for the measures that take one")
    add(
        "--bootstrap",
        type=_replicates,
        default=replicates if isinstance(replicates, int) else None,
        metavar="N",
        help=f"replicates, or {LINEAR}; default: {replicates}",
    )
    if validates:  # here --by names subgroups, so the bootstrap's scheme is --resample
        add("--by", metavar="COLUMN", help="for the figures in each subgroup")
        add("--resample", choices=SCHEMES, help="what the bootstrap draws; default: auto")
        add("--folds", metavar="COLUMN", help="for --by: leave each of its levels out in turn")
        add("--time-unit", metavar="WORD", help="for the report, such as years")
    else:
        add(
            "--by",
            choices=SCHEMES,
            help="what the bootstrap draws; set is whole strata; default: auto",
        )
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--level", type=float, default=0.95, metavar="L", help="default: 0.95")
    if chooses_measures:
        add("--measures", metavar="a,b|all", help="function names, such as rank_r2,concordance")
        add(
            "--interval",
            choices=INTERVALS,
            default="noncentral",
            help="default: noncentral, which allows for the fitting",
        )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    add("--encoding", metavar="NAME", help="the code page, such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the data frame of an R file")


def _add_output(parser: argparse.ArgumentParser, *, page: bool) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print strict JSON")
    if page:
        add("--html", metavar="FILE", type=Path, help="also write one self-contained page")
    add("--no-cache", action="store_true", help="do not keep compiled code between runs")


def _add_saving(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--save", metavar="FILE", type=Path, help="write the model as JSON")
    parser.add_argument("--horizon-only", action="store_true", help="save no other times")


def _add_table_and_formulas(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=f"a table, or one of: {', '.join(DATA_SETS)}")
    add("formulas", metavar="FORMULA", nargs="+" if several else 1, help="in R's spelling")


def _explain(parser: argparse.ArgumentParser) -> None:
    _add_saving(parser)
    _add_table_and_formulas(parser)
    parser.add_argument(
        "--given",
        metavar="a,b",
        action="append",
        help="terms to take as given, for partial measures",
    )
    parser.add_argument(
        "--weighting",
        choices=WEIGHTINGS,
        help="of the subjects in time_r2; failing suits rare events",
    )
    _add_model(parser)
    _add_measures(parser, replicates=0, chooses_measures=True)
    _add_reading(parser)
    _add_output(parser, page=True)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--on", metavar="FILE", help="compare on these other subjects")
    _add_table_and_formulas(parser, several=True)
    _add_model(parser)
    _add_measures(parser, replicates="1000, or linear for large data", chooses_measures=True)
    _add_reading(parser)
    _add_output(parser, page=True)


def _importance(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "A saved model needs no formula, and has its variables permuted: "
        "survjax importance model.json FILE"
    )
    _add_table_and_formulas(parser)
    add = parser.add_argument
    add(
        "--group",
        metavar="NAME=a,b",
        action="append",
        help="rank groups of variables, adjusted for those in none; repeat it for each",
    )
    add("--shares", action="store_true", help="give Shapley's shares in place of the losses")
    add("--on", metavar="FILE", help="evaluate on these other subjects")
    add("--permutations", type=int, metavar="N", help="permute so often, and do not refit")
    _add_model(parser)
    usual = f"{IMPORTANCE_REPLICATES}, or with --shares 0"  # which refit thousands of sub-models
    _add_measures(parser, replicates=usual, chooses_measures=True)
    _add_reading(parser)
    _add_output(parser, page=True)


def _validate(parser: argparse.ArgumentParser) -> None:
    parser.description = "A saved model needs no formula: survjax validate model.json FILE"
    _add_saving(parser)
    _add_table_and_formulas(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--on", metavar="FILE", help="validate on these other subjects")
    add("--probability", metavar="COLUMN", help="score these chances of the event by the horizon")
    add("--risk", metavar="COLUMN", help="score this column; larger means an earlier event")
    parser.add_argument(
        "--calibration-method",
        choices=CALIBRATIONS,
        help="default: cox for a Cox model without strata, and otherwise binomial",
    )
    add = parser.add_argument
    add("--start", type=float, metavar="T", help="a landmark, from which time is counted")
    add(
        "--within",
        type=_times,
        metavar="T[,T]",
        help="in place of --horizon: the time after --start, or after each subject's entry",
    )
    _add_model(parser)
    _add_measures(parser, replicates="500, or linear for large data", validates=True)
    _add_reading(parser)
    _add_output(parser, page=True)


def _select(parser: argparse.ArgumentParser) -> None:
    _add_saving(parser)
    _add_table_and_formulas(parser)
    _add_model(parser, selects=True)
    _add_measures(parser, replicates=200)
    _add_reading(parser)
    _add_output(parser, page=True)


def _sample_size(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the study").add_argument
    add("--rate", type=float, required=True, help="events for each unit of time at risk")
    add("--follow-up", type=float, required=True, metavar="T", help="the mean time at risk")
    add = parser.add_argument_group("a prediction model, by Riley's criteria").add_argument
    add("--parameters", type=int, metavar="P", help="how many coefficients are considered")
    add("--horizon", type=float, metavar="T", help="the time by which risks are predicted")
    add("--r2", type=float, help="the value of --measure to expect")
    add("--measure", metavar="NAME", help="default: cox_snell")
    add("--concordance", type=float, metavar="C", help="Harrell's C, in place of --r2")
    add("--shrinkage", type=float, metavar="S", help="default: 0.9")
    add("--margin", type=float, metavar="M", help="of the overall risk; default: 0.05")
    group = parser.add_argument_group("or by simulation")
    add = group.add_mutually_exclusive_group().add_argument
    add("--width", type=float, metavar="W", help="for an interval of the measure this wide")
    add("--hazard-ratio", type=float, metavar="HR", help="to detect this between two equal arms")
    group.add_argument("--power", type=float, help="default: 0.8")
    group.add_argument("--runs", type=int, metavar="N", help="at each size; default: 1000")
    group.add_argument("--seed", type=int, metavar="S", help="default: 0")
    _add_output(parser, page=False)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model_file", metavar="MODEL", help="a file from --save")
    add("file", metavar="FILE", help="a table of new subjects")
    when = parser.add_mutually_exclusive_group(required=True).add_argument
    when("--horizon", type=_times, metavar="T[,T]", help="the risk's time")
    when("--within", type=_times, metavar="T[,T]", help="the risk's time, after the start")
    add(
        "--start",
        type=_time_or_column,
        metavar="T|COLUMN",
        help="when the subject is still event-free; with --within, by default each row's entry",
    )
    add("--cause", metavar="VALUE", help="with competing risks, the cause")
    add("--level", type=float, default=0.95, metavar="L", help="default: 0.95")
    add("--times", action="store_true", help="add the median and restricted mean times")
    add("--output", metavar="FILE", type=Path, help="write a CSV or .xlsx file, and do not print")
    add("--no-cache", action="store_true", help="do not keep compiled code between runs")
    _add_reading(parser)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="survjax",
        description="How much of survival does a model explain, and how sure is that?",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"survjax {version()}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            epilog=top.epilog,
            formatter_class=top.formatter_class,
            allow_abbrev=top.allow_abbrev,
        )

    _explain(command("explain", "fit one model and measure what it explains"))
    _compare(command("compare", "compare models on the same subjects"))
    _importance(command("importance", "rank a model's variables, or groups of them"))
    _validate(command("validate", "validate a prediction model"))
    _select(command("select", "choose among a model's terms"))
    _sample_size(command("sample-size", "how many subjects a study needs"))
    _predict(command("predict", "add risks to a table"))
    return top
