"""What a model or a measure from outside survjax is built from; see CONTRIBUTING.md."""

from .curves import Curves
from .data.rows import Rows, Subjects
from .measures.evaluation import Evaluation
from .measures.needs import Judges, Needs, Outcomes
from .measures.registry import Measure, register
from .measures.scales import Scale
from .models.base import Predictor, PredictsCurves, PredictsRisk
from .models.capabilities import HasLikelihood
from .models.coefficients import wald_table
from .models.fit import HoldsModel, checked
from .models.model import Model
from .models.parametric import ParametricModel

__all__ = [
    "Curves",
    "Evaluation",
    "HasLikelihood",
    "HoldsModel",
    "Judges",
    "Measure",
    "Model",
    "Needs",
    "Outcomes",
    "ParametricModel",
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
