"""`importance`: what a model loses without each of its terms."""

from typing import Any

from ..base.errors import check_options, keywords
from ..measures.evaluation import require_fit
from ..measures.measure_set import MeasureChoice
from ..models.fit import Fit, reduced
from .compare import compare
from .comparison import Comparison


def importance(
    fit: Fit, *, measures: MeasureChoice = "rank_r2", bootstrap: int = 0, **options: Any
) -> Comparison:
    """How each measure changes when each term is dropped; the options are those of `compare`.

    Examples:
        >>> drops = sj.importance(fit).to_pandas()
    """
    check_options(options, keywords(compare))
    fits = {"full model": require_fit(fit)}
    for term, dropped in fit.data.terms().items():
        kept = [j for j in range(fit.data.p) if j not in dropped]
        fits[f"without {term}"] = reduced(fit, kept)
    return compare(fits, measures=measures, bootstrap=bootstrap, **options)
