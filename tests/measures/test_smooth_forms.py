"""Each step measure's smooth form meets it when cold, and has a true gradient."""

import jax
import numpy as np
import pytest
from common import close, data, sample, slow_but_for

import survjax as sj

TIME, EVENT, X = sample()
CAUSES = sj.from_arrays(TIME, EVENT * (1 + np.arange(120) % 2), X, censored=0)
FORMS = {
    "auc": lambda s, **t: sj.auc(data(), risk=s, horizon=4, **t).value,
    "auc of chances": lambda s, **t: (
        sj.auc(data(), probability=jax.nn.sigmoid(s), horizon=4, **t).value
    ),
    "royston": lambda s, **t: sj.royston_sauerbrei(data(), risk=s, **t).value,
    "incidence": lambda s, **t: sj.concordance(CAUSES, risk=s, cause=1, **t).value,
    "curve": lambda s, **t: sj.rank_r2_curve(data(), [4.0], risk=s, **t).cumulative[0],
    "benefit": lambda s, **t: sj.net_benefit(
        data(), [0.4], probability=jax.nn.sigmoid(s), horizon=4, **t
    ).model[0],
}


@pytest.mark.parametrize("name", slow_but_for(FORMS, "auc"))
def test_smooth_forms(name):
    def value(slope, **options):
        return FORMS[name](X[:, 0] + slope * X[:, 1], **options)

    smooth = jax.jit(jax.value_and_grad(lambda slope, heat: value(slope, temperature=heat)))
    close(smooth(0.3, 1e-8)[0], value(0.3), 1e-6)
    close(smooth(0.3, 0.2)[1], (smooth(0.3001, 0.2)[0] - smooth(0.2999, 0.2)[0]) / 2e-4, 1e-4)
    with pytest.warns(sj.SurvjaxNote, match="temperature"):
        jax.eval_shape(jax.grad(value), 0.3)


def test_dropout_gets_a_key_for_each_row():
    def model(row, key):
        return row[0] + jax.random.normal(key)

    noise = jax.vmap(jax.random.normal)(jax.random.split(jax.random.key(3), 120))
    for loss in sj.cox_loss, sj.aft_loss, sj.rank_loss:
        close(loss(model, data(), key=3), loss(X[:, 0] + noise, data()))
