"""What a model or a measure from outside survjax is built from; see CONTRIBUTING.md."""

from .curves import Curves
from .data.rows import Rows, Subjects
from .measures.evaluation import Evaluation
from .measures.needs import Judges, Needs, Outcomes
from .measures.registry import Measure, register
from .measures.scales import Scale
from .models.base import Predictor, PredictsCurves, PredictsRisk
from .models.capabilities import HasLikelihood
from .models.fit import checked
from .models.linear import wald_table

__all__ = [
    "Curves",
    "Evaluation",
    "HasLikelihood",
    "Judges",
    "Measure",
    "Needs",
    "Outcomes",
    "Predictor",
    "PredictsCurves",
    "PredictsRisk",
    "Rows",
    "Scale",
    "Subjects",
    "checked",
    "register",
    "wald_table",
]
