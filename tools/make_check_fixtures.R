# Writes tests/fixtures/checks.json: cumulative residuals by timereg, and survreg's residuals.
suppressMessages({library(survival); library(timereg); library(jsonlite)})

veteran <- read.csv("survjax/datasets/veteran.csv")
veteran$time <- veteran$time + seq_len(nrow(veteran)) / 1000 # timereg would part ties at random

along_karno <- function(fit) {
    set.seed(1)
    found <- cum.residuals(fit, veteran, cum.resid = 1, n.sim = 2000, max.point.func = 100)
    list(values = found$proc.cumz[[1]][, 1], observed = found$proc.cumz[[1]][, 2],
         p = found$pval.test[1])
}
# timereg has no residuals for constant effects, so Lin and Ying's model is not here.
aalen_fit <- aalen(Surv(time, status) ~ karno + age, veteran, max.time = 300, residuals = 1, n.sim = 0)

of_law <- function(dist) {
    fit <- survreg(Surv(time, status) ~ karno + age + strata(trt), veteran, dist = dist)
    list(response = residuals(fit, "response"), deviance = residuals(fit, "deviance"),
         location = fit$linear.predictors, scale = fit$scale)
}
laws <- c("weibull", "lognormal", "loglogistic", "gaussian", "logistic")

write_json(
    list(aalen = along_karno(aalen_fit), survreg = sapply(laws, of_law, simplify = FALSE)),
    "tests/fixtures/checks.json", digits = 10, auto_unbox = TRUE
)
