"""After Choodari-Oskooei, Royston and Parmar (2012): measures under four laws of a covariate."""

import jax
import numpy as np

import survjax as sj
from survjax import scenarios as sc
from survjax.scenarios.covariates import Covariates

from .common import publish_wide, study

LOG_NORMAL_SD = np.sqrt(np.e * (np.e - 1))
LAWS = {  # each has an SD of 1
    "normal": sc.Normal(),
    "log-normal": sc.LogNormal(mean=-np.log(LOG_NORMAL_SD)),
    "skewed right": sc.Skewed(2.8),
    "skewed left": sc.Skewed(-2.8),
}
MEASURES = {
    "Kent-O'Quigley": sj.kent_oquigley,
    "Royston-Sauerbrei": sj.royston_sauerbrei,
    "O'Quigley-Xu-Stare": sj.oquigley_xu_stare,
    "Nagelkerke": sj.nagelkerke,
    "R_E": sj.rank_r2,
}


def scenario(law: Covariates, ratio: float, censored: float) -> sc.Scenario:
    censoring = sc.UniformCensoring(share=censored) if censored else None
    return sc.Scenario(500, law, sc.Cox([np.log(ratio)]), censoring)


def statistic(data: sj.SurvivalData) -> dict[str, jax.Array]:
    fit = sj.cox(data)
    return {name: measure(fit).value for name, measure in MEASURES.items()}


factors = {"law": LAWS, "ratio": [1.25, 1.5, 2, 4], "censored": [0, 0.2, 0.5, 0.8]}
table = study(statistic, scenario, 2000, **factors).summary()
print(f"Largest Monte Carlo error {table.mean_se.max():.4f}; most failed runs {table.failed.max()}")
ends = table[table.censored.isin([0, 0.8])].groupby(["law", "ratio", "statistic"], sort=False)
text = ends["mean"].agg(lambda means: " → ".join(f"{mean:.3f}" for mean in means))
wide = text.rename("text").reset_index().rename(columns={"ratio": "hazard ratio"})
publish_wide("choodari", wide, ["law", "hazard ratio"], "statistic")
