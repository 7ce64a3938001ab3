"""Reading the causes from a status, and each cause's own formula."""

import jax
import numpy as np
import pandas as pd
import pytest
from common import close

import survjax as sj
from survjax.cli.parser import parser

MGUS = sj.datasets.load("mgus").dropna(subset="mspike")
NEW = pd.DataFrame({"age": [60, 80], "sex": ["F", "M"], "mspike": [1.0, 2.0]})


def mgus(terms="age * sex + mspike", table=MGUS, **options):
    options = {"censored": "censored"} | options
    return sj.from_formula(f"Surv(time, cause) ~ {terms}", table, **options)


def test_a_stray_word_is_named_and_can_be_censoring():
    lost = MGUS.index[MGUS.cause == "censored"][:40]
    table = MGUS.assign(cause=MGUS.cause.mask(MGUS.index.isin(lost), "lost"))
    with pytest.warns(sj.SurvjaxNote, match="'death', 'lost', 'progression'"):
        assert "'lost'" in repr(mgus("1", table))
    found = sj.aalen_johansen(mgus("1", table, censored=["censored", "lost"]), 240, cause="death")
    close(found, [0.723], 1e-3)
    with pytest.raises(sj.InputError, match="none of the causes"):
        mgus("1", table, causes=["death", "progression"])
    options = parser().parse_args(["explain", "f", "g", "--censored", "a", "--censored", "b"])
    assert options.censored == ["a", "b"]


def test_nobody_or_everybody_may_be_censored():
    ended = MGUS[MGUS.cause != "censored"]
    with pytest.warns(sj.SurvjaxNote, match="No row is censored"):
        found = sj.aalen_johansen(mgus("1", ended), 120, cause="death")
    close(found, [((ended.cause == "death") & (ended.time <= 120)).mean()])
    with pytest.warns(sj.SurvjaxNote, match="Every row is censored"):
        quiet = mgus("1", MGUS[MGUS.cause == "censored"])
    close(sj.aalen_johansen(quiet, [60, 120], cause="death"), [0, 0])
    with pytest.raises(sj.InputError, match="no events"):
        sj.cause_specific(quiet)


def test_a_row_after_a_cause_is_refused():
    first = MGUS.assign(start=0.0, stop=MGUS.time - 0.1 * MGUS.pstat)
    ill = first[first.pstat == 1]
    later = ill.assign(
        start=ill.stop, stop=ill.futime, cause=np.where(ill.death, "death", "censored")
    )
    options = {"censored": "censored", "cluster": "id"}
    data = sj.from_formula("Surv(start, stop, cause) ~ 1", pd.concat([first, later]), **options)
    for use in (
        lambda: sj.aalen_johansen(data, 240, cause="death"),
        lambda: sj.kaplan_meier(data, 240),
        lambda: sj.plots.incidence(data),
        lambda: sj.cause_specific(data).incidence(240, cause="death"),
    ):
        with pytest.raises(sj.InputError, match=r"row follows a cause.*multi-state"):
            use()
    pieces = sj.split_follow_up(mgus("1"), [60])
    close(*(sj.aalen_johansen(rows, 240, cause="death") for rows in (pieces, mgus("1"))))
    rats = sj.from_formula(
        "Surv(start, stop, status) ~ 1", sj.datasets.load("tumours"), cluster="id"
    )
    with pytest.warns(sj.SurvjaxWarning, match="mixes first and later events"):
        sj.kaplan_meier(rats, 60)


@pytest.mark.parametrize(
    ("terms", "want"),
    [
        ("age:sex", [0.06243797, 0.06750520]),
        ("age + strata(sex)", [0.06513072]),
        ("age*sex", None),
        ("~ ns(age, 2) + log(id)", None),
    ],
)
def test_a_cause_has_a_real_formula(terms, want):
    fit = sj.cause_specific(mgus(), formulas={"death": terms})
    alone = sj.cox(sj.from_formula(f"Surv(time, cause == 'death') ~ {terms.strip('~')}", MGUS))
    own, new = fit.fits["death"], NEW.assign(id=5)
    close(own.coef, alone.coef if want is None else want, 1e-6)
    assert own.names == alone.names and fit.names[0] == f"death: {alone.names[0]}"
    close(own.cumulative_hazard(120, new), alone.cumulative_hazard(120, new), 1e-6)
    close(fit.fits["progression"].coef, sj.cox(mgus().for_cause("progression")).coef)
    judged = sj.concordance(own, data=MGUS[::2]), sj.concordance(alone, data=MGUS[::2])
    close(*(found.value for found in judged))
    judged = sj.heller(fit, cause="death", data=MGUS[::2]), sj.heller(alone, data=MGUS[::2])
    close(*(found.value for found in judged))

    times = np.unique(MGUS.time[MGUS.time <= 120])
    steps = [np.diff(f.cumulative_hazard(times, new), prepend=0) for f in fit.fits.values()]
    free = np.cumprod(np.pad(1 - sum(steps), ((0, 0), (1, 0)), constant_values=1), 1)[:, :-1]
    close(fit.incidence(120, new, cause="death")[:, 0], (free * steps[0]).sum(1))


@pytest.mark.slow
@pytest.mark.long
def test_a_causes_own_strata_go_with_the_other_features():
    table = MGUS.assign(old=MGUS.age > 70).sample(frac=1, random_state=0)
    data = mgus("age + mspike + strata(old)", table)
    fit = sj.cause_specific(data, formulas={"death": "age + strata(sex)"})
    alone = sj.cox(sj.from_formula("Surv(time, cause == 'death') ~ age + strata(old, sex)", table))
    weights = np.arange(data.n) % 3

    @jax.jit
    def slope(rows):
        return fit.refit(rows).fits["death"].coef

    close(slope(fit.data.with_weights(weights)), alone.refit(alone.data.with_weights(weights)).coef)
    assert "Cause death has strata(sex)" in repr(fit)
    close(*(sj.auc(fit, cause="death", horizon=120, data=d).value for d in (None, table)))
    assert sj.explain(fit, cause="death", bootstrap=20).bootstrap.failed == 0
    dropped = sj.importance(fit, cause="death").to_pandas().set_index("model").value
    plain = sj.cause_specific(data, formulas={"death": "age"})
    close(dropped["without strata(sex)"], sj.rank_r2(plain, cause="death").value)
    with pytest.raises(sj.InputError, match="all causes drop the same rows"):
        sj.cause_specific(data, formulas={"death": "hgb"})
