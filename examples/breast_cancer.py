"""The case of McLernon et al. (2023): develop in Rotterdam, validate in the German trial."""

import survjax as sj

from .common import output, runs

FORMULA = "Surv(years, event) ~ size_class + rcs(pmin(nodes, 19), c(0, 1, 9)) + I(grade == 3)"
fit = sj.cox(sj.from_formula(FORMULA, sj.datasets.load("rotterdam")))
german = sj.datasets.load("gbsg")
print(fit, sj.concordance(fit, data=german, method="uno"), sep="\n\n")
for measure in sj.auc, sj.brier, sj.ipa:  # the paper takes these just before all follow-up ends
    print(measure(fit, data=german, horizon=4.99))

report = sj.validate(fit, data=german, horizon=5, bootstrap=runs(1000))
print(report)
output("breast-cancer.html").write_text(report.to_html(), encoding="utf-8")
