"""How often the 95% intervals hold the population value, and how wide they are.

Name parts to run only those: `main`, `others`, `nested` or `validation`.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import survjax as sj
from survjax.measures.measure_set import MeasureSet, measure_names
from survjax.measures.registry import MEASURES
from survjax.validation.debias import debiased, resample
from survjax.validation.differences import Scored, noncentral_difference
from tools.pages import DOCS

from .common import QUICK, cells, output, runs
from .common import publish as publish_to
from .coverage_cells import STUDY, Cell, Population

REPLICATES = 15 if QUICK else 199
DEFAULTS = sj.CoxFit.default_measures
SHORT = dict(zip(DEFAULTS, ("KO", "R_E", "RS", "OXS", "C"), strict=True))
FEW = [Cell(150, 10, effect, 0.33) for effect in ("none", "weak", "strong")]
publish = functools.partial(publish_to, page="intervals")
Model = Callable[[sj.SurvivalData], sj.Fit]


def ridge(data: sj.SurvivalData) -> sj.CoxFit:
    return sj.cox(data, penalty=0.2 * data.n)


OTHERS: dict[str, tuple[Model, tuple[str, ...]]] = {
    "Cox": (
        sj.cox,
        tuple(n for n, m in MEASURES.items() if n not in DEFAULTS and m.scale.null is not None),
    ),
    "Cox, ridge": (ridge, ("kent_oquigley", "rank_r2")),
    "AFT": (functools.partial(sj.aft, dist="weibull"), sj.AFTFit.default_measures),
    "Lin-Ying": (sj.lin_ying, sj.LinYingFit.default_measures),
    "Aalen": (sj.aalen, sj.AalenFit.default_measures),
}


def bundled(fit: sj.Fit, names: tuple[str, ...], given: list[int] | None = None) -> MeasureSet:
    """The measures, with the prediction error taken halfway through the study."""
    wanted = MeasureSet.of(fit, measure_names(fit, names), given)
    for name in {"ipa", "auc"} & set(names):
        wanted.options[name]["horizon"] = 0.5
    return wanted


class Intervals(eqx.Module):
    """A run's limits by each method, and by each measure."""

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, data: sj.SurvivalData, key: Any) -> dict[str, dict[str, Any]]:
        wanted = bundled(self.model(data), self.names)
        estimates = wanted.estimates()
        drawn = resample(wanted, estimates, REPLICATES, key)
        lower, upper = drawn.interval("normal")
        return {
            "bootstrap": debiased(wanted, estimates, drawn.replicates, 0.95),
            "analytic": debiased(wanted, estimates, None, 0.95),
            "normal": {name: (lower[name], e.value, upper[name]) for name, e in estimates.items()},
        }


def averaged(statistic: Callable[[sj.SurvivalData], Any], cell: Cell, n: int, count: int) -> Any:
    """A population value: the mean over large samples with only the columns that have an effect."""
    small = Cell(cell.n, min(cell.p, 3), cell.effect, cell.censored, cell.covariates, cell.oddity)
    draw = Population.of(small, 400 if QUICK else n)
    values = sj.simulate(statistic, draw, runs=1 if QUICK else count, key=1, chunk_size=1).values
    return jax.tree.map(np.mean, values)


def population(
    cell: Cell, model: Model, names: tuple[str, ...], n: int, count: int
) -> dict[str, float]:
    if cell.effect == "none":
        return {name: MEASURES[name].scale.null for name in names}
    return averaged(
        lambda d: {k: e.value for k, e in bundled(model(d), names).estimates().items()},
        cell,
        n,
        count,
    )


def study(statistic: Callable[..., Any], cell: Cell, count: int) -> Any:
    draw = Population.of(cell)
    return sj.simulate(statistic, draw, runs=runs(count), keyed=True, chunk_size=10).values


def coverage(limits: Any, truth: Any) -> float:
    """In percent, among the runs whose fit did not fail."""
    lower, upper = limits[0], limits[-1]
    return 100 * np.mean(((lower <= truth + 1e-12) & (truth <= upper))[np.isfinite(lower + upper)])


