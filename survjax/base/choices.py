"""The values that options can take. The command lists them without loading JAX."""

TIES = ("efron", "breslow")
DISTRIBUTION_NAMES = ("weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic")
SPLINE_SCALES = ("hazard", "odds", "normal")
AALEN_METHODS = ("ols", "expanded", "wls", "ridge")
WEIGHT_TYPES = ("counts", "sampling")
SCHEMES = ("auto", "row", "strata", "cluster", "set")
INTERVALS = ("noncentral", "percentile", "basic", "normal", "bc", "bca")
DATA_SETS = (
    "freireich",
    "veteran",
    "pbc",
    "tumours",
    "gastric",
    "rotterdam",
    "gbsg",
    "mgus",
    "pbcseq",
)
WEIGHTINGS = ("equal", "failing")
CALIBRATIONS = ("binomial", "cox")
SELECTIONS = ("lasso", "gates", "stepwise")
LINEAR = "linear"  # in place of a number of resamples
