"""The populations of the truth study. Each can be drawn as it is observed, or in full."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import survjax as sj

HORIZON = 0.5  # the study ends at 1
RARE_RATES = 0.05, 0.35  # the hazards in the two halves of the design with rare codes


def _array(default: float) -> jax.Array:
    """A field that is held as an array, so that another value needs no new program."""
    return eqx.field(converter=jnp.asarray, default=default)


class Design(eqx.Module):
    """Hazards of exp(η), where the first three columns give η the SD `effect`.

    Designs of one `kind` and shape differ in arrays only, and so share a program.

    Attributes:
        leaving: the rate of drop-out, which is multiplied by exp(`dependence` η).
        coarse: skewed columns, and times in quarters, so that half of the events share the first.
        crossing: log-normal times with a curved effect, in place of proportional hazards.
        rare: the last column marks 4% of the subjects, whose hazard is doubled.
        kind: "modelled" gives a censoring model. "competing" adds a second cause. With "entry",
            half enter late, if they live so long. "visits" come four times a year. "clusters" of
            four share a gamma frailty and half of each column. With "codes", the first column
            marks half of the subjects and sets their hazard, and each other one marks 3%.
        complete: everybody is followed from the start to the end of the study.
    """

    effect: jax.Array = _array(1.0)
    leaving: jax.Array = _array(0.2)
    dependence: jax.Array = _array(0.0)
    coarse: jax.Array = _array(False)
    crossing: jax.Array = _array(False)
    rare: jax.Array = _array(False)
    kind: str = eqx.field(static=True, default="")
    n: int = eqx.field(static=True, default=200)
    p: int = eqx.field(static=True, default=4)
    complete: bool = eqx.field(static=True, default=False)

    def in_full(self, n: int, p: int | None = None) -> "Design":
        kind = self.kind if self.kind in ("competing", "clusters") else ""
        return dataclasses.replace(self, kind=kind, n=n, p=p or self.p, complete=True)

    def subjects(self, key: jax.Array, n: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The columns, η and the event times."""
        keys = jax.random.split(key, 5)
        frailty = 1.0
        z = jax.random.normal(keys[0], (n, self.p))
        if self.kind == "clusters":
            family = np.arange(n) // 4
            z = (z + jax.random.normal(keys[1], (n // 4, self.p))[family]) / np.sqrt(2)
            frailty = jax.random.exponential(keys[2], (n // 4, 2)).mean(1)[family]
        skewed = (jnp.exp(z / 2) - np.exp(0.125)) / np.sqrt(np.exp(0.5) - np.exp(0.25))
        x = jnp.where(self.coarse, skewed, z)
        x = x.at[:, -1].set(jnp.where(self.rare, z[:, -1] > special.ndtri(0.96), x[:, -1]))
        eta = self.effect * x[:, :3].sum(1) / np.sqrt(3) + self.rare * np.log(2) * x[:, -1]
        if self.kind == "codes":
            x = 1.0 * (z > special.ndtri(np.append(0.5, np.full(self.p - 1, 0.97)))[None])
            eta = jnp.log(jnp.where(x[:, 0] > 0, RARE_RATES[1], RARE_RATES[0]))
        time = jax.random.exponential(keys[3], (n,)) / (frailty * jnp.exp(eta))
        other = jnp.exp(jax.random.normal(keys[4], (n,)) - eta - 0.3 * eta**2)
        time = jnp.where(self.crossing, other, time)
        return x, eta, jnp.where(self.coarse, jnp.ceil(2 * time) / 4, time)

    def __call__(self, key: jax.Array) -> sj.SurvivalData:
        keys = jax.random.split(key, 3)
        n = self.n
        more = {}
        x, eta, time = self.subjects(keys[0], 2 * n if self.kind == "entry" else n)
        chance = jax.random.uniform(keys[1], time.shape)
        entry = 0.0
        if self.kind == "entry":
            entry = jnp.maximum(chance - 0.5, 0)
            kept = jnp.argsort(time <= entry, stable=True)[:n]
            x = x[kept]
            eta = eta[kept]
            time = time[kept]
            entry = entry[kept]
            more["start"] = entry
        rate = self.leaving * jnp.exp(self.dependence * eta)
        limit = entry + jax.random.exponential(keys[2], (n,)) / rate
        limit = jnp.where(self.coarse, jnp.ceil(4 * limit) / 4, limit)
        limit = 1.0 if self.complete else jnp.minimum(limit, 1)
        if self.kind == "visits":
            # `chance` staggers the subjects' visits. An event is seen at the following one.
            following = (jnp.ceil(4 * time + chance) - chance) / 4
            last = (jnp.floor(4 * limit + chance) - chance) / 4
            seen = following <= last
            last = jnp.maximum(last, 1e-6)
            lower = jnp.where(following > 0.25, following - 0.25, -jnp.inf)
            return sj.from_arrays(
                jnp.where(seen, following, last), seen, x, lower=jnp.where(seen, lower, last)
            )
        cause = 1
        if self.kind == "competing":
            rival = -2 * jnp.log1p(-chance) * jnp.exp(x[:, 0] / 2)
            cause = 1 + (rival < time)
            time = jnp.minimum(time, rival)
            more = {"censored": 0, "causes": (1, 2)}
        if self.kind == "modelled":
            more["censoring_model"] = x[:, :3]
        if self.kind == "clusters":
            more["cluster"] = np.arange(n) // 4
        return sj.from_arrays(jnp.minimum(time, limit), cause * (time <= limit), x, **more)


DESIGNS = {
    "no effect": Design(effect=0.0),
    "weak effect": Design(effect=0.3),
    "strong effect": Design(),
    "non-proportional": Design(crossing=True),
    "skewed, tied": Design(coarse=True),
    "rare level": Design(rare=True),
    "heavy censoring": Design(leaving=2.0),
    "dependent censoring": Design(leaving=0.8, dependence=0.8),
    "the same, modelled": Design(leaving=0.8, dependence=0.8, kind="modelled"),
    "24 columns": Design(effect=0.6, p=24),
    "clusters": Design(kind="clusters"),
    "delayed entry": Design(kind="entry"),
    "interval censoring": Design(kind="visits"),
    "competing risks": Design(kind="competing"),
    "rare codes": Design(kind="codes", n=400, p=13),
}
