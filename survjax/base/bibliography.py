"""The works that survjax cites, under the names by which docstrings and reports cite them."""

from typing import NamedTuple


class Work(NamedTuple):
    title: str
    where: str
    doi: str | None = None  # None if we have not seen one


BIBLIOGRAPHY = {
    "Aalen, 1980": Work(
        "A model for non-parametric regression analysis of counting processes",
        "Lecture Notes in Statistics 2, 1-25",
    ),
    "Agresti and Min, 2005": Work(
        "Simple improved confidence intervals for comparing matched proportions",
        "Statistics in Medicine 24, 729-740",
    ),
    "Anonymous thesis": Work(
        "On estimation in Aalen's additive risk model",
        "Our copy has no title page, so its author and real title are unknown",
    ),
    "Blanche, Dartigues and Jacqmin-Gadda, 2013": Work(
        "Estimating and comparing time-dependent areas under receiver operating "
        "characteristic curves for censored event times with competing risks",
        "Statistics in Medicine 32, 5381-5397",
        "10.1002/sim.5958",
    ),
    "Chan, Xu and Chambers, 2018": Work(
        "A study of R² measure under the accelerated failure time models",
        "Communications in Statistics - Simulation and Computation 47, 380-391",
        "10.1080/03610918.2016.1177072",
    ),
    "Chen and Chen, 2008": Work(
        "Extended Bayesian information criteria for model selection with large model spaces",
        "Biometrika 95, 759-771",
    ),
    "Collins et al., 2024": Work(
        "TRIPOD+AI statement: updated guidance for reporting clinical prediction models that use "
        "regression or machine learning methods",
        "BMJ 385, e078378",
    ),
    "Cox, 1972": Work(
        "Regression models and life tables",
        "Journal of the Royal Statistical Society B 34, 187-220",
    ),
    "Cox and Snell, 1989": Work("The analysis of binary data", "Second edition, Chapman and Hall"),
    "Morris, White and Crowther, 2019": Work(
        "Using simulation studies to evaluate statistical methods",
        "Statistics in Medicine 38, 2074-2102",
    ),
    "Riley et al., 2019": Work(
        "Minimum sample size for developing a multivariable prediction model: Part II, binary and "
        "time-to-event outcomes",
        "Statistics in Medicine 38, 1276-1296",
    ),
    "Rücker and Schwarzer, 2014": Work(
        "Presenting simulation results in a nested loop plot",
        "BMC Medical Research Methodology 14, 129",
    ),
    "Fine and Gray, 1999": Work(
        "A proportional hazards model for the subdistribution of a competing risk",
        "Journal of the American Statistical Association 94, 496-509",
        "10.1080/01621459.1999.10474144",
    ),
    "Gönen and Heller, 2005": Work(
        "Concordance probability and discriminatory power in proportional hazards regression",
        "Biometrika 92, 965-970",
        "10.1093/biomet/92.4.965",
    ),
    "Graf et al., 1999": Work(
        "Assessment and comparison of prognostic classification schemes for survival data",
        "Statistics in Medicine 18, 2529-2545",
    ),
    "Harrell et al., 1982": Work(
        "Evaluating the yield of medical tests",
        "JAMA 247, 2543-2546",
        "10.1001/jama.1982.03320430047030",
    ),
    "Gerds et al., 2013": Work(
        "Estimating a time-dependent concordance index for survival prediction models with "
        "covariate dependent censoring",
        "Statistics in Medicine 32, 2173-2184",
    ),
    "Heinzl, Stare and Mittlböck": Work(
        "A measure of dependence for the stratified Cox proportional hazards regression model",
        "Our copy gives no journal or year",
    ),
    "Heller, 2012": Work(
        "A measure of explained risk in the proportional hazards model", "Biostatistics 13, 315-325"
    ),
    "Kattan and Gerds, 2018": Work(
        "The index of prediction accuracy: an intuitive measure useful for evaluating risk "
        "prediction models",
        "Diagnostic and Prognostic Research 2, 7",
        "10.1186/s41512-018-0029-2",
    ),
    "Kent and O'Quigley, 1988": Work(
        "Measures of dependence for censored survival data",
        "Biometrika 75, 525-534",
        "10.1093/biomet/75.3.525",
    ),
    "Lawless and Singhal, 1978": Work(
        "Efficient screening of nonnormal regression models", "Biometrics 34, 318-327"
    ),
    "Li and Wang, 2019": Work(
        "Prediction accuracy measures for a nonlinear model and for right-censored time-to-event "
        "data",
        "Journal of the American Statistical Association 114, 1815-1825",
    ),
    "Lin, Wei and Ying, 1993": Work(
        "Checking the Cox model with cumulative sums of martingale-based residuals",
        "Biometrika 80, 557-572",
    ),
    "Lin and Ying, 1994": Work(
        "Semiparametric analysis of the additive risk model", "Biometrika 81, 61-71"
    ),
    "McLernon et al., 2023": Work(
        "Assessing performance and clinical usefulness in prediction models with survival "
        "outcomes: practical guidance for Cox proportional hazards models",
        "Annals of Internal Medicine 176, 105-114",
        "10.7326/M22-0844",
    ),
    "Nagelkerke, 1991": Work(
        "A note on a general definition of the coefficient of determination",
        "Biometrika 78, 691-692",
        "10.1093/biomet/78.3.691",
    ),
    "O'Quigley and Flandre, 1994": Work(
        "Predictive capability of proportional hazards regression",
        "Proceedings of the National Academy of Sciences USA 91, 2310-2314",
    ),
    "O'Quigley, Xu and Stare, 2005": Work(
        "Explained randomness in proportional hazards models",
        "Statistics in Medicine 24, 479-489",
        "10.1002/sim.1946",
    ),
    "Pencina et al., 2008": Work(
        "Evaluating the added predictive ability of a new marker: from area under the ROC curve "
        "to reclassification and beyond",
        "Statistics in Medicine 27, 157-172",
        "10.1002/sim.2929",
    ),
    "Pencina, D'Agostino and Steyerberg, 2011": Work(
        "Extensions of net reclassification improvement calculations to measure usefulness of new "
        "biomarkers",
        "Statistics in Medicine 30, 11-21",
        "10.1002/sim.4085",
    ),
    "Pepe et al., 2015": Work(
        "The net reclassification index (NRI): a misleading measure of prediction improvement "
        "even with independent test data sets",
        "Statistics in Biosciences 7, 282-295",
        "10.1007/s12561-014-9118-0",
    ),
    "Rava and Xu": Work(
        "Explained variation under the additive hazards model", "arXiv:2003.09460, 2020"
    ),
    "Royston, 2006": Work("Explained variation for survival models", "The Stata Journal 6, 83-96"),
    "Royston and Altman, 2013": Work(
        "External validation of a Cox prognostic model: principles and methods",
        "BMC Medical Research Methodology 13, 33",
    ),
    "Royston and Parmar, 2002": Work(
        "Flexible parametric proportional-hazards and proportional-odds models for censored "
        "survival data, with application to prognostic modelling and estimation of treatment "
        "effects",
        "Statistics in Medicine 21, 2175-2197",
    ),
    "Royston and Sauerbrei, 2004": Work(
        "A new measure of prognostic separation in survival data",
        "Statistics in Medicine 23, 723-748",
        "10.1002/sim.1621",
    ),
    "Samuelsen, 1997": Work(
        "A pseudolikelihood approach to analysis of nested case-control studies",
        "Biometrika 84, 379-394",
    ),
    "Schemper and Henderson, 2000": Work(
        "Predictive accuracy and explained variation in Cox regression", "Biometrics 56, 249-255"
    ),
    "Stare, 2013": Work("General introduction to R² in survival", "Slides of a talk in Bordeaux"),
    "Stare, Pohar Perme and Henderson, 2011": Work(
        "A measure of explained variation for event history data",
        "Biometrics 67, 750-759",
        "10.1111/j.1541-0420.2010.01526.x",
    ),
    "Therneau, Grambsch and Pankratz, 2003": Work(
        "Penalized survival models and frailty",
        "Journal of Computational and Graphical Statistics 12, 156-175",
    ),
    "Vickers et al., 2008": Work(
        "Extensions to decision curve analysis, a novel method for evaluating diagnostic "
        "tests, prediction models and molecular markers",
        "BMC Medical Informatics and Decision Making 8, 53",
        "10.1186/1472-6947-8-53",
    ),
    "van Houwelingen, 2007": Work(
        "Dynamic prediction by landmarking in event history analysis",
        "Scandinavian Journal of Statistics 34, 70-85",
    ),
    "Wolbers et al., 2009": Work(
        "Prognostic models with competing risks: methods and application to coronary risk "
        "prediction",
        "Epidemiology 20, 555-561",
        "10.1097/EDE.0b013e3181a39056",
    ),
    "Wright, Nowak and Figueiredo, 2009": Work(
        "Sparse reconstruction by separable approximation",
        "IEEE Transactions on Signal Processing 57, 2479-2493",
        "10.1109/TSP.2009.2016892",
    ),
    "Xu and O'Quigley, 1999": Work(
        "A R² type measure of dependence for proportional hazards models",
        "Nonparametric Statistics 12, 83-107",
    ),
    "Zhang, 2010": Work(
        "Nearly unbiased variable selection under minimax concave penalty",
        "The Annals of Statistics 38, 894-942",
        "10.1214/09-AOS729",
    ),
}


def citation(name: str) -> str:
    title, where, doi = BIBLIOGRAPHY[name]
    return f"{name}. {title}. {where}.{f' doi:{doi}' if doi else ''}"
