# Writes tests/fixtures/splines-and-frailty.json. Run from the project's root, with flexsurv (from
# conda-forge) and jsonlite:
#   Rscript tools/make_model_fixtures.R
suppressMessages(library(flexsurv))
d <- read.csv("tests/fixtures/r-data.csv", stringsAsFactors = TRUE)
d <- data.frame(time = d$time, status = d$status, a = d$a, b = d$b, row = seq_len(nrow(d)) - 1)
d <- transform(d, w = 1 + row %% 3, g = factor(row %% 2), start = time * (row %% 4) / 5)
tight <- list(reltol = 1e-15, maxit = 5000)

spline <- function(formula, ...) {
  fit <- do.call(flexsurvspline, list(formula, data = d, control = tight, ...))
  new <- d[1:2, ]
  curves <- function(type) {
    unname(lapply(summary(fit, new, t = c(2, 7), type = type, ci = FALSE), `[[`, "est"))
  }
  list(knots = unname(fit$knots), estimate = unname(fit$res[, "est"]), se = unname(fit$res[, "se"]),
       loglik = fit$loglik, aic = fit$AIC, survival = curves("survival"), hazard = curves("hazard"))
}
plain <- Surv(time, status) ~ a + b
splines <- list(
  hazard = spline(plain, k = 2), odds = spline(plain, k = 2, scale = "odds"),
  normal = spline(plain, k = 2, scale = "normal"), knots = spline(plain, knots = log(c(3, 8))),
  weights = spline(plain, k = 2, weights = d$w),
  entry = spline(Surv(start, time, status) ~ a + b, k = 1),
  strata = spline(Surv(time, status) ~ a + b + g + gamma1(g) + gamma2(g), k = 1),
  varying = spline(Surv(time, status) ~ a + b + gamma1(a) + gamma2(a), k = 1)
)

shared <- function(formula, data, ties) {
  fit <- coxph(formula, data, ties = ties, control = coxph.control(1e-11, outer.max = 100))
  p <- seq_len(length(coef(fit)) - length(unique(data$id)))
  history <- fit$history[[1]]
  list(coef = unname(coef(fit)[p]), se = sqrt(diag(fit$var))[p], variance = history$theta,
       loglik = history$c.loglik, frailties = unname(exp(coef(fit)[-p])))
}
# `kidney` is from McGilchrist and Aisbett (1991), as R's survival has it under the LGPL.
rats <- read.csv("survjax/datasets/tumours.csv")
recurrent <- Surv(start, stop, status) ~ trt + frailty(id, eps = 1e-10, sparse = FALSE)
frailty <- list(
  breslow = shared(recurrent, rats, "breslow"), efron = shared(recurrent, rats, "efron"),
  kidney = shared(Surv(time, status) ~ age + sex + frailty(id, eps = 1e-10, sparse = FALSE),
                  kidney, "breslow"),
  strata = shared(update(recurrent, ~ . + strata(start > 60)), rats, "efron")
)
jsonlite::write_json(
  list(splines = splines, frailty = frailty, kidney = as.list(kidney[1:5])),
  "tests/fixtures/splines-and-frailty.json", digits = I(12), auto_unbox = TRUE
)
