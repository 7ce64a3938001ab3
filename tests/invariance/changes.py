"""What must not change an answer. Each change gives a study before, and the study after."""

import random

import jax
import numpy as np
import pandas as pd
from studies import COLUMNS

from survjax.backend.platforms import gpu_path

AWKWARD = (
    "CD4+", "CD4-", "BSA m²", "exp", "risk", "lp", "u1", "class", "Age", "age", "2nd dose", "x.y",
    "x_y", "µg/L", "maximum", "z", "H0", "a:b", "<b>", "v1", "time", "H0_", "select",
)  # fmt: skip
LEARNT_FROM_ROWS = {
    "poly({a}, 2)": "poly({a}, 2, raw=TRUE)",
    "ns({a}, 2)": "ns({a}, knots=0)",
    "rcs({a}, 3)": "rcs({a}, c(-1, 0, 1))",
    "scale({a})": "scale({a}, 1, 2)",
    "median({a})": "0",
}


def centred(study):
    return study, study.on_both(lambda table: table.assign(a=table.a + 60))


def rescaled(study):
    return study, study.on_both(lambda table: table.assign(a=table.a * 1000))


def other_reference(study):
    return study, study.on_both(lambda table: table.assign(g=pd.Categorical(table.g, list("rpq"))))


def awkward_names(study):
    names = random.Random(study.seed).sample(AWKWARD, len(COLUMNS))
    return study, study.replace(names=dict(zip(COLUMNS, names, strict=True)))


def other_unit(study):
    unit = random.Random(study.seed).choice([365.25, 1 / 7])

    def converted(table):
        return table.assign(**{name: unit * table[name] for name in ("start", "lower", "time")})

    terms = study.terms
    if study.model_name == "lin_ying":  # its offset is a rate
        terms = terms.replace("offset(", f"offset({1 / unit} * ")
    return study, study.on_both(converted).replace(unit=unit, terms=terms)


def shuffled(study):
    return study, study.replace(table=study.table.sample(frac=1, random_state=study.seed))


def _with_fixed_knots(study):
    """A formula learns its knots and summaries from the rows, whatever their weights."""
    terms = study.terms
    for learnt, fixed in LEARNT_FROM_ROWS.items():
        terms = terms.replace(learnt, fixed)
    return study.replace(terms=terms)


def split_rows(study):
    """Each follow-up is cut in two. Both studies name the subject, so both have robust errors."""
    if study.outcome == "interval" or study.design == "clusters":
        return None
    before = _with_fixed_knots(study).replace(reading=study.reading | {"cluster": "id"})
    table = study.table
    cut = np.floor(5 * (table.start + table.time)) / 10
    whole = cut <= table.start
    pieces = [
        table.assign(time=cut, status=0)[~whole],
        table.assign(start=cut.mask(whole, table.start)),
    ]
    return before, before.replace(table=pd.concat(pieces, ignore_index=True), in_pieces=True)


def repeated_rows(study):
    if study.design == "sampling":
        return None
    before = _with_fixed_knots(study).replace(reading=study.reading | {"weights": "w"})
    if "ties" in study.options:  # Efron's rule counts tied rows, as it does in R
        before = before.replace(options=study.options | {"ties": "breslow"})
    table = study.table.loc[study.table.index.repeat(study.table.w)].assign(w=1)
    return before, before.replace(table=table.reset_index(drop=True))


def _with(**changes):
    return lambda study: (study, study.replace(**changes))


def a_file(study):
    return study, study.replace(container=["csv", "xlsx", "parquet"][study.seed % 3])


def the_command(study):
    """It has no flag for a penalty."""
    before = study.replace(options={n: v for n, v in study.options.items() if n != "penalty"})
    return before, before.replace(via="command", container="csv")


def printed_equation(study):
    before = awkward_names(study)[1]
    return before, before.replace(via="equation")


CHANGES = {
    "centred": centred,
    "rescaled": rescaled,
    "other reference": other_reference,
    "awkward names": awkward_names,
    "other unit": other_unit,
    "shuffled": shuffled,
    "split rows": split_rows,
    "repeated rows": repeated_rows,
    "saved": _with(via="saved"),
    "saved exactly": _with(via="saved exactly"),
    "saved at horizons": _with(via="saved at horizons"),
    "equation": printed_equation,
    "command": the_command,
    "polars": _with(container="polars"),
    "file": a_file,
    "float32": _with(float64=False),
    "strict promotion": _with(setting=lambda: jax.numpy_dtype_promotion("strict")),
    "debug_nans": _with(setting=lambda: jax.debug_nans(True)),
    "the GPU's path": _with(setting=lambda: gpu_path(True)),
}
# After any other change, a refusal is a fault too.
MAY_BE_REFUSED = ("split rows", "saved", "saved exactly", "saved at horizons", "equation")
