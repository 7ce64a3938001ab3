# Writes survjax/datasets/*.csv. Run from the project's root: Rscript tools/export_datasets.R
library(survival)
save_table <- function(table, name) {
  write.csv(table, file.path("survjax", "datasets", paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
}

save_table(with(MASS::gehan, data.frame(time, status = cens, control = as.integer(treat == "control"))), "freireich")
save_table(veteran, "veteran")
save_table(transform(pbc[!is.na(pbc$trt), ], status = as.integer(status == 2)), "pbc")

# Each visit's values hold until the next visit, or the end of follow-up.
visits <- pbcseq[order(pbcseq$id, pbcseq$day), ]
is_last <- !duplicated(visits$id, fromLast = TRUE)
save_table(with(visits, data.frame(
  id, start = day, stop = ifelse(is_last, futime, c(day[-1], NA)), status = as.integer(is_last & status == 2),
  trt, age = round(age, 6), sex, ascites, edema, bili, albumin, protime, stage
)), "pbcseq")

# The two breast cancer cohorts, with the columns that McLernon and others (2023) derive from them.
breast <- function(table, days, failed, class) {
  cbind(table, years = round(pmin(days / 365.25, 5), 10), event = failed * (days / 365.25 <= 5), size_class = class)
}
classes <- c("20 or less", "21 to 50", "over 50")
save_table(with(rotterdam, breast(
  rotterdam, ifelse(recur == 0 & death == 1, dtime, rtime), pmax(recur, death), classes[size]
)), "rotterdam")
save_table(with(gbsg, breast(gbsg, rfstime, status, classes[1 + (size > 20) + (size > 50)])), "gbsg")
save_table(with(mgus2, data.frame(
  id, age, sex, hgb, creat, mspike, ptime, pstat, futime, death, time = ifelse(pstat == 1, ptime, futime),
  cause = ifelse(pstat == 1, "progression", ifelse(death == 1, "death", "censored"))
)), "mgus")

data(gastric, package = "survMisc")
save_table(with(gastric, data.frame(time, status = event, group)), "gastric")

# The repairs are listed in survjax/datasets/SOURCES.md.
rats <- rats2[-(11:12), ]
one_rat <- function(rows) {
  days <- rows$time2[rows$status == 1] - 60
  days <- days - 0.01 * ave(days, days, FUN = function(same) rev(seq_along(same)) - 1)
  stop <- unique(c(days, 122))
  data.frame(
    id = rows$id[1], trt = rows$trt[1], start = c(0, head(stop, -1)), stop,
    status = as.integer(seq_along(stop) <= length(days)), earlier = seq_along(stop) - 1
  )
}
save_table(do.call(rbind, lapply(split(rats, rats$id), one_rat)), "tumours")
