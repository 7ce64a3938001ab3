"""Each model once as users compile it. The other tests turn XLA's optimiser off."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from common import FIXTURES, python
from kinds import KINDS, ROWS, cause_of

import survjax as sj

CODE = """
import json, warnings
from survjax.backend import fallbacks, jit
from kinds import KINDS, fitted
from test_optimised import risks

# survjax itself skips the optimiser for arrays this small. Count them as a user's larger ones.
assert jit._LIGHT_ELEMENTS > 0
jit._LIGHT_ELEMENTS = 0
warnings.simplefilter("ignore")
print(json.dumps({kind: risks(fitted(kind), kind) for kind in KINDS}))
assert not fallbacks.in_use
"""


def risks(model, kind):
    """With their limits, which rest on the whole covariance matrix."""
    prediction = sj.predict(model, ROWS[::-7], horizon=[2.5, 6], cause=cause_of(kind))
    return np.array([prediction.risk, prediction.lower, prediction.upper]).tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The risks have no intervals")
def test_optimised_fits_predict_as_the_released_models(tmp_path):
    here = Path(__file__).parent
    path = os.pathsep.join(map(str, [here, here.parent, here.parents[1]]))
    output = python(CODE, XLA_FLAGS="", SURVJAX_CACHE_DIR=str(tmp_path), PYTHONPATH=path)
    optimised = json.loads(output)
    for kind in KINDS:
        released = sj.load(FIXTURES / "model-v1" / f"{kind}.json")
        assert np.isfinite(optimised[kind][0]).all(), kind
        np.testing.assert_allclose(optimised[kind], risks(released, kind), 1e-7, err_msg=kind)
