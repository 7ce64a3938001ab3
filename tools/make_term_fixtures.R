# rms's tests of terms and contrasts, on the bundled pbc. Needs rms and jsonlite.
suppressMessages(library(rms))

pbc <- read.csv("survjax/datasets/pbc.csv")
pbc$time <- pbc$time + pbc$id / 1000 # parts the ties
pbc$grade <- cut(pbc$albumin, c(0, 3.3, 3.7, Inf), c("low", "middle", "top"))
pbc$family <- pbc$id %% 104
pbc$entry <- pbc$time * (pbc$id %% 3) / 5

# `rows` gives the row of rms's table for each of survjax's terms, in their order.
values <- function(fit, rows, a, b) {
  tests <- anova(fit)
  place <- match(rows, sub(" +\\(.*", "", rownames(tests)))
  fit$df.residual <- NULL # or else the limits of a `psm` fit would be Student's
  found <- contrast(fit, a, b)
  list(
    statistic = unname(tests[place, "Chi-Square"]), df = unname(tests[place, "d.f."]),
    p = unname(tests[place, "P"]), a = a, b = b, value = unname(found$Contrast),
    se = unname(found$SE), lower = unname(found$Lower), upper = unname(found$Upper)
  )
}
exact <- function(formula, ...) cph(formula, pbc, x = TRUE, y = TRUE, eps = 1e-8, ...)

ages <- c(40, 60)
linear <- Surv(time, status) ~ trt * age + log(bili)
linear_rows <- c("trt", "age", "bili", "trt * age")
treated <- list(trt = 2, age = ages, bili = 1)
untreated <- list(trt = 1, age = ages, bili = 1)
curved <- Surv(time, status) ~ grade * rcs(age, c(35, 45, 55, 65)) + log(bili)
curved_rows <- c("grade", "age", "bili", "grade * age")
old <- list(grade = "top", age = c(45, 70), bili = 2)
young <- list(grade = "middle", age = 50, bili = 1)

write(jsonlite::toJSON(list(
  linear = values(exact(linear), linear_rows, treated, untreated),
  curved = values(exact(curved), curved_rows, old, young),
  clusters = values(robcov(exact(curved), pbc$family), curved_rows, old, young),
  entry = values(exact(update(linear, Surv(entry, time, status) ~ .)), linear_rows, treated, untreated),
  three_way = values(
    exact(Surv(time, status) ~ trt * age * bili),
    c("trt", "age", "bili", "trt * age", "trt * bili", "age * bili", "trt * age * bili"),
    treated, untreated
  ),
  strata = values(
    exact(Surv(time, status) ~ trt * age + log(bili) + strat(grade)), linear_rows,
    c(treated, grade = "low"), c(untreated, grade = "low")
  ),
  weibull = values(
    psm(curved, pbc, dist = "weibull", control = survreg.control(rel.tolerance = 1e-13)),
    curved_rows, old, young
  )
), digits = NA, auto_unbox = TRUE, pretty = TRUE), "tests/fixtures/terms.json")
