"""Writes docs/api.md from the docstrings; with `--check`, fails if the page is out of date."""

import inspect
import sys
from typing import Any

import survjax as sj

from .pages import DOCS

MEMBERS = {
    sj.SurvivalData: "p names time start event x weights strata cluster offset with_weights select",
    sj.Fit: "ok refit survival cumulative_hazard",
    sj.CoxFit: "linear_predictor interval hazard_ratio baseline_hazard tests martingale_residuals "
    "schoenfeld_residuals test_proportional_hazards",
    sj.AFTFit: "linear_predictor interval quantile",
    sj.LinYingFit: "linear_predictor interval baseline_hazard additivity_check",
    sj.AalenFit: "cumulative variance interval band test_effects test_constant residuals "
    "residual_summary grouped_residuals leverage event_times rank_lost ridge_parameters fallbacks",
    sj.Bootstrap: "se interval",
    sj.Simulation: "summary",
    sj.Report: "to_dict to_pandas to_html",
}


def _signature(thing: Any) -> str:
    if not (inspect.isfunction(thing) or thing in vars(sj.scenarios).values()):
        return ""
    signature = inspect.signature(thing)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def _entry(name: str, thing: Any) -> str:
    prose, _, arguments = (inspect.getdoc(thing) or "").partition("Args:\n")
    items = "\n".join(
        line[6:] if line[4] == " " else "- `" + line[4:].replace(":", "`:", 1)
        for line in arguments.splitlines()
    )
    return f"### `{name}{_signature(thing)}`\n\n{prose}{items}".strip() + "\n\n"


def page() -> str:
    text = (
        "# API reference\n\nThe public interface is what this page lists, with the fields that "
        "the other pages name.\n"
        "`python -m tools.api_page` writes it from the docstrings.\n\n"
    )
    for module, prefix in (
        (sj, ""),
        (sj.datasets, "datasets."),
        (sj.scenarios, "scenarios."),
        (sj.plots, "plots."),
    ):
        text += f"## survjax{'.' * bool(prefix)}{prefix[:-1]}\n\n"
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                text += _entry(prefix + name, thing)
                text += "".join(
                    _entry(f"{name}.{m}", getattr(thing, m)) for m in MEMBERS.get(thing, "").split()
                )
    return text.rstrip() + "\n"


if "--check" not in sys.argv:
    (DOCS / "api.md").write_text(page(), "utf-8")
elif (DOCS / "api.md").read_text("utf-8") != page():
    raise SystemExit("docs/api.md is out of date: run `python -m tools.api_page`.")
