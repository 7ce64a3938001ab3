"""A fit of each kind, on one table."""

import functools

import numpy as np
from common import TABLE

import survjax as sj

ROWS = TABLE.assign(
    cause=TABLE.status * (1 + TABLE.index % 2), id=[f"P-{k:04d}" for k in range(120)]
)
PLAIN = "Surv(time, status) ~ a + g"
CAUSES = {"censored": 0, "causes": (1, 2)}
KINDS = {
    "cox": (sj.cox, "Surv(time, status) ~ rcs(a, 3) + g + strata(s)", {}),
    "aft": (functools.partial(sj.aft, dist="weibull"), f"{PLAIN} + strata(s)", {}),
    "lin-ying": (sj.lin_ying, f"{PLAIN} + strata(s)", {}),
    "aalen": (sj.aalen, "Surv(time, status) ~ a + b", {}),
    "spline": (functools.partial(sj.royston_parmar, scale="odds"), PLAIN, {}),
    "varying": (functools.partial(sj.royston_parmar, knots=1, varying="a"), PLAIN, {}),
    "frailty": (sj.gamma_frailty, "Surv(time, status) ~ b", {"cluster": "family"}),
    "fine-gray": (functools.partial(sj.fine_gray, cause=2), "Surv(time, cause) ~ a + g", CAUSES),
    "causes": (
        functools.partial(sj.cause_specific, formulas={2: "a + log(time0)"}),
        "Surv(time, cause) ~ a + g",
        CAUSES,
    ),
    "lasso": (functools.partial(sj.cox, lasso=3.0), f"{PLAIN} + offset(b / 5)", {}),
}
ROWS["time0"] = 1 + np.arange(120) % 7


@functools.cache
def fitted(kind):
    model, formula, options = KINDS[kind]
    return model(sj.from_formula(formula, ROWS, **options))


def cause_of(kind):
    return 2 if kind == "causes" else None
