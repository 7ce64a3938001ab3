"""A model from outside the package: Gompertz's hazard exp(a + bt + xβ).

Its `Model` says what the curves are, and its `Fit` how they are estimated. It then has the measures
of curves and of a likelihood, predicts with intervals, and can be saved and loaded.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import survjax as sj
from survjax import extend


class GompertzCurves(extend.Curves):
    log_rate: Float[Array, " n"]
    growth: Float[Array, ""]

    def hazard(self, times: Float[Array, " t"]) -> Float[Array, "n t"]:
        return jnp.outer(jnp.exp(self.log_rate), jnp.expm1(self.growth * times) / self.growth)


class GompertzModel(extend.ParametricModel):
    """`extra` holds a and b."""

    model = "gompertz"

    def curves_for(self, subjects: extend.Subjects) -> GompertzCurves:
        return GompertzCurves(self.extra[0] + self.risk(subjects), self.extra[1])


@jax.jit
def maximise(rows: extend.Rows) -> tuple[GompertzModel, Float[Array, ""]]:
    """Newton's method in β, a and b. It gives the model and its log likelihood."""
    p = rows.x.shape[1]

    def loss(theta: Array) -> Array:
        log_rate = theta[p] + rows.x @ theta[:p]
        growth = theta[p + 1]
        cumulative_hazard = jnp.exp(log_rate) * jnp.expm1(growth * rows.time) / growth
        return rows.weight @ cumulative_hazard - rows.deaths @ (log_rate + growth * rows.time)

    def step(_: int, theta: Array) -> Array:
        return theta - jnp.linalg.solve(jax.hessian(loss)(theta), jax.grad(loss)(theta))

    rate = rows.deaths.sum() / (rows.weight @ rows.time)
    start = jnp.pad(jnp.stack([jnp.log(rate), rate / 100]), (p, 0))
    theta = jax.lax.fori_loop(0, 12, step, start)
    cov = jnp.linalg.inv(jax.hessian(loss)(theta))
    return GompertzModel(beta=theta[:p], centre=jnp.zeros(p), extra=theta[p:], cov=cov), -loss(
        theta
    )


class GompertzFit(extend.HasLikelihood, extend.HoldsModel):
    estimate: GompertzModel

    model = "gompertz"

    def fitted_model(self) -> GompertzModel:
        return self.estimate

    def solve(self, data: sj.SurvivalData, *, warm: bool) -> "GompertzFit":
        return solved(data)

    def title(self) -> str:
        return "Gompertz model"

    def estimates(self) -> tuple[Sequence[str], np.ndarray, np.ndarray]:
        se = np.sqrt(np.diag(self.estimate.cov))
        return (*self.data.names, "a", "b"), self.estimate.parameters(), se

    def table(self, level: float = 0.95) -> object:
        return extend.wald_table(*self.estimates())


def solved(data: sj.SurvivalData) -> GompertzFit:
    model, loglik = maximise(data.rows)
    status = jnp.where(jnp.isfinite(loglik), int(sj.Status.OK), int(sj.Status.NOT_CONVERGED))
    none = jnp.zeros(data.p, bool)
    return GompertzFit(data, status, aliased=none, diverging=none, loglik=loglik, estimate=model)


def gompertz(data: sj.SurvivalData) -> GompertzFit:
    if data.start is not None or data.offset is not None or data.rows.n_strata > 1:
        raise sj.InputError("`gompertz` takes no delayed entry, offset or strata.")
    return extend.checked(solved(data))


if __name__ == "__main__":
    veteran = sj.datasets.load("veteran")
    fit = gompertz(sj.from_formula("Surv(time, status) ~ age + karno", veteran))
    print(sj.explain(fit, measures="all"))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "gompertz.json")
        print(sj.predict(sj.load(Path(folder) / "gompertz.json"), veteran[:3], horizon=90))
