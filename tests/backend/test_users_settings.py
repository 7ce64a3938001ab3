"""survjax inside a user's own JAX: its debugging, promotion, devices and meshes."""

import equinox as eqx
import jax
import numpy as np
import pytest
from common import close, data, python, repeated, sample

import survjax as sj

LOSSES = sj.cox_loss, sj.aft_loss, sj.rank_loss


def test_a_clean_fit_and_its_bootstrap_pass_debug_nans():
    want = sj.explain(sj.cox(data()), bootstrap=15).to_dict()
    with jax.debug_nans(True), jax.debug_infs(True):
        assert sj.explain(sj.cox(data()), bootstrap=15).to_dict() == repeated(want)


@pytest.mark.parametrize(
    "loss", [LOSSES[0], *(pytest.param(loss, marks=pytest.mark.slow) for loss in LOSSES[1:])]
)
def test_float32_scores_give_a_float32_loss_under_strict_promotion(loss):
    scores = sample()[2][:, 0]
    with jax.numpy_dtype_promotion("strict"):
        narrow, wide = loss(scores.astype(np.float32), data()), loss(scores, data())
    assert (narrow.dtype, wide.dtype) == (np.float32, np.float64)
    close(narrow, wide, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_a_float32_network_is_trained_under_strict_promotion_and_debug_nans(loss):
    def gradient(dtype):
        network = eqx.nn.Linear(2, 1, dtype=dtype, key=jax.random.key(0), use_bias=False)
        network = eqx.tree_at(lambda n: n.weight, network, np.array([[0.5, -1]], dtype))
        return eqx.filter_value_and_grad(loss)(network, data())

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        value, slopes = gradient(np.float32)
    assert value.dtype == slopes.weight.dtype == np.float32
    close(slopes.weight, gradient(np.float64)[1].weight, 1e-4)


@pytest.mark.slow
def test_traced_fits_and_their_gradients_under_strict_promotion():
    time, event, x = sample()

    def explained(x):
        fit = sj.cox(sj.from_arrays(time, event, x, strata=np.arange(120) % 3))
        return sj.kent_oquigley(fit).value

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        value, slopes = jax.jit(jax.value_and_grad(explained))(x)
    close(value, explained(x))
    close(np.vdot(slopes, x**2), (explained(x + 1e-6 * x**2) - value) / 1e-6, 1e-4)


def traced_everywhere(x):
    time, event, _ = sample()
    groups = {"strata": np.arange(120) % 2, "cluster": np.arange(120)}
    rows = sj.from_arrays(time + x[:, 1], event, x, start=time / 2, weights=1 + x[:, 1], **groups)
    fit = sj.cox(sj.from_arrays(time, event, x))
    drawn = sj.bootstrap(lambda d: sj.cox(d).coef, rows, replicates=9)
    return (
        sj.kent_oquigley(fit).value
        + drawn.interval("bca")[0].sum()
        + sj.optimism(fit, sj.nagelkerke, replicates=5).corrected
        + sj.cross_validate(fit, sj.nagelkerke, folds=3).corrected
    )


@pytest.mark.slow
def test_resampling_is_traced_and_differentiated_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        slopes = jax.eval_shape(jax.grad(jax.jit(traced_everywhere)), sample()[2])
    assert (slopes.shape, slopes.dtype) == ((120, 2), np.float64)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["default_device", "shard_map", "sharded", "set_mesh"])
def test_two_devices(case):
    python(
        f"import two_devices; two_devices.{case}()", JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2"
    )
