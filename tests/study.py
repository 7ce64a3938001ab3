"""A small study that the tests run in other processes too."""

import jax.numpy as jnp

import survjax as sj
from survjax import scenarios as sc

SCENARIO = sc.Scenario(40, sc.Normal(), sc.Cox([0.7]), sc.TypeI(2.0))


def statistic(rows):
    return {"slope": jnp.mean(rows.x[:, 0] * rows.time), "events": rows.event.sum()}


def run(runs=200, key=3, **options):
    return sj.simulate(statistic, SCENARIO, runs=runs, key=key, **options).values
