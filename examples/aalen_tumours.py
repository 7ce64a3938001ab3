"""The thesis's second application: recurrent tumours, with the count so far as a covariate."""

import matplotlib.pyplot as plt
import numpy as np

import survjax as sj

from .common import output, runs

table = sj.datasets.load("tumours").eval("control = 1 - trt")
data = sj.from_formula("Surv(start, stop, status) ~ control + earlier", table, cluster="id")
fit = sj.aalen(data, method="ridge")  # nobody has an earlier tumour at first, so OLS is singular
print(sj.explain(fit), fit.test_effects("supremum"), sep="\n\n")

figure, (top, bottom) = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
for ax, name in zip(top, fit.names, strict=True):
    sj.plots.cumulative_effects(fit, name, band="robust", ax=ax)
times = np.arange(123.0)
bottom[0].step(times, sj.nelson_aalen(data, times, by="control").T, label=["treated", "control"])
bottom[0].set(xlabel="time", ylabel="mean number of tumours")
bottom[0].legend(frameon=False)
drawn = sj.bootstrap(lambda d: fit.refit(d).cumulative(times)[:, 1], data, replicates=runs(1000))
bottom[1].step(times, drawn.estimate)
bottom[1].fill_between(times, *drawn.interval("percentile"), step="pre", alpha=0.2)
bottom[1].set(xlabel="time", ylabel="control, with bootstrap limits")
sj.plots.residual_processes(fit, ax=bottom[2])
figure.savefig(output("aalen_tumours.png"))
