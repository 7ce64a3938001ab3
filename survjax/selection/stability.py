"""How much a selection owes to chance."""

import collections
import dataclasses
from typing import Any

import numpy as np

from ..backend.jit import anonymised
from ..base.errors import FitError, InputError, check_options, keywords, listing
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal, json_ready
from ..base.types import Host, Seed
from ..data.survival_data import SurvivalData
from ..models.linear import fitted_columns
from ..outside.predictions import ScoreFunction
from ..outside.procedure import Trained
from ..replicate import own_rows
from ..replicate.bootstrap import RESAMPLING_OPTIONS, bootstrap
from .result import Selection

_TERMS_SHOWN = 30
_MODELS_SHOWN = 5


@dataclasses.dataclass(frozen=True, repr=False)
class Stability(Printable):
    """How often resamples choose each term, and each set of terms.

    Attributes:
        terms: the terms' names.
        frequency: the share of the resamples that chose each.
        selected: the terms that the data themselves chose.
        models: the share that chose each set of terms, commonest first.
        failed: how many of the `replicates` gave no selection, and are left out.
    """

    terms: tuple[str, ...]
    frequency: Host
    selected: tuple[str, ...]
    models: dict[tuple[str, ...], float]
    replicates: int
    failed: int

    def to_dict(self) -> dict[str, Any]:
        """Plain values."""
        return json_ready({
            "terms": dict(zip(self.terms, self.frequency, strict=True)),
            "models": [{"terms": list(t), "frequency": share} for t, share in self.models.items()],
            "replicates": self.replicates,
            "failed": self.failed,
        })  # fmt: skip

    def to_pandas(self) -> DataFrame:
        """A row for each term."""
        chosen = [term in self.selected for term in self.terms]
        return data_frame({"frequency": self.frequency, "selected": chosen}, self.terms, "term")

    def sections(self) -> list[Section]:
        terms = [
            [self.terms[k], decimal(self.frequency[k]), "yes" * (self.terms[k] in self.selected)]
            for k in np.argsort(-self.frequency, kind="stable")[:_TERMS_SHOWN]
        ]
        models = [[listing(t, 6) or "no terms", decimal(share)] for t, share in self.models.items()]
        own = decimal(self.models.get(self.selected, 0))
        return [
            f"Stability over {self.replicates} resamples, of which {self.failed} failed",
            Table(["term", "share chosen", "selected"], terms),
            Table(["model", "share chosen"], models[:_MODELS_SHOWN]),
            f"The selected model itself is chosen in a share of {own}.",
        ]


def _columns_read(model: ScoreFunction, x: Host) -> Host:
    """Marks the columns that move the scores when they are passed on to the next row.

    Blocks of columns are halved until each is one column, or moves nothing.
    """
    scores = np.asarray(model.function(x))
    read = np.zeros(x.shape[1], bool)
    blocks = [range(x.shape[1])]
    while blocks:
        block = blocks.pop()
        moved = x.copy()
        moved[:, block] = np.roll(x[:, block], 1, 0)
        if not np.array_equal(np.asarray(model.function(moved)), scores):
            half = len(block) // 2
            read[block] = not half
            blocks += [block[:half], block[half:]] if half else []
    return read


def _terms_used(model: Any, data: SurvivalData) -> Host:
    if isinstance(model, ScoreFunction):
        names = np.array(data.names)[_columns_read(model, np.array(data.x))]
    else:
        names = np.array(model.data.names)[np.asarray(fitted_columns(model))]
    used = set(names.tolist())
    return np.array(
        [any(data.names[j] in used for j in own) for own in data.terms().values()], float
    )


def _own_masks(own: Trained, count: int, key: Seed, options: dict[str, Any]) -> Host:
    def job(rows: SurvivalData, present: Any, number: Any) -> Host:
        return _terms_used(own.training(rows, number), own.data)

    drawn = own_rows.bootstrap_resamples(own.data, count, key, options)
    return own_rows.repeated(job, own.data, drawn, np.zeros(len(own.data.terms())), False, options)  # type: ignore[arg-type]


def stability(
    selection: Selection | Trained, *, replicates: int = 200, key: Seed = 0, **options: Any
) -> Stability:
    """Repeat a selection on bootstrap resamples, and count what it chooses.

    A resample holds the sample's chance effects as if they were real, so it chooses noise more
    often than a new sample would. A `procedure` chooses the terms that its fit has a coefficient
    for, or that its function's scores depend on. The other options are those of `bootstrap`.

    Examples:
        >>> shares = sj.stability(sj.select(fit, "stepwise"), replicates=50).frequency
    """
    check_options(options, (*keywords(stability), *RESAMPLING_OPTIONS))
    if not isinstance(selection, Selection | Trained):
        kind = type(selection).__name__
        raise InputError(f"Expected the result of `select` or `procedure`; got {kind}.")
    terms = np.array(list(selection.data.terms()), object)
    if isinstance(selection, Trained):
        own = _terms_used(selection.chosen, selection.data) > 0
        drawn = _own_masks(selection, replicates, key, options)
    else:
        result = bootstrap(anonymised(selection), replicates=replicates, key=key, **options)
        own = np.asarray(selection.mask)
        drawn = result.replicates["mask"]
    masks = drawn[np.isfinite(drawn).all(1)] > 0
    if not len(masks):
        raise FitError("The selection failed on every resample.")
    counts = collections.Counter(tuple(terms[mask]) for mask in masks).most_common()
    models = {model: count / len(masks) for model, count in counts}
    return Stability(
        tuple(terms), masks.mean(0), tuple(terms[own]), models, replicates, replicates - len(masks)
    )
