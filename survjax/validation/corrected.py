"""What `optimism` and `cross_validate` return."""

import equinox as eqx

from ..base.frames import Columns, Tabular
from ..base.text import Answer, Layout, Section, Table, decimal, percent, span
from ..base.types import AnyArray
from ..replicate.components import UNNAMED, components
from .figure import Adjustment, Figure, Interval, Value, to_quote
from .scoring import Scores


class Validation(Tabular, eqx.Module):
    """`corrected` estimates performance on new data, and `optimism` is `apparent` less that.

    Each attribute has the structure of the measures. `to_pandas` has a row for each number in them.

    Attributes:
        apparent: the measures on the data that fitted the model.
        optimism: how much too high those are.
        corrected: the estimate for new data, from `lower` to `upper` at the `level`.
        se: the Monte Carlo error of the mean over resamples. Over folds it is the naive error from
            their spread, which more repeats do not remove.
        failed: how many resamples or folds lacked some value, and `failures` how many lacked each.
            Past a tenth of them a figure has no interval, and no correction for optimism.
        warnings: what the figures do not allow for.
    """

    # This result leaves `jit` and `simulate` as a pytree, whose leaves name a study's columns and
    # order its checkpoints. So unlike the reports it holds these fields, and derives its figures.
    apparent: Scores
    optimism: Scores
    corrected: Scores
    se: Scores
    failed: AnyArray | int
    method: str = eqx.field(static=True)
    lower: Scores = None
    upper: Scores = None
    level: float = eqx.field(static=True, default=0.95)
    folds: int = eqx.field(static=True, default=0)
    failures: Scores = None
    warnings: tuple[str, ...] = eqx.field(static=True, default=())
    refits: int = eqx.field(static=True, default=0)  # of a linear bootstrap

    @property
    def figures(self) -> dict[str, Figure]:
        """One for each number in the measures, which must be concrete."""
        apparent = components(self.apparent)
        optimism = components(self.optimism)
        lower = components(self.lower)
        upper = components(self.upper)
        se = components(self.se)
        failures = components(self.failures)
        adjustment = Adjustment.CROSS_VALIDATION if self.folds else Adjustment.OPTIMISM
        return {
            name: Figure(
                name=name,
                label=name,
                apparent=apparent[name],
                adjusted=corrected,
                adjustment=adjustment,
                interval=Interval(lower[name], upper[name], "t"),
                se=se[name],
                failed=int(failures.get(name, 0)),
                optimism=optimism[name],
            )
            for name, corrected in components(self.corrected).items()
        }

    def _frame(self) -> Columns:
        figures = self.figures
        columns: dict[str, list[Value | None]] = {
            "apparent": [figure.apparent for figure in figures.values()],
            "optimism": [figure.optimism for figure in figures.values()],
            "corrected": [figure.adjusted for figure in figures.values()],
            "lower": [figure.lower for figure in figures.values()],
            "upper": [figure.upper for figure in figures.values()],
            "se": [figure.se for figure in figures.values()],
        }
        return Columns(columns, figures, "measure")

    def sections(self) -> list[Section]:
        figures = list(self.figures.values())
        spread = "se between folds" if self.folds else "Monte Carlo se"
        columns = {
            "": [figure.label for figure in figures],
            "apparent": [decimal(figure.apparent) for figure in figures],
            "optimism": [decimal(figure.optimism) for figure in figures],
            "corrected": [decimal(figure.adjusted) for figure in figures],
            f"{percent(self.level)} interval": [span(f.lower, f.upper) for f in figures],
            spread: [decimal(figure.se) for figure in figures],
        }
        quoted = to_quote(figures)
        # A lone function's number has no name of its own.
        subject = "The measure" if len(figures) == 1 and quoted.name == UNNAMED else None
        return Layout(
            answer=Answer([quoted.in_words(self.level, subject)]),
            warnings=self.warnings,
            body=[Table.of(columns)],
            notes=[f"{self.method}; {self.failed} failed."],
        ).sections()
