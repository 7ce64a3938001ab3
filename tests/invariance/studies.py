"""Seeded random studies: a table, a formula, a kind of outcome, a design and a model."""

import contextlib
import dataclasses
import functools
import inspect
import random
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from contract import MODELS

import survjax as sj
from survjax.models.base import PredictsIncidence

ROWS = 120
COLUMNS = ("a", "b", "g", "k", "flag", "s", "id", "family", "w", "start", "lower", "time", "status")
OUTCOMES = {
    "right": "Surv({time}, {status})",
    "competing": "Surv({time}, {status})",
    "late entry": "Surv({start}, {time}, {status})",
    "interval": "Surv({lower}, {time}, type='interval2')",
}
DESIGNS = {
    "plain": {},
    "counts": {"weights": "w"},
    "sampling": {"weights": "w", "weight_type": "sampling"},
    "clusters": {"cluster": "family"},
}
# Each spans the same space for any origin and unit of `a`, and any reference of `g`.
FIRST_TERMS = (
    "{a} + {g}",
    "{a} * {g}",
    "{a} * {flag} + {g}",
    "poly({a}, 2) + {g}",
    "{a} + I({a}^2) + {g}",
    "ns({a}, 2) + {g}",
    "rcs({a}, 3) + {g}",
    "bs({a}, df=3) + {g}",
    "scale({a}) + {g}",
    "{g} / {a}",
    "{a} + I({a} > median({a})) + {g}",
)
FURTHER_TERMS = (
    "log({b})",
    "pmin({b}, {k}, 2)",
    "I({k} %in% 1:2)",
    "I(({b} > 1) + {flag})",
    "cut({b}, c(0, 1, Inf))",
    "as.numeric(factor(2 * {k}))",
    "ifelse({flag}, {b}, 0)",
    "offset({b} / 10)",
    "strata({s})",
    "strata({s})",
    "strata({flag}, {s})",
)
MODEL_OPTIONS = {
    "ties": ("efron", "breslow"),
    "dist": ("weibull", "lognormal", "loglogistic"),
    "scale": ("hazard", "odds"),
    "knots": (1,),
    "penalty": (None, None, None, None, 2.0),
}


