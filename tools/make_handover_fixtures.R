# Writes tests/fixtures/handover.json. Run from the project's root, with survival, mice, mitml,
# metafor and jsonlite:
#   Rscript tools/make_handover_fixtures.R
suppressMessages({library(survival); library(mice); library(metafor)})
veteran <- read.csv("survjax/datasets/veteran.csv")

curves <- function(formula, ties, weighted) {
  veteran$w <- 1 + (seq_len(nrow(veteran)) - 1) %% 3 * weighted
  fit <- coxph(as.formula(formula), veteran, weights = w, ties = ties, model = TRUE)
  each <- sapply(1:3, function(k) {
    curve <- survfit(fit, veteran[k, ], conf.type = "log-log")
    at <- summary(curve, times = 90)
    c(1 - at$surv, 1 - at$upper, 1 - at$lower, quantile(curve, 0.5)$quantile,
      summary(curve, rmean = 90)$table[["rmean"]])
  })
  c(list(formula = formula, ties = ties, weighted = weighted),
    setNames(split(each, row(each)), c("risk", "lower", "upper", "median", "mean")))
}
survfits <- list(curves("Surv(time, status) ~ age + karno", "efron", 0),
                 curves("Surv(time, status) ~ karno + strata(celltype)", "breslow", 1))

# Five tables that differ as imputed ones do, which the tests can build again.
tables <- lapply(1:5, function(k) {
  lost <- seq_len(nrow(veteran)) %% 4 == 0
  veteran$karno[lost] <- 60 + 25 * sin(k * which(lost))
  veteran
})
fits <- function(formula) as.mira(lapply(tables, function(d) coxph(formula, d, model = TRUE)))
full <- fits(Surv(time, status) ~ karno + celltype)
pooled <- summary(pool(full, dfcom = sum(veteran$status) - 4))
joint <- D1(full, fits(Surv(time, status) ~ karno), dfcom = sum(veteran$status) - 4)$result

value <- c(0.71, 0.66, 0.74, 0.62, 0.69); se <- c(0.02, 0.03, 0.025, 0.02, 0.04)
meta <- rma(value, sei = se, method = "REML", test = "knha", control = list(threshold = 1e-12))
limits <- predict(meta, pi.type = "riley")
jsonlite::write_json(list(
  survfit = survfits,
  mice = list(value = pooled$estimate, se = pooled$std.error, df = pooled$df, p = pooled$p.value,
              joint = as.vector(joint)[1:4]),
  metafor = list(values = value, errors = se, tau2 = meta$tau2,
                 summary = c(meta$beta, meta$ci.lb, meta$ci.ub, limits$pi.lb, limits$pi.ub))
), "tests/fixtures/handover.json", auto_unbox = TRUE, digits = NA)
