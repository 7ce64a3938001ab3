"""Checks that need a process with two devices."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from common import close, data, sample
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import survjax as sj
from survjax.backend import executables, fallbacks

TIME, EVENT, X = sample()
BOTH = np.stack([X, X**3])


def mesh():
    return jax.make_mesh((2,), ("d",))


def split(values):
    return jax.device_put(values, NamedSharding(mesh(), P("d")))


def figures(x):
    rows = sj.from_arrays(TIME, EVENT, x)
    fit = sj.cox(rows)
    return jnp.stack([fit.coef[0], sj.cox_loss(x[:, 0], rows), sj.concordance(fit).value])


def loss(scores):
    return sj.cox_loss(scores, data())


def resampled():
    fit = sj.cox(data())
    return sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=9)


def default_device():
    second = jax.devices()[1]
    want = resampled().replicates
    spy = mock.patch.object(executables, "compiler_options", wraps=executables.compiler_options)
    with spy as options, jax.default_device(second):
        assert sj.cox(data()).coef.devices() == {second}
        close(resampled().replicates, want)
    assert [call.args[1] for call in options.call_args_list] == [second, second]
    moved = sj.concordance(sj.cox(jax.device_put(data().anonymous(), second))).value
    assert moved.devices() == {second} and not fallbacks.in_use


def shard_map():
    each = jax.shard_map(lambda x: figures(x[0])[None], in_specs=P("d"), out_specs=P("d"))

    @jax.shard_map(in_specs=(P(), P("d")), out_specs=P())
    def total(beta, x):
        return jax.lax.psum(loss(x[0] @ beta), "d")

    with jax.set_mesh(mesh()):
        found = jax.jit(each)(split(BOTH))
        gradient = jax.jit(jax.grad(total))(np.ones(2), split(BOTH))
    close(found, [figures(x) for x in BOTH])
    close(gradient, sum(jax.grad(loss)(x.sum(1)) @ x for x in BOTH))


def sharded():
    value, gradient = jax.jit(jax.value_and_grad(loss))(split(X[:, 0]))
    close([value, loss(split(X[:, 0]))], [loss(X[:, 0])] * 2)
    close(gradient, jax.grad(loss)(X[:, 0]))
    close(jax.jit(jax.vmap(figures))(split(BOTH)), [figures(x) for x in BOTH])


def set_mesh():
    with jax.set_mesh(mesh()):
        found = resampled()
        gradient = jax.grad(loss)(split(X[:, 0]))
    want = resampled()
    close(found.replicates, want.replicates)
    close(found.interval("bca"), want.interval("bca"))  # its jackknife runs after the mesh is left
    close(gradient, jax.grad(loss)(X[:, 0]))
    assert not fallbacks.in_use
