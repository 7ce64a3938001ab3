"""A small Equinox network learns a nonlinear risk that a linear Cox model misses."""

import equinox as eqx
import jax
import numpy as np
import optax

import survjax as sj


def cohort(seed: int) -> sj.SurvivalData:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1000, 4))
    risk = 0.5 * x[:, 0] + x[:, 1] * x[:, 2] + np.abs(x[:, 3])
    true = rng.exponential(np.exp(-risk))
    limit = rng.exponential(2, 1000)
    return sj.from_arrays(np.minimum(true, limit), true <= limit, x)


train = cohort(0)
held_out = cohort(1)
network = eqx.nn.MLP(4, "scalar", 16, 1, activation=jax.nn.gelu, key=jax.random.key(0))
optimiser = optax.adamw(0.02, weight_decay=0.05)
state = optimiser.init(eqx.filter(network, eqx.is_array))


@eqx.filter_jit
def step(network: eqx.nn.MLP, state: optax.OptState) -> tuple[eqx.nn.MLP, optax.OptState]:
    gradient = eqx.filter_grad(sj.cox_loss)(network, train)
    change, state = optimiser.update(gradient, state, eqx.filter(network, eqx.is_array))
    return eqx.apply_updates(network, change), state


for _ in range(200):
    network, state = step(network, state)

linear = sj.concordance(sj.cox(train), data=held_out)
learnt = sj.concordance(held_out, risk=jax.vmap(network)(held_out.x))
print(f"Linear Cox, held out: {linear}\nNetwork, held out: {learnt}")
print(f"The network's score, held out: {sj.kent_oquigley(sj.cox(sj.scored(network, held_out)))}")
assert learnt.lower > linear.upper