def shown(percent: float, boundary: bool) -> str:
    return f"{percent:.1f}" if 92 <= round(percent, 1) <= 98 + boundary else f"**{percent:.1f}**"


def width(limits: Any) -> float:
    return float(np.nanmean(limits[-1] - limits[0]))


def picture(found: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    titles = {
        "normal": "Normal bootstrap interval",
        "bootstrap": "Noncentral, from the bootstrap",
        "analytic": "Noncentral, without a bootstrap",
    }
    spread = np.linspace(-0.3, 0.3, len(found["normal"]))
    for ax, (method, title) in zip(figure.subplots(1, 3, sharey=True), titles.items(), strict=True):
        ax.axhspan(92, 98, color="0.9")
        ax.axhline(95, color="0.5", linewidth=0.8)
        for k, column in enumerate(found[method].T):
            ax.plot(k + spread[column >= 70], column[column >= 70], ".", color=f"C{k}")
            ax.plot(k + spread[column < 70], 0 * column[column < 70] + 70, "v", color=f"C{k}", ms=4)
        ax.set_xticks(range(len(SHORT)), list(SHORT.values()))
        ax.set(title=title, ylim=(68.5, 100.5))
    figure.axes[0].set_ylabel("coverage in each cell, % (▼ is under 70)")
    figure.savefig(
        DOCS / "coverage.png" if "--write" in sys.argv and not QUICK else output("coverage.png"),
        dpi=100,
    )


def main() -> None:
    rows, found, widths, above = [], {"normal": [], "bootstrap": [], "analytic": []}, [], []
    for cell in cells(STUDY):
        truth, values = (
            population(cell, sj.cox, DEFAULTS, 50_000, 8),
            study(Intervals(sj.cox, DEFAULTS), cell, 1000),
        )
        for method, shares in found.items():
            shares.append([coverage(values[method][name], truth[name]) for name in DEFAULTS])
        ours = values["bootstrap"]
        widths.append(
            [
                [width(values[m][name]) / width(values["normal"][name]) for name in DEFAULTS]
                for m in ("bootstrap", "analytic")
            ]
        )
        above.append(
            [np.nanmean(np.sign(ours[name].debiased - truth[name] - 1e-12)) for name in DEFAULTS]
        )
        pairs = zip(found["bootstrap"][-1], found["analytic"][-1], strict=True)
        figures = [" / ".join(shown(p, cell.effect == "none") for p in pair) for pair in pairs]
        rows.append([cell.n, cell.p, cell.effect, f"{cell.censored:.0%}", str(cell), *figures])
        print(*rows[-1], flush=True)
    publish("coverage", ["n", "p", "effect", "censored", "covariates", *SHORT.values()], rows)
    tables = {method: np.array(shares) for method, shares in found.items()}
    summary = [
        [
            f"Coverage, {method}: lowest, mean",
            *(f"{c.min():.1f}, {c.mean():.1f}" for c in tables[method].T),
        ]
        for method in tables
    ]
    for method, ratios in zip(("bootstrap", "analytic"), np.mean(widths, axis=0), strict=True):
        summary.append([f"Mean width over the normal's, {method}", *(f"{r:.2f}" for r in ratios)])
    summary.append(
        [
            "Debiased value above the truth, %",
            *(f"{50 + 50 * s:.0f}" for s in np.mean(above, axis=0)),
        ]
    )
    publish("coverage-summary", ["", *SHORT.values()], summary)
    picture(tables)


def others() -> None:
    rows = []
    for label, (model, names) in cells(OTHERS.items()):
        columns = []
        for cell in cells(FEW):
            if model is sj.aalen:  # each refit and measure costs O(np³ + n²p)
                cell = Cell(96, 3, cell.effect, cell.censored)
            values = study(Intervals(model, names), cell, 250 if model is sj.aalen else 500)
            columns.append((cell, population(cell, model, names, 4000, 16), values))
        for name in names:
            figures = [
                " / ".join(
                    shown(coverage(values[method][name], truth[name]), cell.effect == "none")
                    for method in ("bootstrap", "analytic")
                    if name in values[method]
                )
                for cell, truth, values in columns
            ]
            rows.append([label, f"`{name}`", *figures])
            print(*rows[-1], flush=True)
    publish("coverage-others", ["model", "measure", *(c.effect for c in cells(FEW))], rows)


PAIR = ("kent_oquigley", "rank_r2")


class Nested(eqx.Module):
    """What all the columns add to those `kept`: as `compare` gives it, and as partial measures."""

    kept: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, data: sj.SurvivalData, key: Any) -> dict[str, Any]:
        kept, sides = list(self.kept), []
        for fit in sj.cox(data), sj.cox(data.select(kept)):
            estimates = (wanted := bundled(fit, PAIR)).estimates()
            drawn = resample(wanted, estimates, REPLICATES, key).replicates
            found = debiased(wanted, estimates, drawn, 0.95)
            sides.append({n: Scored(fit, estimates[n], drawn[n], found[n].debiased) for n in PAIR})
        limits = {}
        for name in PAIR:
            gain = noncentral_difference(name, sides[0][name], sides[1][name], 1, 0.95)
            gaps = sides[0][name].replicates - sides[1][name].replicates
            limits[f"difference in {SHORT[name]}"] = gain["lower"], gain["upper"]
            limits[f"the same by percentiles, {SHORT[name]}"] = tuple(
                jnp.nanquantile(gaps, np.array([0.025, 0.975]))
            )
        for count, suffix in (REPLICATES, ""), (0, ", no bootstrap"):
            partial = sj.debias(sj.cox(data), PAIR, bootstrap=count, key=key, given=kept)
            limits |= {
                f"partial {SHORT[n]}{suffix}": (e.lower, e.upper) for n, e in partial.items()
            }
        return limits


