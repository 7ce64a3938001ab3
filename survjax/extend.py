"""What a model or a measure from outside survjax is built from; see CONTRIBUTING.md."""

from .data.rows import Rows, Subjects
from .measures.evaluation import Evaluation
from .measures.needs import Judges, Needs, Outcomes
from .measures.registry import Measure, register
from .measures.scales import Scale
from .models.capabilities import HasLikelihood
from .models.curves import Curves
from .models.fit import checked
from .models.linear import wald_table
from .models.predictor import Predictor, PredictsCurves, PredictsRisk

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
