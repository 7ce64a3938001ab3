# Writes tests/fixtures/r.json and r-data.csv. Run from the project's root:
#   Rscript tools/make_fixtures.R
# It needs Debian's r-cran-survival, r-cran-timereg and r-cran-jsonlite.
suppressMessages({library(survival); library(timereg); library(jsonlite)})
set.seed(1)

# One table with heavy ties (`time`), no ties (`exact`), strata, clusters and both kinds of weight.
n <- 120
d <- data.frame(a = round(rnorm(n), 3), b = rbinom(n, 1, 0.4), g = sample(c("p", "q", "r"), n, TRUE))
true <- rexp(n, exp(0.8 * d$a - 0.6 * d$b)); limit <- rexp(n, 0.35)
d <- transform(d, exact = round(pmin(true, limit), 6), status = as.integer(true <= limit))
d <- transform(d, time = ceiling(8 * exact), count = sample(1:3, n, TRUE), share = round(runif(n, 0.3, 2), 2),
               family = sample(1:40, n, TRUE), s = sample(c("u", "v", "w"), n, TRUE))
d <- transform(d, entry = floor(runif(n) * time * rbinom(n, 1, 0.5)), late = round(runif(n) * exact * 0.5, 7),
               drawn = tabulate(sample(n, n, TRUE), n))
write.csv(d, "tests/fixtures/r-data.csv", row.names = FALSE)
tumours <- read.csv("survjax/datasets/tumours.csv")
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
times <- c(1, 3, 6, 12)

cox_case <- function(formula, ties = "efron", weights = NULL, cluster = NULL, data = "r-data") {
  table <- if (data == "tumours") tumours else d
  table$w <- if (is.null(weights)) 1 else as.double(table[[weights]])
  table <- table[table$w > 0, ]
  table$cl <- if (is.null(cluster)) seq_len(nrow(table)) else table[[cluster]]
  fit <- if (is.null(cluster)) coxph(as.formula(formula), table, weights = w, ties = ties, control = tight, model = TRUE)
         else coxph(as.formula(formula), table, weights = w, ties = ties, control = tight, cluster = cl, model = TRUE)
  stratum <- if (grepl("strata", formula)) table$s else rep("all", nrow(table))
  eta <- drop(model.matrix(fit) %*% coef(fit))
  pairs <- function(timewt) concordancefit(fit$y, eta, stratum, table$w, timewt = timewt, cluster = table$cl, reverse = TRUE)
  events <- which(fit$y[, "status"] == 1)
  events <- events[order(stratum[events], fit$y[events, ncol(fit$y) - 1])]
  base <- basehaz(fit, centered = FALSE)
  curves <- split(base, if (is.null(base$strata)) "all" else base$strata)
  uno <- if (ncol(fit$y) == 2) pairs("n/G2")
  list(formula = formula, ties = ties, weights = weights, cluster = cluster, data = data,
       coef = unname(coef(fit)), cov = unname(vcov(fit)), loglik = fit$loglik, score = fit$score, wald = fit$wald.test,
       robust_score = fit$rscore,
       martingale = unname(residuals(fit)), events = events - 1, schoenfeld = unname(as.matrix(residuals(fit, "schoenfeld"))),
       zph = lapply(c(km = "km", rank = "rank", identity = "identity", log = "log"), function(t) unname(cox.zph(fit, t)$table)),
       baseline = unname(t(sapply(curves, function(b) stepfun(b$time, c(0, b$hazard))(times)))),
       harrell = c(pairs("n")$concordance, sqrt(pairs("n")$var)), uno = if (!is.null(uno)) c(uno$concordance, sqrt(uno$var)))
}
right <- "Surv(time, status) ~ a + b + g"; layered <- paste(right, "+ strata(s)")
counting <- "Surv(entry, time, status) ~ a + b + g + strata(s)"
cox <- list(
  cox_case(right), cox_case(right, weights = "drawn"), cox_case(right, weights = "share"),
  cox_case(layered, weights = "count"), cox_case(layered, "breslow", "share", "family"),
  cox_case(counting), cox_case(counting, weights = "share"),
  cox_case("Surv(start, stop, status) ~ trt + earlier", cluster = "id", data = "tumours"))

plain <- coxph(as.formula(right), d, control = tight)
new <- data.frame(a = c(-1, 0.5), b = c(0, 1), g = c("r", "q"))
ridged <- coxph(Surv(time, status) ~ ridge(a, b, theta = 7, scale = FALSE), d, control = tight)

aft <- lapply(c("weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic"), function(dist) {
  fit <- survreg(as.formula(right), d, weights = count, dist = dist, control = survreg.control(rel.tolerance = 1e-13, maxiter = 100))
  list(dist = dist, coef = unname(coef(fit)), scale = fit$scale, se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik[2],
       aic = AIC(fit), quantiles = unname(predict(fit, new, type = "quantile", p = c(0.1, 0.5, 0.9))))
})
clustered <- survreg(as.formula(right), d, dist = "weibull", cluster = family)

additive <- function(formula, ...) {
  fit <- aalen(as.formula(formula), d, n.sim = 0, ...)
  list(coef = c(fit$gamma), se = sqrt(diag(fit$var.gamma)), robust = sqrt(diag(fit$robvar.gamma)), baseline = unname(fit$cum))
}
varying <- aalen(Surv(exact, status) ~ a + b, d, n.sim = 0, max.time = 1.5)
tested <- function(test) {
  fit <- aareg(Surv(time, status) ~ a + b, d, test = test, nmin = 20)
  list(until = max(fit$times), z = unname(summary(fit)$table[, "z"]), joint = c(summary(fit)$chisq), cumulative = unname(colSums(fit$coefficient)))
}
curve <- survfit(Surv(entry, time, status) ~ s, d, weights = count)

write_json(list(
  version = as.character(packageVersion("survival")), times = times, cox = cox, new = as.list(new),
  survival = unname(t(summary(survfit(plain, new), times)$surv)), royston = unname(royston(plain)[1:3]),
  ridge = unname(coef(ridged)), aft = aft, aft_clustered = unname(sqrt(diag(vcov(clustered)))),
  lin_ying = additive("Surv(exact, status) ~ const(a) + const(b)", clusters = d$family, max.time = max(d$exact)),
  timereg = list(cumulative = unname(varying$cum), variance = unname(varying$var.cum), robust = unname(varying$robvar.cum)),
  aareg = list(`inverse-variance` = tested("aalen"), `at-risk` = tested("nrisk")),
  kaplan_meier = matrix(summary(curve, times, extend = TRUE)$surv, 3, byrow = TRUE)
), "tests/fixtures/r.json", digits = I(13), auto_unbox = TRUE, null = "null")
