"""A study of 60 cells, with its page and plots: does leaving out a covariate bias the others?"""

import jax

import survjax as sj
from survjax import scenarios as sc

from .common import output, study


def scenario(effect: float, other: float, censored: float) -> sc.Scenario:
    censoring = sc.ExponentialCensoring(share=censored)
    return sc.Scenario(100, [sc.Bernoulli(), sc.Normal()], sc.Cox([effect, other]), censoring)


def first_coefficient(fit: sj.Fit) -> dict[str, jax.Array]:
    lower, upper = fit.interval()
    return {"value": fit.coef[0], "se": fit.se[0], "lower": lower[0], "upper": upper[0]}


def statistic(data: sj.SurvivalData) -> dict[str, dict[str, jax.Array]]:
    return {
        "adjusted": first_coefficient(sj.cox(data)),
        "crude": first_coefficient(sj.cox(data.select([0]))),
    }


def truth(effect: float) -> float:
    return effect


factors = {
    "effect": [0, 0.25, 0.5, 0.75, 1],
    "other": [0, 0.5, 1, 1.5],
    "censored": [0.2, 0.5, 0.8],
}
simulation = study(statistic, scenario, 2000, **factors)
output("study.html").write_text(simulation.to_html(truth), encoding="utf-8")
sj.plots.zip_plot(simulation, truth, statistic="crude").figure.savefig(output("zip.png"))
sj.plots.nested_loop(simulation, truth).figure.savefig(output("nested_loop.png"))
sj.plots.lollipop(simulation, truth, column="coverage").figure.savefig(output("lollipop.png"))
