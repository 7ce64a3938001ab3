# Writes the R and Stata files that tests/tables/test_labelled_files.py reads. It needs survival and haven.
# Run it from the project's root: Rscript tools/make_file_fixtures.R
library(survival)
d <- data.frame(
  time = c(5, 8, 2, 9, 4, 7), status = c(1, 0, 1, 1, 1, 0),
  grade = ordered(c("low", "high", "medium", "low", "high", "medium"), c("low", "medium", "high")),
  sex = haven::labelled(c(1, 2, 2, 1, 2, 1), c(male = 1, female = 2)),
  age = haven::labelled(c(61, 47, 999, 55, 70, 38), c(unknown = 999)),
  smoker = c(TRUE, FALSE, NA, TRUE, FALSE, TRUE), site = c("é", "b", NA, "b", "é", "b"),
  entry = as.Date("2020-01-01") + 0:5)
d$seen <- d$entry + d$time
d$stay <- d$seen - d$entry

gaps <- d[c("time", "status", "sex")]
gaps$pain <- haven::labelled(c(0, 1, haven::tagged_na("a"), 1, haven::tagged_na("z"), 0),
                             c(None = 0, Some = 1, Refused = haven::tagged_na("a")))
haven::write_dta(gaps, "tests/fixtures/extended-missing.dta")

d$outcome <- Surv(d$time, d$status)
d$basis <- matrix(1:12, 6)
d$visits <- as.list(1:6)
d$scaled <- scale(d$time)
saveRDS(d, "tests/fixtures/columns.rds")
helper <- compiler::cmpfun(function(x) x + 1)
fit <- lm(time ~ status, d[1:2])
save(helper, d, fit, file = "tests/fixtures/workspace.RData")