def table_for(seed, outcome):
    """Times in tenths, so that they tie and float32 rounds them."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "a": rng.normal(size=ROWS).round(3),
            "b": rng.lognormal(0, 0.5, ROWS).round(3),
            "g": rng.permutation(np.resize(list("pqr"), ROWS)),
            "k": rng.integers(1, 5, ROWS),
            "flag": rng.random(ROWS) < 0.5,
            "s": rng.choice(["north", "south"], ROWS),
            "id": np.arange(ROWS),
            "family": np.arange(ROWS) % 30,
            "w": rng.integers(1, 4, ROWS),
        }
    )
    frailty = rng.gamma(2, 0.5, 30)[table.family]
    rate = frailty * np.exp(0.6 * table.a + 0.5 * (table.g == "q") + 0.3 * np.log(table.b))
    event = rng.exponential(3 / rate)
    censoring = np.minimum(rng.exponential(9, ROWS), 6)
    table["time"] = np.ceil(10 * np.minimum(event, censoring)) / 10
    table["status"] = 1 * (event <= censoring)
    if outcome == "competing":
        table["status"] *= 1 + (rng.random(ROWS) < 0.4)
    late = outcome == "late entry"
    table["start"] = late * (rng.random(ROWS) < 0.5) * np.floor(5 * table.time) / 10
    table["lower"] = np.where(table.status > 0, np.floor(7 * table.time) / 10, table.time)
    if outcome == "interval":
        table["time"] = table.time.where(table.status > 0)
    return table


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """What a user would do. `new` holds other subjects, and `via` is how the model is used."""

    seed: int
    model_name: str
    outcome: str
    design: str
    terms: str
    options: dict
    table: pd.DataFrame = dataclasses.field(repr=False)
    new: pd.DataFrame = dataclasses.field(repr=False)
    names: dict = dataclasses.field(default_factory=lambda: {n: n for n in COLUMNS}, repr=False)
    reading: dict = dataclasses.field(default_factory=dict, repr=False)
    unit: float = 1.0
    in_pieces: bool = False
    container: str = "pandas"
    via: str = "fit"
    float64: bool = True
    setting: Callable = contextlib.nullcontext  # of JAX's or survjax's, under which all is done

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def on_both(self, change):
        return self.replace(table=change(self.table), new=change(self.new))

    def spelt(self, template):
        return template.format(**{n: f"`{name}`" for n, name in self.names.items()})

    def formula_with(self, terms):
        outcome = OUTCOMES["late entry" if self.in_pieces else self.outcome]
        return self.spelt(f"{outcome} ~ {terms}")

    @property
    def formula(self):
        return self.formula_with(self.terms)

    @property
    def read_options(self):
        named = {
            option: self.names.get(value, value) if option in ("weights", "cluster") else value
            for option, value in self.reading.items()
        }
        return named | ({"censored": 0} if self.outcome == "competing" else {})

    @property
    def cause(self):
        return 1 if self.outcome == "competing" else None

    @property
    def horizon(self):
        return 2.3 * self.unit

    @property
    def times(self):
        return np.array([0.3, 1.1, 2.3]) * self.unit

    @functools.cached_property
    def folder(self):
        self.__dict__["_kept"] = tempfile.TemporaryDirectory()
        return Path(self._kept.name)

    def close(self):
        if "_kept" in self.__dict__:
            self._kept.cleanup()

    def handed(self, table, name):
        """The table as the user has it."""
        table = table.rename(columns=self.names)
        path = self.folder / f"{name}.{self.container}"
        match self.container:
            case "pandas":
                return table
            case "polars":
                return pl.from_pandas(table)
            case "csv":
                table.to_csv(path, index=False)
            case "xlsx":
                table.to_excel(path, index=False)
            case "parquet":
                table.to_parquet(path, index=False)
        return str(path)

    @functools.cached_property
    def source(self):
        return self.handed(self.table, "table")

    @functools.cached_property
    def other(self):
        return self.handed(self.new, "new")

    def data_with(self, terms):
        return sj.from_formula(self.formula_with(terms), self.source, **self.read_options)

    @functools.cached_property
    def data(self):
        return self.data_with(self.terms)

    def fitted(self, data):
        function = getattr(sj, self.model_name)
        own = {"cause": self.cause} if "cause" in inspect.signature(function).parameters else {}
        return function(data, **self.options, **own)

    @functools.cached_property
    def fit(self):
        return self.fitted(self.data)

    @functools.cached_property
    def model(self):
        """The fit, or what stands in for it."""
        if not self.via.startswith("saved"):
            return self.fit
        path = self.folder / "model.json"
        horizons = self.times if self.via == "saved at horizons" else None
        self.fit.save(path, horizons=horizons, exact_limits=self.via == "saved exactly")
        return sj.load(path)


def study(seed, model_name, outcome, design, terms, **options):
    return Study(
        seed,
        model_name,
        outcome,
        design,
        terms,
        options,
        table_for(2 * seed, outcome),
        table_for(2 * seed + 1, outcome),
        reading=DESIGNS[design],
    )


def drawn(seed):
    """The models take turns. All else is random, and drawn again if the model refuses it."""
    rng = random.Random(seed)
    name = sorted(MODELS)[seed % len(MODELS)]
    taken = inspect.signature(getattr(sj, name)).parameters
    competing = issubclass(MODELS[name], PredictsIncidence)
    while True:
        outcome = "competing" if competing else rng.choice(["right", *OUTCOMES])
        terms = [rng.choice(FIRST_TERMS), *rng.sample(FURTHER_TERMS, rng.randint(0, 2))]
        options = {n: rng.choice(values) for n, values in MODEL_OPTIONS.items() if n in taken}
        options = {n: value for n, value in options.items() if value is not None}
        design = rng.choice(list(DESIGNS))
        found = study(seed, name, outcome, design, " + ".join(terms), **options)
        try:
            if int(found.fit.status) == sj.Status.OK:
                return found
        except (sj.InputError, sj.FitError):
            pass
        found.close()
