"""Columns that cannot be used are named."""

import numpy as np
import pytest
from common import MODELS, sample

import survjax as sj

TIME, EVENT, X = sample()
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def changed(values, row, value):
    values = np.array(values, float)
    values[row] = value
    return values


@each_model
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": changed(TIME, 4, -1)}, "egative times in row 5 "),
        ({"time": changed(TIME, 4, np.inf)}, "`time` has infinite values in row 5 "),
        ({"x": changed(X, (6, 1), np.nan)}, r"column 2\) has missing values .* row 7 "),
        ({"event": EVENT[1:]}, "Unequal lengths: `event` has 119"),
        ({"event": changed(EVENT, 0, 2)}, "status is not 0/1 in row 1 .*0, 1, 2"),
        ({"event": 0 * EVENT}, "no events"),
        ({"weights": 1.0 * ~EVENT}, "no events"),
        ({"weights": changed(np.ones(120), 2, -1)}, "Negative weights in row 3 "),
        ({"x": np.full(120, "a")}, "`x` must hold numbers"),
        ({"strata": [None, *"a" * 119]}, "`strata` has missing values in row 1 "),
        ({"start": changed(0 * TIME, 8, TIME[8])}, "Stop is not after start in row 9 "),
        ({"start": 0 * TIME, "cluster": changed(np.arange(120), 5, 2)}, "overlap in rows 3, 6 "),
        ({"names": ["a"]}, "2 different names"),
        ({"x": np.broadcast_to(0.0, (120, 10**6))}, "limits are"),
    ],
)
def test_bad_columns_are_named(model, options, message):
    with pytest.raises(sj.InputError, match=message):
        model(sj.from_arrays(**{"time": TIME, "event": EVENT, "x": X} | options))


def test_status_one_two_is_read_as_in_r():
    with pytest.warns(sj.SurvjaxNote, match="1/2"):
        assert np.array_equal(sj.from_arrays(TIME, EVENT + 1, X).event, EVENT)
