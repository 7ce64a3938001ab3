"""The sources' simulation figures, as pictures in examples/output. Run `study_thesis` first."""

from collections.abc import Iterator

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import survjax as sj
from survjax import scenarios as sc

from . import study_chan as chan
from . import study_rava as rava
from .common import HERE, cells, output, study


def panels(
    name: str, table: pd.DataFrame, by: list[str], across: int
) -> Iterator[tuple[Axes, pd.DataFrame]]:
    """Axes and their rows, for each level of `by`. The picture is saved after the last."""
    groups = list(table.groupby(by, sort=False))
    down = -(-len(groups) // across)
    size = {"figsize": (3.2 * across + 1.5, 2.6 * down + 0.3), "layout": "constrained"}
    figure, axes = plt.subplots(down, across, squeeze=False, **size)
    for ax, (levels, rows) in zip(axes.flat, groups, strict=False):
        ax.set_title(", ".join(f"{a} = {b}" for a, b in zip(by, levels, strict=True)), fontsize=10)
        yield ax, rows
    handles, labels = axes[0, 0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside right upper", frameon=False)
    figure.savefig(output(f"{name}.png"))
    plt.close(figure)


def lines(
    name: str, table: pd.DataFrame, x: str, y: str, line: str, by: list[str], across: int
) -> None:
    """`y` against `x`; a mean gets bars of one SD, and any truth a dashed line."""
    colours = {label: f"C{k}" for k, label in enumerate(table[line].unique())}
    for ax, rows in panels(name, table, by, across):
        for label, own in rows.groupby(line, sort=False):
            bars = own.sd if y == "mean" else None
            ax.errorbar(
                own[x], own[y], bars, fmt=".-", color=colours[label], lw=1, label=str(label)
            )
            if y == "mean" and "truth" in own:
                ax.plot(own[x], own.truth, "--", color=colours[label], linewidth=0.8)
        ax.set(xlabel=x, ylabel="R²" if y == "mean" else y.replace("_", " "))


def chan_2() -> None:
    def scenario(censoring: chan.Censoring, share: float, z: ArrayLike, β: float) -> sc.Scenario:
        return chan.scenario("gaussian", censoring, z, share, β**2 / (β**2 + 4))

    factors = {"censoring": chan.CENSORING, "share": [0.25, 0.5, 0.75], "z": chan.COVARIATES}
    simulation = study(
        lambda d: chan.fitted(d, "gaussian"), scenario, 500, **factors, β=np.arange(1, 9) / 2
    )
    table = simulation.summary(lambda β: β**2 / (β**2 + 4))
    lines("chan-2", table, "β", "mean", "z", ["censoring", "share"], 3)


def chan_4() -> None:
    factors = {"distribution": list(chan.SCALES), "omega": np.arange(1, 9) / 10}
    simulation = study(chan.every_distribution, chan.scenario, 500, **factors)
    table = simulation.summary(lambda omega: omega)
    lines("chan-4", table, "omega", "mean", "statistic", ["distribution"], 3)


def chan_5() -> None:
    def scenario(share: float, ρ: float, β1: float, β2: float) -> sc.Scenario:
        censoring = sc.UniformCensoring(share=share, log=True)
        return sc.Scenario(
            100, sc.CorrelatedNormal(ρ, 0.5), sc.AFT([β1, β2], "gaussian"), censoring
        )

    steps = np.arange(-4, 5) / 2
    factors = {"share": [0, 0.25], "ρ": [0, 0.2, 0.5], "β1": steps, "β2": steps}
    table = study(lambda d: chan.fitted(d, "gaussian"), scenario, 200, **factors).summary()
    for ax, rows in panels("chan-5", table, ["share", "ρ"], 3):
        for row in rows.itertuples():
            ax.text(row.β1, row.β2, f"{100 * row.mean:.0f}", ha="center", va="center", fontsize=8)
        ax.set(xlabel="β1", ylabel="β2", xlim=(-2.3, 2.3), ylim=(-2.3, 2.3))


def additive(data: sj.SurvivalData) -> jax.Array:
    return sj.time_r2(sj.lin_ying(data)).value


def rava_1() -> None:
    table = study(
        additive, rava.scenario, 100, Z=rava.DISTRIBUTIONS, τ=rava.ENDS, β=[1, 3, 15, 50]
    ).summary()
    table["truth"] = list(map(rava.omega, table.Z, table.β, table.τ))
    lines("rava-1", table, "β", "mean", "τ", ["Z"], 2)


def rava_2() -> None:
    def scenario(baseline: sc.Power, β: float) -> sc.Scenario:
        return sc.Scenario(1000, sc.Bernoulli(), sc.Additive([β], baseline))

    table = study(additive, scenario, 100, baseline=rava.BASELINES, β=[1, 3, 15, 50]).summary()
    t = np.linspace(0.01, 3, 300)
    for ax, rows in panels("rava-2", table, ["baseline", "β"], 4):
        for z in 0, 1:
            hazard = np.asarray(rava.BASELINES[rows.baseline.item()](t)) + rows.β.item() * z * t
            ax.plot(t, -np.gradient(np.exp(-hazard), t), label=f"Z = {z}")
        ax.text(0.95, 0.9, f"R² {rows['mean'].item():.3f}", ha="right", transform=ax.transAxes)
        ax.set(xlabel="t", ylabel="density", ylim=(0, 3))


def thesis() -> None:
    """Figures 5.1 to 5.24: the bias, the variance, and the bias of its estimate."""
    path = HERE / "output" / "thesis.csv"
    if path.exists():
        table = (
            pd.read_csv(path)
            .eval("variance = sd**2")
            .eval("bias_of_variance = model_se**2 - sd**2")
        )
        for (model, column), rows in table.groupby(["model", "column"]):
            for y in "bias", "variance", "bias_of_variance":
                lines(
                    f"thesis-model{model}-x{column}-{y}",
                    rows,
                    "t",
                    y,
                    "estimator",
                    ["n", "level"],
                    3,
                )


for draw in cells([rava_2, rava_1, chan_2, chan_4, chan_5, thesis]):
    draw()
