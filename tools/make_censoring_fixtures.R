# Writes tests/fixtures/censoring-model.json. Run from the project's root, with riskRegression:
#   Rscript tools/make_censoring_fixtures.R
suppressMessages({library(survival); library(riskRegression)})
d <- read.csv("survjax/datasets/pbc.csv")
d$time <- d$time + d$id / 1000
risk <- predictRisk(coxph(Surv(time, status) ~ age + log(bili), d, x = TRUE), d, times = 2500)
found <- Score(list(risk), Surv(time, status) ~ age + bili + albumin, d, times = 2500,
               cens.model = "cox", null.model = FALSE)
jsonlite::write_json(
  list(auc = c(found$AUC$score$AUC, found$AUC$score$se),
       brier = c(found$Brier$score$Brier, found$Brier$score$se)),
  "tests/fixtures/censoring-model.json", digits = I(12)
)
