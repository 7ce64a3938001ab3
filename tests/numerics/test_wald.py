"""Wald's test of a set of columns."""

import numpy as np
import pytest

import survjax as sj
from survjax.numerics.wald import wald_chi_squared


def test_the_statistic_is_that_worked_by_hand_in_any_units():
    """V⁻¹ is [[2, -1], [-1, 2]] / 3. The third column has no coefficient."""
    cov = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
    units = np.array([1e-9, 1e9, 1])
    found = wald_chi_squared(np.array([1.0, 2, 0]) * units, cov * np.outer(units, units))
    assert found == pytest.approx((2, 2, np.exp(-1)))


@pytest.mark.parametrize("cov", [np.ones((2, 2)), np.zeros((2, 2)), np.diag([1, np.nan])])
def test_a_singular_or_unknown_covariance_gives_no_test(cov):
    found = wald_chi_squared(np.array([1.0, 2]), cov)
    assert np.isnan([found.statistic, found.p]).all()


@pytest.mark.parametrize(
    "model", [sj.cox, sj.aft, lambda data: sj.royston_parmar(data, knots=0, varying="karno")]
)
def test_a_fit_and_its_model_test_columns_as_the_measures_do(model):
    fit = model(sj.from_formula("Surv(time, status) ~ age + karno", sj.datasets.load("veteran")))
    for source in fit, fit.without_rows():
        found = source.slopes_with_errors().test([1])
        assert found[:2] == pytest.approx(tuple(map(float, fit.wald(given=(0,)))))
