"""Five true covariates among thirty: tuning penalties, then selecting with gates."""

import numpy as np

import survjax as sj
from survjax import scenarios as sc

from .common import output

beta = np.pad([0.6, -0.5, 0.5, -0.4, 0.4], (0, 25))
scenario = sc.Scenario(
    250, sc.CorrelatedNormal(0.2, columns=30), sc.Cox(beta), sc.ExponentialCensoring(0.3)
)
plain = sj.cox(scenario(0))
held_out = scenario(1)
selection = sj.select_gates(plain)
print(selection.fit, end="\n\n")

fits = {
    "no penalty": (plain, held_out),
    "one tuned penalty": (sj.tune_penalty(plain).fit, held_out),
    "a penalty for each column": (sj.tune_penalty(plain, per_column=True).fit, held_out),
    "gates": (selection.fit, held_out.select(selection.selected)),
}
for name, (fit, data) in fits.items():
    print(f"{name}: held-out {sj.concordance(fit, data=data)}")
sj.plots.selection_path(selection).figure.savefig(output("gates.png"))
