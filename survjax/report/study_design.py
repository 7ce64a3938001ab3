"""A simulation study's design, under the five headings of Morris, White and Crowther (2019)."""

import html
from collections.abc import Sequence
from typing import NamedTuple

from ..base.errors import listing
from ..base.frames import DataFrame
from ..base.text import as_html, number
from ..base.version import version
from .study_plots import cell_labels, factors_in, level_text


class Design(NamedTuple):
    """What a study's tables do not show. There is a generator for each cell."""

    seed: str
    generators: list[str]
    generator_code: list[str]
    methods: list[str]
    method_code: list[str]


def _code(pieces: Sequence[str]) -> str:
    return "".join(f"<pre>{html.escape(piece)}</pre>" for piece in pieces)


def _data(table: DataFrame, design: Design | None) -> str:
    cells = list(dict.fromkeys(cell_labels(table)))
    drawn = f"We drew {table.runs.iloc[0]} data sets"
    factors = []
    for name in factors_in(table):
        levels = dict.fromkeys(map(level_text, table[name]))
        factors.append(f"{name} ({', '.join(levels)})")
    if factors:
        drawn += (
            f" in each of {len(cells)} cells, with common random numbers. The factors were "
            f"{'; '.join(factors)}"
        )
    if design is None:
        return as_html([f"{drawn}."])
    sentences = as_html(
        [f"{drawn}. The seed was {design.seed}, and run i drew from fold_in(key, i) alone."]
    )
    if not factors:
        return sentences + _code([*design.generators, *design.generator_code])
    pairs = zip(cells, design.generators, strict=False)
    lines = [f"In the cell {cell}: {text}" for cell, text in pairs]
    others = f"<details><summary>The other cells</summary>{_code(lines[1:])}</details>"
    return sentences + _code(lines[:1]) + others + _code(design.generator_code)


def _estimands(table: DataFrame) -> str:
    lines = []
    unknown = []
    for name, rows in table.groupby("statistic", sort=False):
        truth = list(rows.truth.dropna()) if "truth" in rows else []
        if truth:
            ends = dict.fromkeys([number(min(truth)), number(max(truth))])
            lines.append(f"The true value of {name} is {' to '.join(ends)}.")
        else:
            unknown.append(name)
    if unknown:
        lines.append(f"No true value was given for {listing(unknown, 20)}.")
    return as_html([" ".join(lines)])


def design_section(
    table: DataFrame, design: Design | None, aim: str | None, *, any_failed: bool
) -> str:
    estimates = listing(dict.fromkeys(table.statistic), 20)
    methods = as_html([f"We used survjax {version()}."])
    if design is not None:
        used = f"The methods were {'; '.join(design.methods)}. We used survjax {version()}."
        methods = as_html([used]) + _code(design.method_code)
    failures = "Runs without a value are counted and left out." if any_failed else "No run failed."
    performance = (
        "The performance measures are those of Morris, White and Crowther (2019), each followed by "
        f"its Monte Carlo standard error. {failures}"
    )
    parts = {
        "Aims": as_html([aim or f"To find how these estimates perform: {estimates}."]),
        "Data-generating mechanisms": _data(table, design),
        "Estimands": _estimands(table),
        "Methods": methods,
        "Performance measures": as_html([performance]),
    }
    return "<h2>Design</h2>" + "".join(f"<h3>{title}</h3>{text}" for title, text in parts.items())
