# R's answers to the questions that tools/draw_formulas.py sends. One without an answer is an error in R.
suppressMessages({library(survival); library(splines); library(jsonlite); rcs <- rms::rcs})
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(1)
asked <- fromJSON(file("stdin"))
whole <- as.data.frame(asked$table)
whole$arm <- factor(whole$arm, c("r", "p", "q"))
whole$grade <- ordered(whole$grade, c("low", "medium", "high"))
whole[c("born", "seen")] <- lapply(whole[c("born", "seen")], as.Date)
d <- whole[seq_len(asked$rows), ]

each <- function(texts, answer) lapply(texts, function(text)
  c(list(text = unbox(text)), tryCatch(suppressWarnings(answer(text)), error = function(e) NULL)))

expression <- function(text) {
  value <- eval(str2lang(text), d)
  stopifnot(length(value) == nrow(d))
  if (is.character(value)) return(list(kind = unbox("text"), values = value))
  if (is.factor(value))
    return(list(kind = unbox("factor"), levels = levels(value), values = as.integer(value)))
  list(kind = unbox(if (is.logical(value)) "logical" else "number"), values = as.numeric(value))
}

# The columns on every fourth fitted row and on the new rows, with what the fitted rows fixed.
basis <- function(text) {
  frame <- model.frame(as.formula(paste("~", text)), d, na.action = na.pass)
  rows <- c(seq(1, nrow(d), 4), (nrow(d) + 1):nrow(whole))
  value <- model.frame(terms(frame), whole[rows, ], na.action = na.pass)[[1]]
  list(rows = rows - 1, values = matrix(value, length(rows)))
}

# A design is known by its rank beside the strata, and by one random combination of its columns.
formula <- function(text) {
  fit <- coxph(as.formula(text), d, x = TRUE, iter.max = 0)
  frame <- model.frame(fit)
  x <- if (is.null(fit$x)) matrix(0, fit$n, 0) else fit$x
  columns <- grep("^strata\\(", names(frame))
  stratum <- if (length(columns)) interaction(frame[columns], drop = TRUE) else rep(1, fit$n)
  x <- sweep(x, 2, pmax(sqrt(colMeans(x^2)), 1e-300), "/")
  sizes <- svd(cbind(outer(stratum, unique(stratum), "=="), x))$d
  offset <- model.offset(frame)
  list(rows = as.integer(rownames(frame)) - 1, events = unbox(fit$nevent),
       time = unbox(sum(fit$y[, ncol(fit$y) - 1])), strata = unbox(length(unique(stratum))),
       offset = unbox(sum(offset)), rank = unbox(sum(sizes > 1e-9 * sizes[1])),
       mixture = drop(x %*% rnorm(ncol(x))))
}

answers <- list(rows = unbox(asked$rows), table = asked$table,
                expressions = each(asked$expressions, expression),
                bases = each(asked$bases, basis), formulas = each(asked$formulas, formula))
writeLines(toJSON(answers, digits = I(11), na = "string"), commandArgs(TRUE)[1])
