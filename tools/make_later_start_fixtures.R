# Writes tests/fixtures/later-start.json. Run from the project's root, with survival,
# riskRegression and jsonlite:
#   Rscript tools/make_later_start_fixtures.R
suppressMessages({library(survival); library(riskRegression); library(prodlim)})
read <- function(name) read.csv(file.path("survjax", "datasets", paste0(name, ".csv")))
risk <- function(curve, time) {
  at <- summary(curve, times = time)
  list(risk = c(1 - at$surv), lower = c(1 - at$upper), upper = c(1 - at$lower))
}
scores <- function(risks, time, status, horizon) {
  outcome <- data.frame(time, status)
  found <- Score(list(risks), Hist(time, status) ~ 1, outcome, times = horizon, summary = "ipa")
  list(auc = found$AUC$score$AUC, auc_se = found$AUC$score$se,
       brier = found$Brier$score$Brier[2], ipa = found$Brier$score$IPA[2])
}

# On the scale of age.
pbc <- transform(read("pbc"), time = time + id / 1000)
by_age <- coxph(Surv(age, age + time / 365.25, status) ~ log(bili), pbc)
window <- 1825 / 365.25
at_60 <- survfit(by_age, data.frame(bili = c(1, 4)), start.time = 60, conf.type = "log-log")
baseline <- basehaz(by_age, centered = FALSE)
hazard <- stepfun(baseline$time, c(0, baseline$hazard))
from_entry <- with(pbc, 1 - exp(-(hazard(age + window) - hazard(age)) * bili^coef(by_age)))

# A path of repeated measurements, and a landmark model.
visits <- read("pbcseq")
current <- coxph(Surv(start, stop, status) ~ age + log(bili), visits)
path <- survfit(current, visits[visits$id == 2, ], id = id)
ends <- visits[!duplicated(visits$id, fromLast = TRUE), ]
at_landmark <- function(s) {
  rows <- visits[visits$start <= s & s < visits$stop, ]
  transform(rows, s = s, landmark = s, end = ends$stop[id], died = ends$status[id])
}
stack <- do.call(rbind, lapply(c(0, 365, 730, 1095), at_landmark))
stack <- transform(stack, died = died * (end <= s + 1095), end = pmin(end, s + 1095))
stacked <- coxph(Surv(s, end, died) ~ age + log(bili) + strata(landmark), stack, cluster = id)
later <- at_landmark(730)
later_risks <- 1 - c(summary(survfit(current, later, start.time = 730.5), times = 1825)$surv)

# An effect for each period.
pieces <- survSplit(Surv(time, status) ~ karno + age, read("veteran"), cut = 90, episode = "period")
split <- coxph(Surv(tstart, time, status) ~ I(karno * (period == 1)) + I(karno * (period == 2)) + age, pieces)
subject <- data.frame(tstart = c(0, 90), time = c(90, 999), status = 0, period = 1:2, karno = 90, age = 60, id = 1)

# Among competing risks.
mgus <- subset(read("mgus"), !is.na(mspike))
mgus$code <- match(mgus$cause, c("censored", "progression", "death")) - 1
causes <- CSC(Hist(time, code) ~ age + mspike, mgus)
incidence <- predict(causes, mgus[1:3, ], times = 180, cause = 1, landmark = 60.5)$absRisk

# Along a path, survfit's limits are not the delta method's: for the split model they span 0 to 1.
jsonlite::write_json(
  list(
    at_60 = c(risk(at_60, 60 + window), list(
      median = unname(quantile(at_60, 0.5)$quantile[, 1]) - 60
    )),
    from_entry = scores(from_entry, pbc$time / 365.25, pbc$status, window),
    path = risk(path, 3000)$risk,
    stacked = list(n = nrow(stack), coef = unname(coef(stacked)), se = unname(sqrt(diag(vcov(stacked))))),
    landmark = scores(later_risks, later$end - 730, later$died, 1095),
    split = risk(survfit(split, subject, id = id), c(90, 200))$risk,
    incidence = c(incidence)
  ),
  "tests/fixtures/later-start.json", auto_unbox = TRUE, digits = NA
)
