# Writes tests/fixtures/partial.json. Run from the project's root, with survival, clinfun (from
# conda-forge) and jsonlite:
#   Rscript tools/make_partial_fixtures.R
library(survival)
pbc <- read.csv("survjax/datasets/pbc.csv")
pbc$time <- pbc$time + pbc$id / 1000  # to part the ties

heller <- function(terms, given, ...) {
  formula <- paste("Surv(time, status) ~", terms)
  fit <- coxph(as.formula(formula), pbc, x = TRUE, ...)
  studied <- unlist(fit$assign[setdiff(names(fit$assign), given)])
  found <- clinfun::coxphERR(fit, studied)
  list(formula = formula, given = I(given), robust = !is.null(fit$naive.var),
       value = found[["ERR"]], se = found[["se.ERR"]])
}

royston_ph <- function(fit) {
  rho_squared <- 1 - exp(-2 * diff(fit$loglik) / sum(pbc$status))
  rho_squared / (rho_squared + pi^2 / 6 * (1 - rho_squared))
}

new <- Surv(time, status) ~ trt + age + log(bili)
jsonlite::write_json(
  list(
    heller = list(
      heller("trt + age + log(bili)", character()),
      heller("trt + age + log(bili)", c("trt", "age")),
      heller("trt + age + log(bili)", "log(bili)", robust = TRUE),
      heller("factor(edema) + age + log(bili)", "factor(edema)"),
      heller("trt * age + log(bili)", c("trt", "age", "trt:age"))
    ),
    royston_ph = list(cox = royston_ph(coxph(new, pbc)), weibull = royston_ph(survreg(new, pbc)))
  ),
  "tests/fixtures/partial.json", auto_unbox = TRUE, digits = NA
)
