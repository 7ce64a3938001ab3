"""Where an answer does depend on a change: rightly, with the reason, or by a known fault."""

import re
from collections.abc import Callable
from typing import NamedTuple

import studies


class Dependence(NamedTuple):
    """`changes` and `figures` are patterns. A figure's path opens with its entrance."""

    changes: str
    figures: str
    reason: str
    when: Callable = lambda study: True
    witness: tuple = ()  # for a fault: a study, a change and an entrance that show it

    def covers(self, change, figure, study):
        matches = re.fullmatch(self.changes, change) and re.match(self.figures, figure)
        return bool(matches and self.when(study))


def of(*models):
    return lambda study: study.model_name in models


def penalised(study):
    return "penalty" in study.options


def with_steps(study):
    return study.model_name not in ("aft", "royston_parmar")


RECODED = "centred|rescaled|other reference"
MORE_ROWS = "split rows|repeated rows"
COEFFICIENTS = (
    r"(aalen|aft|cause_specific|cox|fine_gray|gamma_frailty|lin_ying|royston_parmar)/"
    r"|(explain|pool)/(coefficients|parameters/(gamma|knots))/"
    r"|fit\.(coef|se|cov|naive_cov|interval|hazard_ratio|to_pandas|refit|fits|gamma|gamma_se|knots|effect"
    r"|linear_predictor|baseline_hazard|schoenfeld_residuals"
    r"|slope|slope_se|cumulative|variance|band|test_effects|test_constant)\b"
)
SHRUNK = "lasso_path|tune_penalty"
RANDOM = (
    r"(bootstrap/replicates|optimism|cross_validate|procedure|stability|simulate|population_value"
    r"|bootstrap linear/drawn"
    r"|importance by permuting|required_n|select_gates|tune_penalty|fit\.test_constant/p)\b"
    r"|validate/(measures|calibration|net_benefit)/(?!.*apparent)"
)

RIGHTLY = [
    Dependence(RECODED, COEFFICIENTS, "A coefficient, a score and a baseline belong to a coding."),
    Dependence(
        RECODED,
        r"validate( elsewhere)?/cohorts/\w+/(columns|variables)/",
        "These describe the columns themselves.",
    ),
    Dependence(RECODED, SHRUNK, "A penalty shrinks towards the zero of one coding."),
    Dependence(RECODED, "", "So does a ridge, in the columns' units.", penalised),
    Dependence(
        "other unit",
        COEFFICIENTS,
        "An additive effect is a rate, and a law's intercept is a time.",
        of("aalen", "lin_ying", "aft", "royston_parmar"),
    ),
    Dependence(
        "other unit",
        f"{SHRUNK}|select_gates",
        "A penalty on a rate has a unit of time.",
        of("lin_ying"),
    ),
    Dependence(
        "other unit",
        "",
        "So has a ridge on one.",
        lambda study: study.model_name == "lin_ying" and penalised(study),
    ),
    Dependence(
        "other unit",
        r"(compare_laws|compare_knots)/(aic|loglik)|aft_loss|(fit\.|explain/parameters/)(aic|loglik)$",
        "The likelihood of the times is a density in their unit.",
    ),
    Dependence(
        f"shuffled|float32|{MORE_ROWS}",
        RANDOM,
        "The random numbers are dealt to rows, and JAX draws others in float32.",
    ),
    Dependence("float32", r"pool/.*/df$", "It is huge, as one over the square of a tiny spread."),
    Dependence(
        MORE_ROWS,
        r"explain/(n|events)$|validate( elsewhere)?/cohorts/\w+/(n|events|at_risk)",
        "These count rows, and say so.",
    ),
    Dependence(
        "repeated rows",
        r".*royston_sauerbrei",
        "A weighted row has one normal score, where its copies would average several.",
    ),
    Dependence(
        "repeated rows",
        "gonen_heller",
        "Another model's score gets its Cox slope by Efron's rule, which counts tied rows.",
        lambda study: study.model_name != "cox",
    ),
    Dependence(
        "repeated rows",
        r"calibration/(slope|observed|ici|e\d0)|validate/measures/(slope|ici|e\d0)/",
        "So does a Cox model's calibration slope, as in McLernon et al.",
        of("cox"),
    ),
    Dependence("repeated rows", "transition_r2", "Copies of a row share its id, and so are one."),
    Dependence(
        "repeated rows",
        "fit.test_proportional_hazards",
        "As in R, the time scale of the test ignores the weights.",
    ),
    Dependence(
        "repeated rows",
        r"validate/(calibration|net_benefit)/",
        "The curves are drawn at points that span the rows' risks.",
    ),
    Dependence(
        "split rows",
        r"cox_loss|.*/(loglik|aic)$|fit\.(loglik|aic)",
        "Sampling weights are scaled to a mean of 1 over the rows.",
        lambda study: study.design == "sampling",
    ),
    Dependence(
        "split rows",
        r"fit\.(residuals|residual_summary|grouped_residuals|band/(critical|lower|upper))",
        "Aalen's residuals are weighted counts, and Hall and Wellner's band takes the subjects' "
        "weight as its n. Sampling weights are scaled over the rows, which moves both.",
        lambda study: study.model_name == "aalen" and study.design == "sampling",
    ),
    Dependence(
        "split rows",
        "predict( from a start)?/(lower|upper)|recalibrate/interval",
        "Until the next row ends, an additive baseline keeps the error that it had.",
        of("lin_ying"),
    ),
    Dependence("split rows", "rank_loss", "Its width is a share of the scores' SD over the rows."),
    Dependence(
        "saved|saved at horizons",
        "(predict( from a start)?/(lower|upper)|recalibrate/interval)",
        "A file's errors are pooled over subjects.",
        with_steps,
    ),
    Dependence(
        "saved.*",
        r"fit\.to_pandas",
        "A file holds Aalen's functions, and not their mean slopes.",
        of("aalen"),
    ),
    Dependence(
        "saved at horizons",
        "",
        "Aalen's hazard may have peaked between the horizons, as a warning at saving says.",
        of("aalen"),
    ),
]
# Each of these goes when its fault is mended, since a test requires that it still differs.
FAULTS = [
    Dependence(
        "centred",
        "sparse_lasso",
        "Far from its zero, a variable is nearly collinear with its interactions. The lasso's "
        "gradient steps then do not converge, and say so.",
        lambda study: bool(re.search("[*:/]", study.terms)),
        (studies.drawn(9), "centred", "sparse_lasso"),
    ),
    Dependence(
        "float32",
        "compare_laws/latent_r2",
        "Under delayed entry a normal law's likelihood can rise for ever, too slowly for float32.",
        lambda study: study.outcome == "late entry",
        (
            studies.study(0, "cox", "late entry", "sampling", "rcs({a}, 3) + {g}"),
            "float32",
            "compare_laws",
        ),
    ),
]
