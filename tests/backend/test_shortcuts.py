"""What goes round JAX's or Equinox's usual way gives the same, and falls back to it."""

import gc

import jax
import numpy as np
import pytest
from common import close, data

from survjax.backend import extra_options, hoisting, loops, options, transfer
from survjax.backend.modules import built
from survjax.backend.waiting import compiling
from survjax.data.rows import Entry


@pytest.mark.parametrize("broken", [False, True])
def test_arrays_reach_the_device_as_by_device_put(broken, monkeypatch):
    if broken:
        monkeypatch.delattr(transfer, "xla_client")
    grid = np.arange(12.0).reshape(3, 4)
    tree = [grid, grid.T[::2], grid > 3, np.int32(2), np.zeros((3, 0)), 1.5, data().rows.time]
    for got, want in zip(transfer.on_device(tree), jax.device_put(tree), strict=True):
        assert np.array_equal(got, want) and jax.typeof(got) == jax.typeof(want)
        assert (got.sharding, got.committed) == (want.sharding, want.committed)
    with jax.enable_x64(False):
        assert transfer.on_device(grid).dtype == np.float32


def test_the_direct_way_to_the_device_is_open():
    assert transfer._directly(np.arange(3), jax.devices()[0]).tolist() == [0, 1, 2]


def test_a_module_is_built_as_its_constructor_would():
    fields = dict.fromkeys(("start", "order", "late", "before", "subject"), np.ones(1))
    assert jax.tree.flatten(built(Entry, **fields)) == jax.tree.flatten(Entry(**fields))
    with pytest.raises(TypeError, match="stop"):
        built(Entry, **fields, stop=1)
    with pytest.raises(TypeError, match="order"):
        built(Entry, start=1)


def test_one_compilation_takes_an_extra_option():
    """Without small loops, this scan is no longer one native call."""

    def compiled_text(**chosen):
        lowered = jax.jit(lambda x: jax.lax.scan(lambda t, v: (t + v, t), 0.0, x)).lower(np.ones(9))
        return lowered.compile(chosen).as_text()

    assert "small_call" not in compiled_text(
        **{extra_options.NAME: "xla_cpu_small_while_loop_byte_threshold=0"}
    )
    assert "small_call" in compiled_text()
    assert extra_options.NAME in options.compiler_options("medium")


def test_a_program_is_compiled_without_native_loops_if_it_must_be():
    class Refusing:
        def compile(self, chosen):
            if extra_options.NAME in chosen:
                raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")
            return jax.jit(lambda x: x + 1).lower(1).compile(chosen)

    assert options.compiled_with(Refusing(), "native")(1) == 2


def test_an_extra_option_is_left_out_if_it_cannot_be_written(monkeypatch):
    builder = extra_options.compiler.get_compile_options.__wrapped__
    monkeypatch.setattr(extra_options.compiler, "get_compile_options", builder)
    monkeypatch.setattr(options, "_known", options._known.__wrapped__)
    assert extra_options.NAME not in options.compiler_options("medium")


@pytest.mark.parametrize("collecting", [False, True])
def test_the_collector_is_left_as_it_was_found(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(KeyboardInterrupt), compiling():
            with compiling():
                pass
            assert not gc.isenabled()
            raise KeyboardInterrupt
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_a_gpu_takes_the_turns_side_by_side(monkeypatch):
    monkeypatch.setattr(loops, "target", lambda: "cuda")

    def turns(x):
        return hoisting.in_turn(lambda k: x * k, 3)

    close(turns(0.5), [0, 0.5, 1])
    assert "scan" not in str(jax.make_jaxpr(turns)(0.5))


def test_what_turns_share_is_done_once():
    def turns(x):
        return hoisting.in_turn(lambda k: {"y": jax.numpy.sin(x) * k}, 3)

    close(jax.jit(turns)(0.5)["y"], np.sin(0.5) * np.arange(3))
    names = [equation.primitive.name for equation in jax.make_jaxpr(turns)(0.5).eqns]
    assert names.index("sin") < names.index("scan")
