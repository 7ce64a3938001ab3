"""The thesis's second application: recurrent tumours, with the count so far as a covariate."""

import matplotlib.pyplot as plt

import survjax as sj

from .common import output

table = sj.datasets.load("tumours").eval("control = 1 - trt")
data = sj.from_formula("Surv(start, stop, status) ~ control + earlier", table, cluster="id")
fit = sj.aalen(data, method="ridge")  # nobody has an earlier tumour at first, so OLS is singular
print(sj.explain(fit), fit.test_effects("supremum"), sep="\n\n")

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for ax, name in zip(axes, fit.names, strict=True):
    sj.plots.cumulative_effects(fit, name, band="robust", ax=ax)
figure.savefig(output("aalen_tumours.png"))
