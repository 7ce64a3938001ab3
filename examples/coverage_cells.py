"""The settings of the coverage study.

`STUDY` was fixed before any interval was computed on it. The construction was tuned on `TUNING`.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import survjax as sj

EFFECTS = {"none": 0.0, "weak": 0.3, "moderate": 0.6, "strong": 1.0}  # the SD of the true η
ODDITIES = ("ties", "strata", "clusters", "misspecified")


@dataclasses.dataclass(frozen=True)
class Cell:
    """A Cox population with `p` columns, of which the first three at most have an effect."""

    n: int
    p: int
    effect: str
    censored: float
    covariates: str = "normal"  # or correlated, binary or skewed
    oddity: str = ""

    def __str__(self) -> str:
        return f"{self.covariates}{', ' if self.oddity else ''}{self.oddity}"


STUDY = [
    Cell(60, 1, "none", 0.3),
    Cell(60, 1, "weak", 0.1, "binary"),
    Cell(60, 1, "strong", 0.5, "skewed"),
    Cell(60, 8, "none", 0.3, "correlated"),
    Cell(60, 8, "weak", 0.1),
    Cell(60, 8, "strong", 0.3),
    Cell(150, 3, "none", 0.8),
    Cell(150, 3, "weak", 0.8, "correlated"),
    Cell(150, 3, "strong", 0.8),
    Cell(150, 3, "moderate", 0.3, "binary", "ties"),
    Cell(150, 3, "strong", 0.3, "normal", "misspecified"),
    Cell(150, 3, "weak", 0.3, "skewed"),
    Cell(150, 10, "none", 0.33),
    Cell(150, 10, "weak", 0.33),
    Cell(150, 10, "strong", 0.33),
    Cell(150, 10, "moderate", 0.6, "binary"),
    Cell(150, 10, "moderate", 0.1, "skewed"),
    Cell(150, 10, "none", 0.3, "normal", "ties"),
    Cell(150, 10, "moderate", 0.3, "correlated", "misspecified"),
    Cell(200, 5, "none", 0.3, "normal", "strata"),
    Cell(200, 5, "strong", 0.5, "correlated", "strata"),
    Cell(200, 5, "none", 0.3, "normal", "clusters"),
    Cell(200, 5, "moderate", 0.3, "normal", "clusters"),
    Cell(220, 30, "none", 0.3),
    Cell(220, 30, "weak", 0.3, "correlated"),
    Cell(220, 30, "strong", 0.3),
    Cell(400, 2, "weak", 0.5, "binary"),
    Cell(400, 2, "strong", 0.1, "skewed", "ties"),
    Cell(1000, 5, "weak", 0.8),
    Cell(1000, 5, "strong", 0.3, "correlated"),
]

TUNING = [
    Cell(80, 1, "none", 0.5, "skewed"),
    Cell(80, 1, "weak", 0.2),
    Cell(80, 1, "strong", 0.2, "binary"),
    Cell(80, 1, "moderate", 0.6, "skewed"),
    Cell(100, 12, "none", 0.4, "binary"),
    Cell(100, 12, "weak", 0.4),
    Cell(100, 12, "moderate", 0.2, "skewed"),
    Cell(100, 12, "strong", 0.4, "correlated"),
    Cell(128, 4, "none", 0.75, "skewed"),
    Cell(128, 4, "weak", 0.75),
    Cell(128, 4, "strong", 0.75, "binary"),
    Cell(128, 4, "moderate", 0.2, "normal", "misspecified"),
    Cell(128, 4, "strong", 0.2, "skewed", "ties"),
    Cell(160, 24, "none", 0.2, "correlated"),
    Cell(160, 24, "moderate", 0.2),
    Cell(160, 24, "strong", 0.2),
]


class Population(eqx.Module):
    """Draws a cell's data. Cells of one shape differ in arrays only, and so share a program."""

    beta: Any
    switches: dict[str, Any]
    end: Any  # of the study; drop-out is exponential, with a mean of twice this
    n: int = eqx.field(static=True)
    groups: str = eqx.field(static=True)

    @staticmethod
    def of(cell: Cell, n: int | None = None) -> "Population":
        real = min(cell.p, 3)
        shared = 0.5 * (cell.covariates == "correlated")
        beta = (np.arange(cell.p) < real) * EFFECTS[cell.effect]
        beta = beta / np.sqrt(real + shared * real * (real - 1))
        names = ("correlated", "binary", "skewed", "ties", "misspecified")
        switches = {name: np.asarray(name in (cell.covariates, cell.oddity)) for name in names}
        groups = cell.oddity if cell.oddity in ("strata", "clusters") else ""
        pilot = Population(beta, switches, np.ones(()), 20_000, groups)
        time = np.asarray(eqx.filter_jit(Population.subjects)(pilot, jax.random.key(0))[1])

        def excess(log_end: float) -> float:
            end = np.exp(log_end)
            return 1 - np.mean((time <= end) * np.exp(-time / (2 * end))) - cell.censored

        end = np.exp(optimize.brentq(excess, -9, 9))
        return Population(beta, switches, np.asarray(end), n or cell.n, groups)

    def subjects(self, key: Any) -> tuple[Any, Any]:
        """Covariates with unit variance, and event times."""
        keys, n, on = jax.random.split(key, 5), self.n, self.switches
        z = jax.random.normal(keys[0], (n, len(self.beta)))
        frailty = 1.0
        if self.groups == "clusters":  # of four, who share half of each covariate and a frailty
            family = jax.random.normal(keys[3], (n // 4, len(self.beta) + 1))[np.arange(n) // 4]
            z, frailty = (z + family[:, 1:]) / np.sqrt(2), jnp.exp(0.6 * family[:, 0])
        z = jnp.where(on["correlated"], (z + jax.random.normal(keys[1], (n, 1))) / np.sqrt(2), z)
        x = jnp.where(on["binary"], (z > special.ndtri(0.7)) / np.sqrt(0.21), z)
        x = jnp.where(on["skewed"], jnp.exp(z / 2) / np.sqrt(np.exp(0.5) - np.exp(0.25)), x)
        eta = x @ self.beta
        hazard = (
            jnp.exp(eta) * frailty * (2.0 ** (np.arange(n) % 4) if self.groups == "strata" else 1)
        )
        time = jax.random.exponential(keys[2], (n,)) / hazard
        # Log-normal times whose effect is curved: neither proportional nor linear.
        other = jnp.exp(jax.random.normal(keys[4], (n,)) - eta - 0.3 * eta**2)
        return x, jnp.where(on["misspecified"], other, time)

    def __call__(self, key: Any) -> sj.SurvivalData:
        first, second = jax.random.split(key)
        x, time = self.subjects(first)
        limit = self.end * jnp.minimum(1, 2 * jax.random.exponential(second, time.shape))
        seen = jnp.minimum(time, limit)
        seen = jnp.where(
            self.switches["ties"], jnp.ceil(12 * seen / self.end) * self.end / 12, seen
        )
        index = np.arange(self.n)
        groups = {"strata": {"strata": index % 4}, "clusters": {"cluster": index // 4}}
        return sj.from_arrays(seen / self.end, time <= limit, x, **groups.get(self.groups, {}))
