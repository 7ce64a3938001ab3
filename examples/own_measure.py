"""A measure from outside the package: the discrimination slope, or Tjur's R², at a horizon."""

import survjax as sj
from survjax import extend


def discrimination_slope(evaluation: extend.Evaluation[extend.PredictsRisk]) -> sj.Estimate:
    known = evaluation.at_horizon
    weight = known.rows.weight * known.known()
    cases = weight * known.cases
    controls = weight * ~known.cases
    gap = cases @ known.chance / cases.sum() - controls @ known.chance / controls.sum()
    return sj.Estimate("Discrimination slope", gap)


SLOPE = extend.Measure(
    discrimination_slope,
    "Discrimination slope",
    "Tjur, 2009",
    "How much higher the mean predicted risk is among those who fail by the horizon.",
    extend.Needs(extend.PredictsRisk, extend.Judges.RISK),
    timed=True,
)

if __name__ == "__main__":
    extend.register(SLOPE)
    veteran = sj.from_formula("Surv(time, status) ~ age + karno", sj.datasets.load("veteran"))
    print(SLOPE(veteran, probability=1 - veteran.x[:, 1] / 100, horizon=90))
    print(sj.explain(sj.cox(veteran), measures=[SLOPE, sj.ipa], horizon=90, bootstrap=200))
