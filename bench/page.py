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


def _plot(races: list[dict[str, Any]]) -> None:
    figure = Figure(figsize=(10, 0.42 * len(races) + 1), layout="constrained")
    ax, places = figure.subplots(), range(len(races))
    ratios = [race["theirs"] / race["ours"] for race in races]
    ax.barh(
        places, [r - 1 for r in ratios], left=1, color=["C0" if r >= 1 else "C3" for r in ratios]
    )
    ax.set_yticks(
        places, [f"{race['job']}\n{race['peer'].replace('`', '')}" for race in races], fontsize=8
    )
    ax.set(xscale="log", xlabel="the peer's time over survjax's", ylim=(len(races) - 0.5, -0.5))
    ax.axvline(1, color="black", linewidth=0.8)
    figure.savefig(DOCS / "performance.png", dpi=90)


def write(records: list[dict[str, Any]]) -> None:
    races, figures, growth = (
        [r for r in records if r["kind"] == kind] for kind in ("Race", "Figure", "Growth")
    )
    rows = [
        [
            r["job"],
            r["peer"],
            *map(_rounded, (r["first"], r["ours"], r["theirs"], r["theirs"] / r["ours"])),
        ]
        for r in races
    ]
    fill(
        "performance",
        "races",
        markdown(["Job", "Peer", "First call, s", "Warm, s", "Peer, s", "Ratio"], rows),
    )
    rows = [
        [
            f["what"],
            f"{_rounded(f['value'])} {f['unit']}".strip(),
        ]
        for f in figures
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
    _plot(races)
