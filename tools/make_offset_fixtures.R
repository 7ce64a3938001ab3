# R's values for models with an offset. Run it from the project's root.
suppressMessages({library(survival); library(jsonlite)})
d <- read.csv("tests/fixtures/cases/formula-table.csv")
new <- d[1:3, ]
f <- Surv(time, status) ~ a + b + offset(z / 2)
fit <- coxph(f, d)
weibull <- survreg(f, d)
curves <- summary(survfit(fit, new), times = c(100, 500))$surv
writeLines(toJSON(digits = NA, auto_unbox = TRUE, list(
  coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik,
  score = fit$score, martingale = unname(resid(fit)[1:5]), survival = t(curves),
  concordance = concordance(fit)$concordance, royston = as.list(royston(fit)),
  zph = unname(cox.zph(fit)$table[, 1]),
  weibull = list(coef = unname(coef(weibull)), scale = weibull$scale, loglik = weibull$loglik[2],
                 predictor = unname(weibull$linear.predictors[1:3])))), "tests/fixtures/offset.json")
