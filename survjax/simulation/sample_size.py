"""`sample_size`: Riley's criteria for developing a prediction model."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import SupportsFloat

from ..base.errors import InputError, check_count
from ..base.frames import Columns, Tabular
from ..base.text import Section, Table, decimal, number
from ..numerics.significance import critical_z
from .planned import Planned


@dataclasses.dataclass(frozen=True, repr=False)
class SampleSize(Tabular):
    """How many subjects a prediction model needs.

    Attributes:
        n: the least that meets all the criteria, and `events` how many events those will have.
        criteria: the least for each one: `shrinkage`, `optimism` and `risk`.
        r2: Cox and Snell's R², and `max_r2` the most that it can be at this event rate.
        risk: the overall risk by the horizon.
    """

    n: int
    events: float
    criteria: dict[str, int]
    r2: float
    max_r2: float
    risk: float
    parameters: int
    aims: tuple[str, ...]

    def to_dict(self) -> dict[str, object]:
        """The command's JSON."""
        return {name: value for name, value in vars(self).items() if name != "aims"}

    def _frame(self) -> Columns:
        """A row for each criterion."""
        sizes = list(self.criteria.values())
        events = [n * self.events / self.n for n in sizes]
        columns: dict[str, Iterable[object]] = {"n": sizes, "events": events, "aim": self.aims}
        return Columns(columns, list(self.criteria), "criterion")

    def sections(self) -> list[Section]:
        return [
            f"{self.n} subjects, with about {self.events:.0f} events: "
            f"{self.events / self.parameters:.1f} for each of {self.parameters} parameters.",
            Table.of({"Criterion": list(self.aims), "n": list(map(str, self.criteria.values()))}),
            f"Cox-Snell R² {decimal(self.r2)}, of at most {decimal(self.max_r2)}; overall risk "
            f"{decimal(self.risk)}. The criteria are those of Riley et al. (2019).",
        ]


def check_between(low: float, high: float, **values: object) -> None:
    for name, value in values.items():
        if not (isinstance(value, SupportsFloat) and low < float(value) < high):
            bound = "be positive" if math.isinf(high) else f"lie between {low:g} and {high:g}"
            raise InputError(f"`{name}` must {bound}; got {value!r}.")


def sample_size(
    *,
    r2: float | None = None,
    parameters: int,
    rate: float,
    follow_up: float,
    horizon: float,
    concordance: float | None = None,
    measure: str | Callable[..., object] = "cox_snell",
    shrinkage: float = 0.9,
    margin: float = 0.05,
) -> SampleSize:
    """The subjects needed to develop a prediction model, by the criteria of Riley et al. (2019).

    Args:
        r2: the R² to expect on new subjects: Cox and Snell's, or that of `measure`.
        parameters: how many coefficients are considered, before any selection.
        rate: the events for each unit of time at risk.
        follow_up: the mean time at risk.
        horizon: the time by which risks are predicted.
        concordance: Harrell's C, in place of `r2`.
        measure: any of survjax's measures that rises to 1, or its name. It is converted on a
            simulated cohort with a normal linear predictor, a constant baseline hazard and uniform
            censoring.
        shrinkage: the least calibration slope to expect.
        margin: how closely the overall risk by the horizon must be known, at 95%.

    Examples:
        >>> plan = sj.sample_size(r2=0.051, parameters=30, rate=0.065, follow_up=2.07, horizon=2)
    """
    check_count("parameters", parameters)
    check_between(0, math.inf, horizon=horizon)
    check_between(0, 1, shrinkage=shrinkage, margin=margin)
    study = planned(rate, follow_up, horizon)
    name, value = expected(r2, concordance, measure)
    r2 = value if name == "cox_snell" else study.as_cox_snell(name, value)
    share = study.events
    # The null model is exponential, whose log likelihood for each subject is e log e - e.
    max_r2 = -math.expm1(2 * (share * math.log(share) - share))
    if r2 >= min(max_r2, shrinkage):
        raise InputError(
            f"A Cox-Snell R² of {r2:.3g} is out of reach: with {share:.3g} events for each subject "
            f"it cannot pass {max_r2:.3g}, and it must lie below `shrinkage`."
        )

    def for_shrinkage(slope: float) -> int:
        return math.ceil(parameters / ((slope - 1) * math.log1p(-r2 / slope)))

    # The risk is concave in the rate, so its lower limit lies further off.
    rate_margin = math.log1p(margin * math.exp(min(rate * horizon, 700))) / horizon
    criteria = {
        "shrinkage": for_shrinkage(shrinkage),
        "optimism": for_shrinkage(r2 / (r2 + 0.05 * max_r2)),
        "risk": math.ceil(rate / follow_up * (critical_z(0.95) / rate_margin) ** 2),
    }
    aims = (
        f"A calibration slope of at least {shrinkage:g}",
        "Optimism of at most 0.05 in Nagelkerke's R²",
        f"The overall risk by {number(horizon, 3)} to within {margin:g}",
    )
    n = max(criteria.values())
    risk = -math.expm1(-rate * horizon)
    return SampleSize(
        n=n,
        events=n * share,
        criteria=criteria,
        r2=r2,
        max_r2=max_r2,
        risk=risk,
        parameters=int(parameters),
        aims=aims,
    )


def planned(rate: float, follow_up: float, horizon: float | None) -> Planned:
    check_between(0, math.inf, rate=rate, follow_up=follow_up)
    if rate * follow_up > 1:
        raise InputError(
            f"A rate of {rate:g} over a mean follow-up of {follow_up:g} gives over one event "
            "for each subject. Give both in one unit of time."
        )
    return Planned(float(rate), float(follow_up), horizon)


def expected(
    r2: float | None, concordance: float | None, measure: str | Callable[..., object]
) -> tuple[str, float]:
    """The measure that the user expects a value of, and that value."""
    name = str(getattr(measure, "__name__", measure))
    if concordance is not None and r2 is None and name in ("cox_snell", "concordance"):
        check_between(0.5, 1, concordance=concordance)
        return "concordance", float(concordance)
    if concordance is not None or r2 is None:
        raise InputError("Give `r2`, with its `measure`, or else `concordance`.")
    check_between(0, 1, r2=r2)
    return name, float(r2)
