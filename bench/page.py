"""The tables and the plot of `docs/performance.md`."""

from typing import Any

from matplotlib.figure import Figure

from tools.pages import DOCS, fill, markdown

from .scaling import SIZES


def _rounded(value: float | None) -> str:
    return "" if value is None else f"{float(f'{value:.3g}'):,g}"


def missed(records: list[dict[str, Any]]) -> list[str]:
    """The targets that were not met. They guide our work, and so stay off the page."""
    return [
        f"{r['job']}: {r['theirs'] / r['ours']:.3g}, against {r['target']:g}"
        for r in records
        if r.get("target") and r["theirs"] / r["ours"] < r["target"]
    ] + [
        f"{r['what']}: {r['value']:.3g}, against {r['limit']:g}"
        for r in records
        if r.get("limit") and r["value"] > r["limit"]
    ]


def _headline(races: list[dict[str, Any]]) -> None:
    """The table and the picture of the Cox model against its quickest peer."""
    sizes, rows = sorted({r["n"] for r in races}), {r["row"]: {} for r in races}
    for r in races:
        rows[r["row"]][r["n"]] = r["theirs"] / r["ours"], r["ours"]
    body = [
        [row, *("{:.3g}x ({:.2g} s)".format(*cells[n]) if n in cells else "" for n in sizes)]
        for row, cells in rows.items()
    ]
    fill("performance", "headline", markdown(["Cox model", *(f"n = {n:,}" for n in sizes)], body))
    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for row, cells in rows.items():
        colour = "C0" if "report" in row else "C1" if "coefficients" in row else "C2"
        style = "o--" if "ties" in row else "o-" if len(cells) > 2 else "o"
        ax.loglog(list(cells), [c[0] for c in cells.values()], style, color=colour, label=row)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xlabel="rows", ylabel="the peer's time over survjax's")
    ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
    ax.set_yticks(ticks := [0.2, 0.5, 1, 2, 5, 10], map(str, ticks))
    ax.minorticks_off()
    ax.legend(frameon=False, loc="lower right", fontsize=9)
    figure.savefig(DOCS / "performance.png", dpi=100)


def _biobank(figures: list[dict[str, Any]]) -> None:
    """Each job has a figure for each column, named after both."""
    columns = ["first call", "warm", "in fits", "peak memory"]
    jobs: dict[str, dict[str, str]] = {}
    for figure in figures:
        job, _, column = figure["what"].rpartition(": ")
        if figure["part"] == "biobank":
            jobs.setdefault(job, {})[column] = (
                f"{_rounded(figure['value'])} {figure['unit']}".strip()
            )
    body = [[job, *(cells[column] for column in columns)] for job, cells in jobs.items()]
    fill("performance", "biobank", markdown(["Job", *map(str.capitalize, columns)], body))


def _races(marker: str, races: list[dict[str, Any]]) -> None:
    rows = [
        [
            r["job"],
            r["peer"],
            *map(_rounded, (r["first"], r["ours"], r["theirs"], r["theirs"] / r["ours"])),
        ]
        for r in races
    ]
    header = ["Job", "Peer", "First call, s", "Warm, s", "Peer, s", "Ratio"]
    fill("performance", marker, markdown(header, rows))


def write(records: list[dict[str, Any]]) -> None:
    races, figures, growth = (
        [r for r in records if r["kind"] == kind] for kind in ("Race", "Figure", "Growth")
    )
    _biobank(figures)
    _races("biobank peers", [r for r in races if r["part"] == "biobank_peers"])
    _races("races", [r for r in races if r["part"] != "biobank_peers" and not r.get("row")])
    rows = [
        [
            f["what"],
            f"{_rounded(f['value'])} {f['unit']}".strip(),
        ]
        for f in figures
        if f.get("shown")
    ]
    fill("performance", "figures", markdown(["Measurement", "Value"], rows))
    rows = [
        [
            f"`{g['what']}`",
            *("refused" if c is None else f"{_rounded(c[0])} s, {c[1]:.0f} MB" for c in g["cells"]),
        ]
        for g in growth
    ]
    fill("performance", "growth", markdown(["", *(f"n = {n:,}, p = {p}" for n, p in SIZES)], rows))
    _headline([r for r in races if r.get("row")])
