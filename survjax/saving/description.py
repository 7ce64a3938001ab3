"""What a model without rows says of itself, beside its numbers."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..backend.tracing import is_traced, positive
from ..base.errors import InputError
from ..base.inputs import Cell
from ..base.precision import as_typed
from ..base.types import Host, Numbers
from ..data.leaks import leak_cautions
from ..data.periods import varies
from ..data.risksets import lies_past
from ..data.samples import counts, design_in_words, follow_up_ends
from ..data.schema import Schema, schema_of
from ..data.spells import first_entry
from ..data.survival_data import Design, Labels, Landmarks, Period, SurvivalData
from ..new_rows.ranges import Ranges, ranges_of
from .fields import all_of, are_numbers, as_meant, require, tuples
from .file import Content
from .privacy import Exits

# The labels that a file holds. The others describe rows.
_LABELS = ("names", "terms", "strata", "named", "in_days", "frailty", "leaks", "made_of")
_WORD_OR_NUMBER = (str, int, float)


class FitOptions(NamedTuple):
    """The fit's options that the measures need to rank other rows, or to refit a slope there."""

    ties: str | None = None
    bandwidth: float | list[float] | None = None
    listed_knots: bool = False

    @staticmethod
    def from_content(content: Content) -> "FitOptions":
        options = FitOptions(content["ties"], content["bandwidth"], content["listed_knots"])
        require(isinstance(options.listed_knots, bool), "listed_knots")
        if options.bandwidth is not None:
            require(are_numbers(tuple(np.ravel(options.bandwidth).tolist())), "bandwidth")
        return options


@dataclasses.dataclass(frozen=True)
class Description:
    """A model's labels and history. Compiled code never sees them.

    Attributes:
        history: sentences on where it came from.
        last_time: the end of the follow-up.
        first_entry: its start, if any subject entered late.
        horizons: the only times at which it predicts, if it was cut to some.
        ranges: those of the variables that it was fitted on, rounded outwards.
        typical: their typical values, once it has left its fit.
        errors_pooled: whether its baselines' errors have been pooled over subjects.
        exits: those behind each baseline, by which that is done. No file holds them.
    """

    schema: Schema = dataclasses.field(default_factory=Schema)
    title: str = ""
    history: tuple[str, ...] = ()
    last_time: float = np.inf
    first_entry: float | None = None
    horizons: tuple[float, ...] | None = None
    ranges: Ranges = dataclasses.field(default_factory=dict, hash=False)
    typical: Mapping[str, Cell] = dataclasses.field(default_factory=dict, hash=False)
    errors_pooled: bool = False
    exits: tuple[Exits, ...] | None = dataclasses.field(default=None, compare=False)

    @staticmethod
    def of(data: SurvivalData, title: str, exits: tuple[Exits, ...]) -> "Description":
        """That of a model which was fitted to these concrete data."""
        if data.labels.strata is None and data.rows.n_strata > 1:
            raise InputError("The strata have no labels; build the data with `n_strata=`.")
        n, events, _ = counts(data)
        history = [f"It was developed on {n} rows with {events} events.", *design_in_words(data)]
        if data.labels.chosen_by:
            history.append(f"Its errors do not allow for the {data.labels.chosen_by}.")
        history += leak_cautions(data)
        kept = (*_LABELS, "design", "periods", "undivided", "landmarks")
        labels = Labels(**{name: getattr(data.labels, name) for name in kept})
        return Description(
            schema=dataclasses.replace(schema_of(data), labels=labels),
            title=title,
            history=tuple(history),
            last_time=float(follow_up_ends(data.rows).max()),
            first_entry=_rounded_down(first_entry(data)),
            ranges=ranges_of(data),
            exits=exits,
        )

    def anonymous(self) -> "Description":
        return Description(self.schema.anonymous())

    def check_times(self, times: Numbers) -> None:
        """Refuse a time that the model was not saved for."""
        if not self.horizons:
            return
        if is_traced(times):
            raise InputError("A model that was saved for some horizons needs concrete times.")
        asked = np.ravel(times)[:, None]
        kept = np.array([self.horizons])
        differs = lies_past(asked, kept) | lies_past(kept, asked)
        if differs.all(1).any():
            listed = ", ".join(f"{horizon:.7g}" for horizon in self.horizons)
            raise InputError(f"This model was saved for the horizons [{listed}] only.")

    def checked_cut(self, horizons: Numbers) -> Host:
        """The horizons in order, if the model can be cut to them."""
        positive("horizons", horizons)
        times = np.unique(np.asarray(horizons, float))
        self.check_times(times)
        if not times.size or lies_past(times[-1], self.last_time):
            raise InputError(f"`horizons` must lie within the follow-up, up to {self.last_time:g}.")
        return times

    def content(self) -> Content:
        """Its part of a file."""
        schema = self.schema
        labels = {name: getattr(schema.labels, name) for name in _LABELS}
        design = schema.labels.design or schema.labels.undivided
        labels["design"] = None if design is None else design.state(schema.labels.terms)
        terms = set(schema.labels.terms)
        labels["made_of"] = [pair for pair in schema.labels.made_of if pair[0] in terms]
        if schema.labels.periods:
            labels["periods"] = schema.labels.periods
        if schema.labels.landmarks:
            labels["landmarks"] = schema.labels.landmarks
        return {
            "title": self.title,
            "labels": labels,
            "history": self.history,
            "causes": schema.causes,
            "competing": schema.competing,
            "offset": schema.has_offset,
            "last_time": self.last_time,
            "first_entry": self.first_entry,
            "horizons": self.horizons,
            "ranges": self.ranges,
            "typical": self.typical,
            "errors_pooled": self.errors_pooled,
        }

    @staticmethod
    def from_content(content: Content, design: Design | None, widened: bool) -> "Description":
        """`design` is what the content's own has become; `widened` is as in `fields.read`."""
        stored: Content = {key: tuples(value) for key, value in content.items()}
        named: Content = {name: tuples(content["labels"][name]) for name in _LABELS}
        named["periods"] = tuple(Period(*one) for one in content["labels"].get("periods", []))
        if "landmarks" in content["labels"]:
            named["landmarks"] = Landmarks._make(map(tuples, content["labels"]["landmarks"]))
        named["undivided" if varies(Labels(**named)) else "design"] = design
        labels = Labels(**named)
        ranges: Content = {name: tuples(ends) for name, ends in content["ranges"].items()}
        _check_labels(labels)
        _check_rest(stored, ranges)
        last_time = stored["last_time"]
        horizons = stored["horizons"]
        if widened:
            last_time = float(as_meant(last_time, 1))
        if widened and horizons:
            horizons = tuple(as_typed(np.array(horizons, float)).tolist())
        schema = Schema(
            labels=labels,
            p=len(labels.names),
            n_strata=len(labels.strata) if labels.strata else 1,
            causes=stored["causes"],
            competing=stored["competing"],
            has_offset=stored["offset"],
        )
        return Description(
            schema=schema,
            title=stored["title"],
            history=stored["history"],
            last_time=last_time,
            first_entry=stored["first_entry"],
            horizons=horizons,
            ranges=ranges,
            typical=_checked_typical(content.get("typical", {})),
            errors_pooled=stored["errors_pooled"],
        )


