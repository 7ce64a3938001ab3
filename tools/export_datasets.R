# Writes survjax/datasets/*.csv. Run from the project's root: Rscript tools/export_datasets.R
library(survival)
save_table <- function(table, name) {
  write.csv(table, file.path("survjax", "datasets", paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
}

save_table(with(MASS::gehan, data.frame(time, status = cens, control = as.integer(treat == "control"))), "freireich")
save_table(veteran, "veteran")
save_table(transform(pbc[!is.na(pbc$trt), ], status = as.integer(status == 2)), "pbc")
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
