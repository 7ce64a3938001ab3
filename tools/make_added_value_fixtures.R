# R's tests of nested models, and the IDI and NRI from its risks. Run it from the project's root.
suppressMessages({library(survival); library(riskRegression); library(prodlim); library(jsonlite)})
d <- read.csv("survjax/datasets/pbc.csv")
d$time <- d$time + d$id / 1000
d$family <- d$id %/% 4
d$w <- 0.5 + (d$id %% 5) / 4
old <- Surv(time, status) ~ trt + age
new <- Surv(time, status) ~ trt + age + log(bili)
wide <- Surv(time, status) ~ trt + age + log(bili) + albumin

ratio <- function(small, large) {
  gain <- 2 * (large$loglik[2] - small$loglik[2])
  df <- length(coef(large)) - length(coef(small))
  list(likelihood_ratio = gain, df = df, p = pchisq(gain, df, lower.tail = FALSE),
       adequacy = diff(small$loglik) / diff(large$loglik))
}
wald <- function(fit) drop(coef(fit)[3:4] %*% solve(vcov(fit)[3:4, 3:4], coef(fit)[3:4]))

# `cause` is 0 for a censored row and 1 for a case's event.
moves <- function(time, cause, before, after, tau, cuts) {
  g <- prodlim(Hist(time, cause > 0) ~ 1, data.frame(time, cause), reverse = TRUE)
  uncensored <- stepfun(g$time, c(1, g$surv))
  known <- ifelse(time > tau, 1 / uncensored(tau), (cause > 0) / uncensored(time - 1e-6))
  case <- known * (time <= tau & cause == 1)
  control <- known - case
  parts <- function(change) c(weighted.mean(change, case), -weighted.mean(change, control))
  from <- factor(findInterval(before, cuts), 0:length(cuts))
  to <- factor(findInterval(after, cuts), 0:length(cuts))
  list(idi = sum(parts(after - before)), parts = parts(sign(after - before)),
       parts_with_cuts = parts(sign(as.integer(to) - as.integer(from))),
       cases = matrix(xtabs(case ~ from + to), nlevels(from)),
       controls = matrix(xtabs(control ~ from + to), nlevels(from)))
}
risk <- function(f) 1 - drop(summary(survfit(coxph(f, d, model = TRUE), d), times = 1825)$surv)

m <- read.csv("survjax/datasets/mgus.csv")
m <- m[!is.na(m$mspike), ]
m$code <- match(m$cause, c("censored", "progression", "death")) - 1
incidence <- function(f) drop(predictRisk(CSC(f, m), m, times = 120, cause = 1))

writeLines(toJSON(digits = NA, auto_unbox = TRUE, list(
  cox = ratio(coxph(old, d), coxph(new, d)),
  weibull = ratio(survreg(old, d), survreg(wide, d)),
  spline = ratio(coxph(old, d), coxph(Surv(time, status) ~ trt + splines::ns(age, 3), d)),
  clusters = wald(coxph(wide, d, cluster = family)),
  weights = wald(coxph(wide, d, weights = w)),
  pbc = moves(d$time, d$status, risk(old), risk(new), 1825, c(0.1, 0.3)),
  mgus = moves(m$time, m$code, incidence(Hist(time, code) ~ age),
               incidence(Hist(time, code) ~ age + mspike), 120, c(0.05, 0.1)))),
  "tests/fixtures/added-value.json")
