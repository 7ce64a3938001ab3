"""The gastric trial's hazards cross, so R_E rises once the treatment effect may change in time."""

import survjax as sj

from .common import output

data = sj.from_formula("Surv(time, status) ~ group", sj.datasets.load("gastric"))
constant = sj.cox(data)
changing = sj.cox(sj.split_follow_up(data, [365], varying=["group"]))
print(constant.test_proportional_hazards(), sj.rank_r2(constant), sj.explain(changing), sep="\n\n")

ax = sj.plots.rank_r2_over_time(constant, label="one effect")
sj.plots.rank_r2_over_time(changing, label="a change at one year", ax=ax)
ax.figure.savefig(output("gastric.png"))