def gains(data: sj.SurvivalData) -> dict[str, Any]:
    """What the three columns with an effect add to the first."""
    large, small, truth = sj.cox(data), sj.cox(data.select([0])), {}
    for name in PAIR:
        measure, short = MEASURES[name].function, SHORT[name]
        gain, partial = measure(large).value - measure(small).value, measure(large, given=[0]).value
        truth |= {f"difference in {short}": gain, f"the same by percentiles, {short}": gain}
        truth |= {f"partial {short}": partial, f"partial {short}, no bootstrap": partial}
    return truth


def nested() -> None:
    columns = {}
    for cell in cells(FEW):
        values = study(Nested((0, 1, 2)), cell, 500)
        columns[f"noise, beside {cell.effect}"] = {k: coverage(v, 0.0) for k, v in values.items()}
    for cell in [] if QUICK else FEW[1:]:
        truth, values = averaged(gains, cell, 50_000, 8), study(Nested((0, 3, 4)), cell, 500)
        columns[f"{cell.effect} effects"] = {k: coverage(v, truth[k]) for k, v in values.items()}
    rows = [[k, *(f"{column[k]:.1f}" for column in columns.values())] for k in sorted(values)]
    publish("coverage-nested", ["", *columns], rows)


def validated(data: sj.SurvivalData, key: Any) -> dict[str, Any]:
    fit = sj.cox(data)
    found = {
        "`optimism`": sj.optimism(fit, sj.concordance, replicates=REPLICATES, key=key),
        "`cross_validate`": sj.cross_validate(fit, sj.concordance, key=key),
    }
    return {"coef": fit.beta, "limits": {name: (v.lower, v.upper) for name, v in found.items()}}


def validation() -> None:
    columns = {}
    for cell in cells(FEW):
        values, new = study(validated, cell, 500), Population.of(cell, 8000)(jax.random.key(2))
        truth = np.array(
            [sj.concordance(new, risk=np.asarray(new.x) @ b).value for b in values["coef"]]
        )
        columns[cell.effect] = {name: coverage(v, truth) for name, v in values["limits"].items()}
    rows = [[k, *(f"{column[k]:.1f}" for column in columns.values())] for k in values["limits"]]
    publish("coverage-validation", ["", *columns], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurvjaxWarning)
    parts = [main, others, nested, validation]
    for part in [p for p in parts if p.__name__ in sys.argv] or parts[: 1 if QUICK else None]:
        part()
