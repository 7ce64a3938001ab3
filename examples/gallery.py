"""The HTML report, and the plots that the other examples do not draw."""

import matplotlib.pyplot as plt

import survjax as sj
from survjax import scenarios as sc

from .common import output, runs

data = sj.from_formula(
    "Surv(time, status) ~ age + karno + strata(celltype)", sj.datasets.load("veteran")
)
fit = sj.cox(data)
report = sj.explain(fit, bootstrap=runs(2000))
output("report.html").write_text(report.to_html(), encoding="utf-8")

figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
sj.plots.measures(report, ax=axes[0, 0])
sj.plots.bootstrap_distribution(report.bootstrap, "kent_oquigley", ax=axes[0, 1])
new = {"age": [60, 60], "karno": [40, 80], "celltype": ["large", "large"]}
sj.plots.survival_curves(fit, new, labels=["Karnofsky 40", "Karnofsky 80"], ax=axes[0, 2])
sj.plots.schoenfeld(fit, "karno", ax=axes[1, 0])
remission = sj.from_formula("Surv(time, status) ~ control", sj.datasets.load("freireich"))
sj.plots.additivity(sj.lin_ying(remission), "control", ax=axes[1, 1])
grid = {f"β = {beta}": sc.Scenario(30, sc.Normal(), sc.Cox([beta])) for beta in (0, 0.5, 1)}
study = sj.simulate(lambda d: {"slope": sj.cox(d).coef[0]}, grid, runs=runs(200))
sj.plots.simulation_summary(study, dict(zip(grid, (0, 0.5, 1), strict=True)), ax=axes[1, 2])
figure.savefig(output("gallery.png"))