def _rounded_down(time: float | None) -> float | None:
    """To three digits, since it is one subject's own."""
    if not time:
        return time
    unit = 10.0 ** (np.floor(np.log10(time)) - 2)
    return float(f"{np.floor(time / unit + 1e-6) * unit:.3g}")


def _check_labels(labels: Labels) -> None:
    require(all_of(str, labels.names) and len(set(labels.names)) == len(labels.names), "names")
    require(all_of(str, labels.terms) and len(labels.terms) == len(labels.names), "terms")
    if labels.strata is not None:
        require(all_of(_WORD_OR_NUMBER, labels.strata) and labels.strata, "strata")
    require(all(isinstance(term, str) for term, _ in labels.leaks), "leaks")
    for term, variables in labels.made_of:
        require(isinstance(term, str) and all_of(str, variables) and variables, "made_of")
    for period in labels.periods:
        bounds = tuple(end for end in (period.start, period.stop) if end is not None)
        require(all_of(str, (period.column, period.whole)) and are_numbers(bounds), "periods")
    plan = labels.landmarks
    if plan is not None:
        require(
            are_numbers((*plan.times, plan.within)) and isinstance(plan.current, bool), "landmarks"
        )
        count = len(plan.times) * len(plan.strata or [None])
        require(count == len(labels.strata or ()), "landmarks")
    require(isinstance(labels.named, bool), "named")
    require(isinstance(labels.in_days, bool), "in_days")
    require(isinstance(labels.frailty, bool), "frailty")


def _checked_typical(typical: object) -> dict[str, Cell]:
    """A file from before contrasts has none."""
    require(isinstance(typical, dict), "typical")
    assert isinstance(typical, dict)
    numbers = tuple(value for value in typical.values() if not isinstance(value, str | bool))
    require(are_numbers(numbers), "typical")
    return typical


def _check_rest(stored: Content, ranges: Content) -> None:
    causes = stored["causes"]
    require(all_of(_WORD_OR_NUMBER, causes) and len(set(causes)) == len(causes), "causes")
    require(causes or not stored["competing"], "causes")
    require(all_of(str, stored["history"]), "history")
    require(isinstance(stored["title"], str), "title")
    for flag in "competing", "offset", "errors_pooled":
        require(isinstance(stored[flag], bool), flag)
    require(are_numbers((stored["last_time"],)), "last_time")
    require(stored["first_entry"] is None or are_numbers((stored["first_entry"],)), "first_entry")
    if stored["horizons"] is not None:
        require(are_numbers(stored["horizons"]) and stored["horizons"], "horizons")
    require(all(are_numbers(ends) and len(ends) == 2 for ends in ranges.values()), "ranges")
