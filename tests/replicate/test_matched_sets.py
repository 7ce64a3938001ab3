"""Resamples and folds of whole strata."""

import json

import numpy as np
import pandas as pd
import pytest
from common import CASES, close

import survjax as sj
from survjax.cli import main


def case(name):
    return pd.read_csv(CASES / f"{name}.csv")


@pytest.mark.parametrize("cluster", [None, "pair"])
@pytest.mark.slow
def test_matched_sets_are_drawn_and_folded_whole(cluster):
    table = case("matched-pairs")
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ z + strata(pair)", table, cluster=cluster))
    options = {"measures": "concordance", "interval": "percentile", "bootstrap": 1000}
    limits = sj.explain(fit, **options).limits["concordance"]
    close([limits["lower"], limits["upper"]], [0.525, 0.775], 0, 0.04)
    if cluster:
        assert sj.cross_validate(fit, sj.concordance, folds=5).failed == 0


def test_a_set_that_is_drawn_twice_counts_as_two_sets():
    table = case("matched-pairs").assign(z=lambda t: t.z + np.cos(np.arange(len(t))))
    formula = "Surv(time, status) ~ z + strata(pair)"

    def figures(rows):
        fit = sj.cox(rows)
        return [fit.coef[0], *(m(fit).value for m in (sj.rank_r2, sj.nagelkerke))]

    drawn = sj.bootstrap(
        lambda d: (d.weights, figures(d)), sj.from_formula(formula, table), replicates=2
    )
    copies = table.loc[table.index.repeat(drawn.replicates[0][0].astype(int))]
    copies = copies.assign(pair=copies.pair + 1000 * copies.groupby(level=0).cumcount())
    close(np.array(drawn.replicates[1])[:, 0], figures(sj.from_formula(formula, copies)))


@pytest.mark.slow
def test_the_command_can_choose_what_is_drawn(capsys):
    formula, options = (
        "Surv(time, status) ~ z + strata(pair)",
        "--measures concordance --bootstrap 99 --json",
    )
    errors = []
    for by in "auto", "set", "strata":
        assert (
            main(
                ["explain", str(CASES / "matched-pairs.csv"), formula, *options.split(), "--by", by]
            )
            == 0
        )
        out, err = capsys.readouterr()
        errors.append(json.loads(out)["measures"]["concordance"]["se"])
        assert ("Most strata are tiny" in err) == (by == "strata")
    assert errors[0] == errors[1] != errors[2]
