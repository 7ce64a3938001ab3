"""Rava and Xu's study of insurance claims (their §6.2), on a simulated cohort of the same size.

Thousands of rare codes are screened on a training half. Blocks of terms are then added in turn,
and each model's explained variation is set beside its true value.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

import survjax as sj
from survjax.base.types import Host

from .common import QUICK, publish

SUBJECTS, CODES, KEPT = (2000, 500, 10) if QUICK else (30_000, 10_000, 140)
HORIZON = 9.0
BASELINE = 0.001
# What each of these binary variables adds to the hazard. Each marks 40% of the subjects.
KNOWN = {"psa": 0.003, "gleason": 0.003, "older": 0.012}
# So many codes add to it too. They are the commonest.
HARMFUL = 20
HARM = 0.01


class Cohort(NamedTuple):
    data: sj.SurvivalData
    codes: sparse.csr_array
    hazard: Host


def cohort(n: int, p: int, seed: int) -> Cohort:
    """The codes' shares fall from 10% to about 0.3%, and are 1% on average."""
    rng = np.random.default_rng(seed)
    shares = np.minimum(0.1, 0.005 * (np.arange(1, p + 1) / p) ** -0.53)
    holders = [rng.choice(n, count, replace=False) for count in rng.binomial(n, shares)]
    edges = np.cumsum([0, *map(len, holders)])
    codes = sparse.csc_array((np.ones(edges[-1]), np.concatenate(holders), edges), (n, p)).tocsr()
    known = rng.random((n, len(KNOWN))) < 0.4
    hazard = BASELINE + known @ list(KNOWN.values()) + HARM * codes[:, :HARMFUL].sum(1)
    death = rng.exponential(1 / hazard)
    last_seen = rng.uniform(4, 10, n)
    data = sj.from_arrays(np.minimum(death, last_seen), death <= last_seen, known, names=[*KNOWN])
    return Cohort(data, codes, hazard)


def figures(fit: sj.Fit, test: sj.SurvivalData) -> list[str]:
    """Equal weights warn here, so both weightings are read from that one result."""
    by_time = sj.time_r2(fit, data=test, horizon=HORIZON)
    by_outcomes = sj.li_wang(fit, data=test, horizon=HORIZON)
    return [f"{value:.4f}" for value in (by_time.value, by_time.failing, by_outcomes.value)]


def truths(hazard: Host) -> list[str]:
    """The same three for the true curves, from the moments of exponential times."""
    chance = -np.expm1(-hazard * HORIZON)
    first = chance / hazard - HORIZON * (1 - chance)
    second = 2 * first / hazard - HORIZON**2 * (1 - chance)

    def explained(mean: Host, square: Host, weight: Host) -> float:
        overall = np.average(mean, weights=weight)
        between = np.average((mean - overall) ** 2, weights=weight)
        return between / (np.average(square, weights=weight) - overall**2)

    equal = np.ones_like(hazard)
    values = (
        explained(first / chance, second / chance, equal),
        explained(first / chance, second / chance, chance),
        explained(chance / hazard, second + HORIZON**2 * (1 - chance), equal),
    )
    return [f"{value:.4f}" for value in values]


if __name__ == "__main__":
    data, codes, hazard = cohort(SUBJECTS, CODES, seed=0)
    half = SUBJECTS // 2
    train = data[:half]
    test = data[half:]

    rows = []
    for block, names in ("clinical", ["psa", "gleason"]), ("and demographic", [*KNOWN]):
        fit = sj.lin_ying(train.select(names))
        rows.append([f"Lin-Ying, {block}", 0, *figures(fit, test.select(names))])

    # A code whose few holders all survive has no finite effect in Cox's model without a penalty.
    cox = sj.cox(train)
    choices = {
        "Lin-Ying, and screened codes": sj.screen(fit, codes[:half], keep=KEPT),
        "Cox, and screened codes": sj.screen(cox, codes[:half], keep=KEPT, penalty=0.1),
        "Cox, and the lasso's codes": sj.sparse_lasso(cox, codes[:half], lasso=half / 400),
    }
    for label, chosen in choices.items():
        count = f"{len(chosen.columns)}, {np.sum(chosen.columns < HARMFUL)} real"
        rows.append([label, count, *figures(chosen.fit, chosen.added_to(test, codes[half:]))])

    rows.append(["the true model", HARMFUL, *truths(hazard[half:])])
    publish(
        "claims", ["model", "codes", "`time_r2`", "by the chance of failing", "`li_wang`"], rows
    )
