# Writes tests/fixtures/sample-size.json. Run from the project's root, with pmsampsize (from
# conda-forge) and jsonlite:
#   Rscript tools/make_planning_fixtures.R
cases <- data.frame(r2 = c(0.051, 0.2, 0.35, 0.02, 0.6), parameters = c(30, 10, 5, 12, 8),
                    rate = c(0.065, 0.1, 0.4, 0.01, 0.3), follow_up = c(2.07, 3, 1.5, 4.5, 3),
                    horizon = c(2, 5, 1, 5, 2), shrinkage = c(0.9, 0.9, 0.85, 0.9, 0.9))
found <- apply(cases, 1, function(case) {
  plan <- pmsampsize::pmsampsize("s", csrsquared = case[["r2"]], parameters = case[["parameters"]],
                                 rate = case[["rate"]], meanfup = case[["follow_up"]],
                                 timepoint = case[["horizon"]], shrinkage = case[["shrinkage"]])
  list(given = as.list(case), n = unname(plan$results_table[1:2, 1]), max_r2 = plan$max_r2a)
})
jsonlite::write_json(unname(found), "tests/fixtures/sample-size.json", auto_unbox = TRUE, digits = NA)
