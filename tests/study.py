"""A small study that the tests run in other processes too."""

import jax.numpy as jnp

import survjax as sj
from survjax import scenarios as sc

SCENARIO = sc.Scenario(40, sc.Normal(), sc.Cox([0.7]), sc.TypeI(2.0))


def statistic(rows):
    return {"slope": jnp.mean(rows.x[:, 0] * rows.time), "events": rows.event.sum()}


def run(runs=200, key=3, **options):
    return sj.simulate(statistic, SCENARIO, runs=runs, key=key, **options).values


def with_fits(kind, folder):
    """The studies whose checkpoints the first release wrote, at fixtures/checkpoint-v1-KIND."""
    law = sc.Scenario(600, sc.Uniform(), sc.Additive([2.0]), sc.TypeI(2.0))
    if kind == "simulation":
        found = sj.simulate(
            lambda d: (sj.cox(d).coef, sj.time_r2(sj.lin_ying(d)).value),
            law,
            runs=40,
            checkpoint=folder,
        )
        return found.values
    fit = sj.cox(law(0))
    return sj.bootstrap(
        lambda d: fit.refit(d).coef, fit.data, replicates=40, checkpoint=folder
    ).replicates


def cell(beta):
    return sc.Scenario(40, sc.Normal(), sc.Cox([beta]), sc.ExponentialCensoring(share=0.3))


def in_cells(cells, **options):
    """The first release wrote fixtures/checkpoint-v1-grid for a dict of the cells 0, 0.5 and 1."""
    return sj.simulate(statistic, cells, runs=40, key=3, **options).values
