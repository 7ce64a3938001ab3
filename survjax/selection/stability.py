"""How much a selection owes to chance."""

import collections
import dataclasses
from typing import Any

import numpy as np

from ..backend.jit import anonymised
from ..base.errors import FitError, InputError, check_options, keywords, listing
from ..base.frames import Columns, Tabular
from ..base.text import Answer, Layout, Section, Table, decimal, json_ready
from ..base.types import Count, Host, Seed
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..models.linear import fitted_columns
from ..outside.functions import ScoreFunction
from ..outside.procedure import Trained
from ..replicate import own_rows
from ..replicate.bootstrap import RESAMPLING_OPTIONS, bootstrap, is_linear
from ..replicate.linear import NotLinear
from .result import Selection

_TERMS_SHOWN = 30
_MODELS_SHOWN = 5


@dataclasses.dataclass(frozen=True, repr=False)
class Stability(Tabular):
    """How often resamples choose each term, and each set of terms.

    Attributes:
        terms: the terms' names.
        frequency: the share of the resamples that chose each.
        selected: the terms that the data themselves chose.
        models: the share that chose each set of terms, commonest first.
        failed: how many of the `replicates` gave no selection, and are left out.
        cautions: where the selection depends on a variable's zero or a factor's reference.
    """

    terms: tuple[str, ...]
    frequency: Host
    selected: tuple[str, ...]
    models: dict[tuple[str, ...], float]
    replicates: int
    failed: int
    cautions: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, object]:
        """Plain values."""
        models = [
            {"terms": list(terms), "frequency": share} for terms, share in self.models.items()
        ]
        content = {
            "terms": dict(zip(self.terms, self.frequency, strict=True)),
            "models": models,
            "replicates": self.replicates,
            "failed": self.failed,
        }
        return json_ready(content)

    def _frame(self) -> Columns:
        chosen = [term in self.selected for term in self.terms]
        return Columns({"frequency": self.frequency, "selected": chosen}, self.terms, "term")

    def layout(self) -> Layout:
        """How often the selected model recurs, any failures, and the commonest terms and models."""
        share = self.models.get(self.selected, 0)
        usable = self.replicates - self.failed
        answer = f"The selected model is chosen again in {share:.1%} of {usable} resamples."
        warnings = list(self.cautions)
        if self.failed:
            warnings.append(
                f"The selection failed on {self.failed} of the {self.replicates} resamples, which "
                "are left out."
            )
        return Layout(answer=Answer([answer]), warnings=warnings, body=self._tables())

    def _tables(self) -> list[Table]:
        terms = []
        for k in np.argsort(-self.frequency, kind="stable")[:_TERMS_SHOWN]:
            selected = "yes" if self.terms[k] in self.selected else ""
            terms.append([self.terms[k], decimal(self.frequency[k]), selected])
        models = [
            [listing(model, 6) or "no terms", decimal(share)]
            for model, share in list(self.models.items())[:_MODELS_SHOWN]
        ]
        return [
            Table(["term", "share chosen", "selected"], terms),
            Table(["model", "share chosen"], models),
        ]

    def sections(self) -> list[Section]:
        return self.layout().sections()


def _columns_read(model: ScoreFunction, x: Host) -> Host:
    """Marks the columns that move the scores when they are passed on to the next row.

    Blocks of columns are halved until each is one column, or moves nothing.
    """
    scores = np.asarray(model.values(x))
    read = np.zeros(x.shape[1], bool)
    blocks = [range(x.shape[1])]
    while blocks:
        block = blocks.pop()
        moved = x.copy()
        moved[:, block] = np.roll(x[:, block], 1, 0)
        if np.array_equal(np.asarray(model.values(moved)), scores):
            continue
        half = len(block) // 2
        if half:
            blocks += [block[:half], block[half:]]
        else:
            read[block] = True
    return read


def _terms_used(model: Fit | ScoreFunction, data: SurvivalData) -> Host:
    """1 or 0 for each of the data's terms, as floats so that a failed resample can be NaN."""
    # By name, since a user's fit may have only some of the columns.
    if isinstance(model, ScoreFunction):
        names = np.array(data.names)[_columns_read(model, np.array(data.x))]
    else:
        names = np.array(model.data.names)[np.asarray(fitted_columns(model))]
    used = set(names.tolist())
    by_term = [any(data.names[j] in used for j in columns) for columns in data.terms().values()]
    return np.array(by_term, float)


def _masks_of_procedure(trained: Trained, count: int, key: Seed, options: dict[str, Any]) -> Host:
    data = trained.data

    def job(resample: SurvivalData, present: object, run: Count | int) -> Host:
        return _terms_used(trained.training(resample, run), data)

    resamples = own_rows.bootstrap_resamples(data, count, key, options)
    like = np.zeros(len(data.terms()))
    return own_rows.repeated(job, data, resamples, like, False, options)  # type: ignore[arg-type]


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
    if is_linear("replicates", replicates, 2):
        raise NotLinear.since("a selection has to be repeated whole")
    terms = np.array(list(selection.data.terms()), object)
    if isinstance(selection, Trained):
        selected = _terms_used(selection.chosen, selection.data) > 0
        drawn = _masks_of_procedure(selection, replicates, key, options)
    else:
        result = bootstrap(
            anonymised(selection), replicates=replicates, key=key, batched=True, **options
        )
        selected = np.asarray(selection.mask)
        drawn = result.replicates["mask"]
    masks = drawn[np.isfinite(drawn).all(1)] > 0
    if not len(masks):
        raise FitError("The selection failed on every resample.")
    counts = collections.Counter(tuple(terms[mask]) for mask in masks).most_common()
    models = {model: count / len(masks) for model, count in counts}
    return Stability(
        terms=tuple(terms),
        frequency=masks.mean(0),
        selected=tuple(terms[selected]),
        models=models,
        replicates=replicates,
        failed=replicates - len(masks),
        cautions=tuple(selection.cautions()) if isinstance(selection, Selection) else (),
    )
