# For each formula: the names and weighted sums of model.matrix's columns, and the space that they span.
# Formulas whose columns are not finite, are huge, or are all constant are left out.
suppressMessages(library(splines))
arguments <- commandArgs(TRUE)
data <- read.csv(file.path(arguments[1], "data.csv"))
data$flag <- data$flag == "True"
probe <- cos(seq_len(nrow(data)))
out <- file(arguments[2], "w")
for (text in readLines(file.path(arguments[1], "formulas.txt"))) {
  columns <- tryCatch(model.matrix(as.formula(text), data), error = function(e) NULL)
  if (is.null(columns) || nrow(columns) < nrow(data) || !all(abs(columns) < 1e8)) next
  parts <- qr(columns)
  if (parts$rank < 2) next
  found <- list(
    formula = text, rank = parts$rank, names = I(colnames(columns)),
    sums = I(drop(probe %*% columns)), explained = sum(qr.fitted(parts, probe)^2)
  )
  writeLines(jsonlite::toJSON(found, auto_unbox = TRUE, digits = I(10)), out)
}
close(out)
