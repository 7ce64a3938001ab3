"""What goes round JAX's or Equinox's usual way gives the same, and falls back to it."""

import jax
import numpy as np
import pytest
from common import close

from survjax.backend import hoisting, options, platforms
from survjax.backend.modules import built
from survjax.data.rows import Entry


def test_a_module_is_built_as_its_constructor_would():
    fields = dict.fromkeys(("start", "order", "late", "before", "subject"), np.ones(1))
    assert jax.tree.flatten(built(Entry, **fields)) == jax.tree.flatten(Entry(**fields))
    with pytest.raises(TypeError, match="stop"):
        built(Entry, **fields, stop=1)
    with pytest.raises(TypeError, match="order"):
        built(Entry, start=1)


@pytest.mark.cpu
def test_an_unknown_compiler_option_is_left_out_and_reported(monkeypatch, caplog, fallen_back):
    cpu = jax.devices()[0]
    usual = options.compiler_options("medium", cpu)
    monkeypatch.setattr(options, "_MODULES", options._MODULES | {"xla_cpu_no_such_option": 1})
    assert options.compiler_options("medium", cpu) == options.compiler_options("medium", cpu)
    assert options.compiler_options("medium", cpu) == usual
    assert fallen_back == {"some of its compiler options"}
    (record,) = caplog.records
    assert record.levelname == "WARNING" and "xla_cpu_no_such_option" in record.getMessage()


def test_a_gpu_takes_the_turns_side_by_side():
    def turns(x):
        return hoisting.in_turn(lambda k: x * k, 3)

    with platforms.gpu_path(True):
        close(turns(0.5), [0, 0.5, 1])
        assert "scan" not in str(jax.make_jaxpr(turns)(0.5))


@pytest.mark.cpu
def test_what_turns_share_is_done_once():
    def turns(x):
        return hoisting.in_turn(lambda k: {"y": jax.numpy.sin(x) * k}, 3)

    close(jax.jit(turns)(0.5)["y"], np.sin(0.5) * np.arange(3))
    with platforms.tracing_for(jax.devices()[0]):
        names = [equation.primitive.name for equation in jax.make_jaxpr(turns)(0.5).eqns]
    assert names.index("sin") < names.index("scan")
