"""A model and a measure from outside the package need no change inside it."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import close, data

import survjax as sj
from survjax.base.types import Coefs
from survjax.cli.parser import model_names
from survjax.measures import registry
from survjax.models.linear import wald_table


class MeanGapFit(sj.Fit):
    """Scores each column by how far its mean over the events lies from its overall mean."""

    gap: Coefs

    model = "mean-gap"
    default_measures = ("score_spread", "concordance")

    def solve(self, data, *, warm):
        return mean_gap(data)

    def ranking(self, rows, bandwidth=None):
        return (rows.x @ self.gap)[:, None], None

    def title(self):
        return "Mean gap model"

    def estimates(self):
        return self.data.names, np.asarray(self.gap), np.full(self.data.p, np.nan)

    def table(self, level=0.95):
        return wald_table(*self.estimates())


def mean_gap(data):
    rows, none = data.rows, jnp.zeros(data.p, bool)
    gap = rows.deaths @ rows.centred(rows.x) / rows.deaths.sum()
    return MeanGapFit(data, jnp.int32(sj.Status.OK), none, none, gap)


@pytest.fixture
def options():
    options = {"noise": 1.0}

    @registry.measure("Score spread", "this test", "A toy.", suits=registry.any_model)
    def score_spread(fit, *, data=None):
        rows = (fit.data if data is None else data).rows
        variance = rows.variance(fit.ranking(rows)[0][:, 0])
        return sj.Estimate("Score spread", variance / (variance + options["noise"]))

    yield options
    del registry.MEASURES["score_spread"]


def test_a_toy_of_each_gives_a_bootstrapped_report(options):
    fit = mean_gap(data())
    assert registry.applicable(fit) == [
        "auc",
        "gonen_heller",
        "rank_r2",
        "concordance",
        "score_spread",
    ]
    for noise in 1.0, 0.01:
        options["noise"] = noise
        report = sj.explain(fit, bootstrap=30)
        found, variance = report.to_dict(), np.var(fit.data.x @ fit.gap, ddof=1)
        close(found["measures"]["score_spread"]["value"], variance / (variance + noise))
        close(report.bootstrap.estimate["score_spread"], variance / (variance + noise))
    assert found["model"] == "mean-gap" and found["measures"]["concordance"]["se"] > 0
    assert "Mean gap model" in repr(report) and "A toy." in report.to_html()
    assert "score_spread" in sj.explain(sj.cox(data()), measures=["score_spread"]).measures


def test_the_command_finds_its_models_among_the_exports():
    assert model_names() == ["aalen", "aft", "cause-specific", "fine-gray", "cox", "lin-ying"]
