"""A model from outside the package: Gompertz's hazard exp(a + bt + xβ).

It declares that it predicts curves and has a likelihood, and gets the measures that need those.
"""

from collections.abc import Sequence
from typing import Self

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


@jax.jit
def maximise(rows: extend.Rows) -> tuple[Array, Array, Array]:
    """a, b and β, their errors, and the log likelihood."""

    def loss(theta: Array) -> Array:
        log_rate, growth = theta[0] + rows.x @ theta[2:], theta[1]
        hazard = jnp.exp(log_rate) * jnp.expm1(growth * rows.time) / growth
        return rows.weight @ hazard - rows.deaths @ (log_rate + growth * rows.time)

    def step(_: int, theta: Array) -> Array:
        return theta - jnp.linalg.solve(jax.hessian(loss)(theta), jax.grad(loss)(theta))

    rate = rows.deaths.sum() / (rows.weight @ rows.time)
    start = jnp.pad(jnp.stack([jnp.log(rate), rate / 100]), (0, rows.x.shape[1]))
    theta = jax.lax.fori_loop(0, 12, step, start)
    return theta, jnp.diag(jnp.linalg.inv(jax.hessian(loss)(theta))) ** 0.5, -loss(theta)


class GompertzFit(extend.HasLikelihood, extend.PredictsCurves):
    theta: Float[Array, " q"]
    se: Float[Array, " q"]

    model = "gompertz"

    def solve(self, data: sj.SurvivalData, *, warm: bool) -> Self:
        return solved(data)

    def ranking(self, rows: extend.Rows, bandwidth: None = None) -> tuple[Array, None]:
        return (rows.x * self.theta[None, 2:]).sum(1, keepdims=True), None

    def curves_for(self, subjects: extend.Subjects) -> GompertzCurves:
        return GompertzCurves(self.theta[0] + subjects.x @ self.theta[2:], self.theta[1])

    def title(self) -> str:
        return "Gompertz model"

    def estimates(self) -> tuple[Sequence[str], np.ndarray, np.ndarray]:
        return ("a", "b", *self.data.names), np.asarray(self.theta), np.asarray(self.se)

    def table(self, level: float = 0.95) -> object:
        return extend.wald_table(*self.estimates())


def solved(data: sj.SurvivalData) -> GompertzFit:
    (theta, se, loglik), none = maximise(data.rows), jnp.zeros(data.p, bool)
    status = jnp.where(jnp.isfinite(loglik), int(sj.Status.OK), int(sj.Status.NOT_CONVERGED))
    return GompertzFit(data, status, none, none, loglik, theta, se)


def gompertz(data: sj.SurvivalData) -> GompertzFit:
    if data.start is not None or data.offset is not None or data.rows.n_strata > 1:
        raise sj.InputError("`gompertz` takes no delayed entry, offset or strata.")
    return extend.checked(solved(data))


if __name__ == "__main__":
    veteran = sj.from_formula("Surv(time, status) ~ age + karno", sj.datasets.load("veteran"))
    print(sj.explain(gompertz(veteran), measures="all"))
