"""A study of 60 cells, with its page and plots: does leaving out a covariate bias the others?"""

from typing import Any

import survjax as sj
from survjax import scenarios as sc

from .common import output, study


def scenario(effect: float, other: float, censored: float) -> sc.Scenario:
    censoring = sc.ExponentialCensoring(share=censored)
    return sc.Scenario(100, [sc.Bernoulli(), sc.Normal()], sc.Cox([effect, other]), censoring)


def statistic(data: sj.SurvivalData) -> dict[str, Any]:
    fits = {"adjusted": sj.cox(data), "crude": sj.cox(data.select([0]))}
    limits = {
        name: (f.coef[0], f.se[0], *(end[0] for end in f.interval())) for name, f in fits.items()
    }
    return {
        n: dict(zip(("value", "se", "lower", "upper"), v, strict=True)) for n, v in limits.items()
    }


def truth(effect: float) -> float:
    return effect


factors = {
    "effect": [0, 0.25, 0.5, 0.75, 1],
    "other": [0, 0.5, 1, 1.5],
    "censored": [0.2, 0.5, 0.8],
}
found = study(statistic, scenario, 2000, **factors)
output("study.html").write_text(found.to_html(truth), encoding="utf-8")
sj.plots.zip_plot(found, truth, statistic="crude").figure.savefig(output("zip.png"))
sj.plots.nested_loop(found, truth).figure.savefig(output("nested_loop.png"))
sj.plots.lollipop(found, truth, column="coverage").figure.savefig(output("lollipop.png"))
