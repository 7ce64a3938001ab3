"""The problems on which the selection methods race."""

from typing import NamedTuple

import numpy as np

from survjax.base.types import Host


class Cohort(NamedTuple):
    time: Host
    event: Host
    x: Host


class Design(NamedTuple):
    """Normal columns, with true terms at random places and about 30% censoring.

    Attributes:
        effects: of the true terms, whose signs alternate.
        rho: the correlation of neighbours, which falls as its powers; or with `block`, that of all
            the columns in each block of that many.
        width: of a term, whose columns share its effect.
    """

    n: int
    p: int
    effects: tuple[float, ...]
    rho: float = 0.0
    block: int = 0
    width: int = 1

    def columns(self, rng: np.random.Generator, n: int) -> Host:
        x = rng.standard_normal((self.p, n))
        if self.block:
            shared = np.repeat(rng.standard_normal((self.p // self.block, n)), self.block, 0)
            return (np.sqrt(self.rho) * shared + np.sqrt(1 - self.rho) * x).T
        for j in range(1, self.p):
            x[j] = self.rho * x[j - 1] + np.sqrt(1 - self.rho**2) * x[j]
        return x.T

    def draw(self, seed: int) -> tuple[Cohort, Cohort, Host]:
        """A cohort to train on, 1000 new subjects, and which terms are true."""
        rng, effect = np.random.default_rng([seed, self.n, self.p]), np.zeros(self.p // self.width)
        places = rng.choice(len(effect), len(self.effects), replace=False)
        effect[places] = self.effects * (-1.0) ** np.arange(len(places))
        beta = np.repeat(effect / np.sqrt(self.width), self.width)

        def cohort(n: int) -> Cohort:
            x = self.columns(rng, n)
            true, limit = rng.exponential(np.exp(-x @ beta)), rng.exponential(3, n)
            return Cohort(np.minimum(true, limit), true <= limit, x)

        return cohort(self.n), cohort(1000), effect != 0


FIVE = (0.8, 0.7, 0.6, 0.5, 0.4)
DESIGNS = {
    "neighbours": Design(300, 50, (0.5, 0.5, 0.4, 0.3, 0.25), 0.5),
    "weak": Design(500, 50, (0.15,) * 10, 0.3),
    "groups": Design(300, 200, (0.6, 0.5, 0.4), 0.3, width=4),
    "blocks": Design(300, 500, FIVE, 0.7, 10),
    "all correlated": Design(250, 1000, FIVE, 0.5, 1000),
    "weak and wide": Design(400, 1000, (0.25,) * 10, 0.3),
    "wide": Design(300, 5000, FIVE, 0.5),
    "very wide": Design(300, 20_000, FIVE, 0.3, 20),
}
# The defaults of gates were settled on these, with the seeds from 1000.
TUNING = {
    "a": Design(200, 40, (0.6, 0.45, 0.3, 0.3), 0.3, 40),
    "b": Design(400, 80, (0.3, 0.3, 0.2, 0.2, 0.2, 0.15, 0.15, 0.1), 0.6),
    "c": Design(250, 150, (0.55, 0.45, 0.45, 0.35), 0.2, width=3),
    "d": Design(350, 800, (0.7, 0.6, 0.5, 0.4, 0.35, 0.3), 0.6, 20),
    "e": Design(200, 2000, (0.9, 0.7, 0.6, 0.5), 0.4),
    "f": Design(350, 600, (0.3,) * 8, 0.3, 600),
}
