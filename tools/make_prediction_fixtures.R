# Writes tests/fixtures/prediction.json and outcomes.csv. Run from the project's root:
#   Rscript tools/make_prediction_fixtures.R
# It needs Debian's r-cran-riskregression, r-cran-cmprsk, r-cran-rms and r-cran-glmnet.
suppressMessages({
  library(survival); library(riskRegression); library(cmprsk); library(prodlim); library(glmnet)
})
set.seed(2)

# The common table, with causes of failure, and with inspections that bracket the event times.
d <- read.csv("tests/fixtures/r-data.csv")
d$cause <- d$status * (1 + rbinom(nrow(d), 1, plogis(d$b - 0.5 * d$a - 0.8)))
kind <- sample(c("exact", "left", "between"), nrow(d), TRUE, c(0.3, 0.15, 0.55))
d$lower <- ifelse(d$status == 0 | kind == "exact", d$exact, ifelse(kind == "left", NA, round(d$exact * runif(nrow(d), 0.3, 1), 7)))
d$upper <- ifelse(d$status == 0, NA, ifelse(kind == "exact", d$exact, round(d$exact * runif(nrow(d), 1, 2), 7)))
write.csv(d, "tests/fixtures/outcomes.csv", row.names = FALSE)
d <- read.csv("tests/fixtures/outcomes.csv", stringsAsFactors = TRUE)
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

scores <- function(risk, time, status, horizon, ...) {
  found <- Score(list(m = risk), Hist(time, status) ~ 1, data.frame(time, status), times = horizon, summary = "ipa", ...)
  brier <- found$Brier$score[2]
  list(horizon = horizon, risk = risk, auc = found$AUC$score$AUC, auc_se = found$AUC$score$se,
       brier = brier$Brier, brier_se = brier$se, ipa = brier$IPA)
}

score_case <- function(formula, horizon, train = 1:120, test = 1:120) {
  fit <- coxph(as.formula(formula), d[train, ], x = TRUE, control = tight)
  time <- d[test, all.vars(as.formula(formula))[1]]
  c(formula = formula, list(train = train, test = test),
    scores(drop(predictRisk(fit, d[test, ], horizon)), time, d$status[test], horizon))
}

competing_case <- function(column, horizon) {
  d <- data.frame(t = d[[column]], d[c("cause", "a", "b", "s")])
  times <- horizon * c(0.25, 1, 1.5)
  specific <- CSC(list(Hist(t, cause) ~ a + b + strata(s), Hist(t, cause) ~ a + strata(s)), d)
  # Score's error of the AUC is right for cause 1 only: for another it disagrees with the bootstrap.
  as_first <- function(k) ifelse(d$cause == 0, 0, 1 + (d$cause != k))
  one <- function(k) {
    fit <- crr(d$t, d$cause, cbind(d$a, d$b), failcode = k, gtol = 1e-12, maxiter = 50)
    curves <- predict(fit, cbind(d$a, d$b)[1:3, ])
    c(list(
      marginal = timepoints(cuminc(d$t, d$cause), times)$est[k, ],
      coef = fit$coef, se = sqrt(diag(fit$var)), loglik = fit$loglik,
      fine_gray = t(curves[findInterval(times, curves[, 1]), -1]),
      specific = predictRisk(specific, d[1:6, ], times, cause = k)
    ), scores(drop(predictRisk(specific, d, horizon, cause = k)), d$t, as_first(k), horizon, cause = 1))
  }
  list(column = column, times = times, causes = lapply(1:2, one))
}

aft_case <- function(formula, dist) {
  fit <- survreg(as.formula(formula), d, dist = dist, control = survreg.control(rel.tolerance = 1e-13, maxiter = 100))
  list(formula = formula, dist = dist, coef = coef(fit), se = sqrt(diag(vcov(fit))), scale = fit$scale, loglik = fit$loglik[2])
}
laws <- c("weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic")
aft <- c(
  lapply(laws, aft_case, formula = 'Surv(lower, upper, type = "interval2") ~ a + b'),
  lapply(laws[-2], aft_case, formula = 'Surv(lower, upper, type = "interval2") ~ a + b + strata(s)'),
  list(aft_case("Surv(exact, status) ~ a + b + strata(s) + cluster(family)", "weibull"),
       aft_case('Surv(exact, status, type = "left") ~ a + b', "lognormal"))
)

late <- coxph(Surv(late, exact, status) ~ a + b, d, control = tight, model = TRUE)

# glmnet divides the log likelihood by n, and rescales the columns' weights to mean 1.
x <- model.matrix(~ a + b + g + share, d)[, -1]
lasso_case <- function(alpha, lambda, weights) {
  fit <- glmnet(x, Surv(d$exact, d$status), "cox", alpha = alpha, lambda = lambda * c(4, 2, 1), standardize = FALSE,
                penalty.factor = weights, thresh = 1e-20)
  total <- nrow(d) * lambda * weights / mean(weights)
  list(lasso = alpha * total, penalty = (1 - alpha) * total, coef = coef(fit)[, 3])
}

cat(jsonlite::toJSON(list(
  scores = list(
    score_case("Surv(exact, status) ~ a + b", 0.7),
    score_case("Surv(time, status) ~ a + b", 6),
    score_case("Surv(time, status) ~ a + strata(s)", 5.5),
    score_case("Surv(time, status) ~ b + strata(s)", 4, train = 1:70, test = 41:120)
  ),
  competing = list(competing_case("exact", 0.6), competing_case("time", 4)),
  aft = aft,
  late = as.list(royston(late)),
  plain = as.list(royston(coxph(Surv(exact, status) ~ a + b, d, control = tight, model = TRUE))),
  lasso = list(lasso_case(1, 0.03, rep(1, 5)), lasso_case(0.5, 0.08, rep(1, 5)), lasso_case(1, 0.05, c(1, 2, 1, 1, 0)))
), digits = NA, auto_unbox = TRUE), "\n", file = "tests/fixtures/prediction.json")
