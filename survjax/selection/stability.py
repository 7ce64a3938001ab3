"""How much a selection owes to chance."""

import collections
import dataclasses
from typing import Any

import numpy as np

from ..backend.jit import anonymised
from ..base.errors import FitError, InputError, check_options, keywords, listing
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal, json_ready
from ..base.types import Host, Seed
from ..replicate.bootstrap import RESAMPLING_OPTIONS, bootstrap
from .result import Selection

_TERMS_SHOWN, _MODELS_SHOWN = 30, 5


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


def stability(
    selection: Selection, *, replicates: int = 200, key: Seed = 0, **options: Any
) -> Stability:
    """Repeat a selection on bootstrap resamples, and count what it chooses.

    A resample holds the sample's chance effects as if they were real, so it chooses noise more
    often than a new sample would. The other options are those of `bootstrap`.

    Examples:
        >>> shares = sj.stability(sj.select(fit, "stepwise"), replicates=50).frequency
    """
    check_options(options, (*keywords(stability), *RESAMPLING_OPTIONS))
    if not isinstance(selection, Selection):
        raise InputError(f"Expected the result of `select`; got {type(selection).__name__}.")

    bare = anonymised(selection)
    result = bootstrap(bare, replicates=replicates, key=key, **options)
    masks = result.replicates["mask"][np.isfinite(result.replicates["mask"]).all(1)] > 0
    if not len(masks):
        raise FitError("The selection failed on every resample.")
    terms = np.array(selection.terms, object)
    counts = collections.Counter(tuple(terms[mask]) for mask in masks).most_common()
    models = {model: count / len(masks) for model, count in counts}
    return Stability(
        selection.terms, masks.mean(0), selection.selected, models, replicates, result.failed
    )
