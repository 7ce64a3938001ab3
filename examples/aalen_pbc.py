"""The thesis's first application: D-penicillamine has no effect on survival in the PBC trial."""

import matplotlib.pyplot as plt

import survjax as sj

from .common import cells, output

table = sj.datasets.load("pbc").eval("treated = trt == 1")
data = sj.from_formula(
    "Surv(time, status) ~ treated + age + albumin + bili + edema + protime", table
)
fit = sj.aalen(data)
print(fit, fit.test_effects(), fit.test_constant(until=3000), sep="\n\n")
print(f"\n{fit.leverage(3000).outlier.sum()} patients have outlying leverage by day 3000.")

figure, axes = plt.subplots(3, 3, figsize=(14, 11), layout="constrained")
estimators = [
    {},
    {"method": "wls"},
    {"method": "wls", "bandwidth": "ise"},
    {"method": "ridge"},
    {"method": "ridge", "ridge": "lcurve"},
    {"method": "ridge", "ridge": "gcv"},
]
for ax, options in zip(axes.flat, cells(estimators), strict=False):
    one = sj.aalen(data, **options)
    sj.plots.cumulative_effects(one, "treated", until=3500, ax=ax).set_title(one.title())
sj.plots.residual_processes(fit, ax=axes[2, 0])
sj.plots.residual_processes(fit, "edema " + table.edema.astype(str), ax=axes[2, 1])
sj.plots.arjas(fit, "edema " + table.edema.astype(str), ax=axes[2, 2])
figure.savefig(output("aalen_pbc.png"))
