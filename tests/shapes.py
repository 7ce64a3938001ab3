"""Traces every model and measure with beartype checking the shapes in each annotation."""

import jax
from jaxtyping import install_import_hook

ROOMS = [f"survjax.{room}" for room in ("numerics", "data", "curves", "models", "measures")]

with install_import_hook(ROOMS, "shape_checker.check"):
    import numpy as np
    from common import sample
    from contract import MODELS, results

    import survjax as sj
    from survjax.numerics.linalg import gram

    def history(time, event, x, weights):
        groups = {"strata": np.arange(120) % 3, "cluster": np.arange(120), "offset": x[:, 0]}
        fit = sj.cox(sj.from_arrays(time, event, x, start=time / 2, weights=weights, **groups))
        return sj.rank_r2(fit, variance="martingale"), fit.tests()

    for model in MODELS:
        jax.eval_shape(lambda *arrays, m=model: results(m, *arrays), *sample(), np.ones(120))
    jax.eval_shape(history, *sample(), np.ones(120))
    try:  # the checks are on
        jax.eval_shape(gram, np.ones((3, 2)), np.ones(4))
    except TypeError as error:
        print(type(error).__name__)
