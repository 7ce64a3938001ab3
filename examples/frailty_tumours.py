"""The thesis's Table 6.2: the treatment's effect on recurrent tumours, with a frailty for each rat.

It prints a hazard ratio of 0.445 (0.290-0.685). Breslow's ties give that ratio, with a slightly
narrower interval; so do R's fits, neither of which has every digit.
"""

import survjax as sj

data = sj.from_formula("Surv(start, stop, status) ~ trt + frailty(id)", sj.datasets.load("tumours"))
fit = sj.gamma_frailty(data, ties="breslow")
print(sj.explain(fit), fit.test_variance(), sep="\n\n")
print("\nPrinted: hazard ratio 0.445 (0.290-0.685)")
